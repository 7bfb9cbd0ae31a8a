//! What a node does besides when it is in a cluster: it hears its peers, and has a core only while
//! it leads.

use std::io::ErrorKind;

use headrace_access::Identity;
use headrace_wire::frame::{Greeting, RequestFrame};
use headrace_wire::{ClusterInfo, Refusal, RefusalKind, Reply, Request};

use super::Node;
use crate::cluster::{ChangeRequest, Replica};
use crate::core::{ConnId, Core, Now};
use crate::server::Stream;
use crate::server::peer_receiver::PeerReceiver;
use crate::storage::Journal;

/// Each peer has two, and one more for a snapshot. Past this number the oldest goes.
const MAX_RECEIVERS: usize = 128;

impl<S: Stream> Node<S> {
    pub(crate) fn member(
        replica: Replica,
        journal: Journal,
        max_connections: usize,
        now: Now,
    ) -> Self {
        Self::with_parts(None, Some(replica.into()), journal, max_connections, now)
    }

    /// Goes on with the folder opened again, after the replica has halted.
    pub(crate) fn reopened(&mut self, replica: Replica, mut journal: Journal) {
        self.drop_clients();
        journal.count_on_from(&self.journal);
        (self.core, self.replica, self.journal) = (None, Some(replica.into()), journal);
    }

    pub(crate) fn is_serving(&self) -> bool {
        self.core.is_some()
    }

    /// Starts a member's turn: its peers, its timers, and any change of role.
    pub(super) fn receive_from_peers(&mut self, now: Now) {
        let can_listen = self.can_listen();
        let Self { replica: Some(replica), journal, receivers, scratch, .. } = self else { return };
        replica.set_time(now.mono_ms);
        receivers.retain_mut(|receiver| {
            let version = receiver.version;
            let take = |packet| replica.receive(packet, version, journal);
            let heard = if can_listen || !receiver.is_bulky {
                receiver.receive(scratch, now.mono_ms, take)
            } else {
                Ok(())
            };
            if let Some(error) =
                heard.as_ref().err().filter(|it| it.kind() == ErrorKind::InvalidData)
            {
                tracing::warn!(%error, "cannot read what a peer sent");
            }
            heard.is_ok()
        });
        replica.tick(journal);
        replica.process_ready(journal);

        if replica.is_deposed()
            && let Some(core) = self.core.take()
        {
            replica.step_down(core);
            replica.process_ready(journal);
            self.send_last_replies();
        } else if let Some(core) = replica.start_leading(now) {
            (self.core, self.disk_full) = (Some(core), false);
        }
    }

    /// A leader must always hear acknowledgements. A follower takes no more entries than its disk
    /// can.
    fn can_listen(&self) -> bool {
        self.core.is_some() || self.journal.has_room(0)
    }

    pub(super) fn has_peer_input(&self) -> bool {
        self.receivers
            .iter()
            .any(|receiver| receiver.readable && (self.can_listen() || !receiver.is_bulky))
    }

    /// What a deposed leader had not been cleared to say is never said. Its clients resend.
    fn send_last_replies(&mut self) {
        self.send();
        self.drop_clients();
    }

    fn drop_clients(&mut self) {
        self.connections.remove_greeted();
        self.reloads.clear();
    }

    /// Hands the events so far to Raft, and makes the replies so far wait for a majority.
    pub(super) fn cut_entry(&mut self) -> bool {
        let Some(replica) = &mut self.replica else { return false };
        if replica.can_propose() {
            let has_replies = self.connections.has_new_replies();
            let batch = self.core.as_mut().map(|core| replica.propose(core.events(), has_replies));
            self.connections.hold_until(batch.unwrap_or(0));
        }
        self.live_bytes = replica.live_bytes(self.core.as_ref());
        let full = replica.maintain(self.core.as_mut(), &mut self.journal);
        for (conn, id, reply) in replica.take_answers() {
            self.reply(conn, id, reply);
        }
        full
    }

    /// A full log holds clients back, but may wait for the very peer that is saying hello.
    pub(super) fn serve_handshakes(&mut self) {
        for conn in std::mem::take(&mut self.handshaking) {
            if !self.log_has_room() {
                self.serve_connection(conn);
                self.connections.review(conn);
            }
        }
    }

    /// Tells a client where else to look.
    pub(super) fn redirect(&mut self, conn: ConnId) {
        let view = self.cluster();
        self.close(conn, None);
        if let Some(outbox) = self.connections.outbox(conn) {
            outbox.greet(&Greeting::NotLeader(view));
        }
    }

    /// Makes a receiver of a connection that has greeted as a peer.
    pub(super) fn welcome_peer(&mut self, conn: ConnId, identity: Identity, version: u32) {
        if self.replica.is_none() {
            return self.close(conn, Some(runs_alone()));
        }
        let Some(connection) = self.connections.remove(conn) else { return };
        if self.receivers.len() >= MAX_RECEIVERS {
            self.receivers.remove(0);
        }
        self.receivers.extend(PeerReceiver::open(
            conn,
            identity,
            version,
            connection.into_stream(),
            self.now_ms,
        ));
    }

    pub(crate) fn cluster(&self) -> ClusterInfo {
        let mut view = self.replica.as_ref().map(|replica| replica.view()).unwrap_or_default();
        view.feature_level = self.core.as_ref().map_or(view.feature_level, Core::level);
        view
    }

    pub(super) fn handle_cluster(&mut self, conn: ConnId, frame: RequestFrame) {
        match (frame.request, &mut self.replica) {
            (Request::ChangeCluster(change), Some(replica)) => {
                replica.request_change(ChangeRequest::new(
                    conn,
                    frame.id,
                    change,
                    frame.resent_after.is_some(),
                ));
            }
            (Request::ChangeCluster(_), None) => {
                self.reply(conn, frame.id, Reply::Refused(runs_alone()));
            }
            _ => self.reply(conn, frame.id, Reply::Cluster(self.cluster().into())),
        }
    }
}

fn runs_alone() -> Refusal {
    let cause = "the engine runs alone: restart it with --node and --peer to make a cluster";
    Refusal::new(RefusalKind::Conflict, cause)
}
