//! What a node does besides when it is in a cluster: it hears its peers, and has a core only while
//! it leads.

use std::io::ErrorKind;

use headrace_access::Identity;
use headrace_wire::frame::RequestFrame;
use headrace_wire::{ClusterInfo, Refusal, RefusalKind, Reply, Request};

use super::Node;
use super::log::{Log, Member};
use super::role::Role;
use crate::cluster::{ChangeRequest, Replica};
use crate::core::{ConnId, Core, Now};
use crate::server::Stream;
use crate::server::peer_receiver::PeerReceiver;
use crate::storage::Journal;

/// Each peer has two, and one more for a snapshot. Past this number the oldest goes.
const MAX_RECEIVERS: usize = 128;

impl<S: Stream> Member<S> {
    pub(super) fn set_readable(&mut self, conn: ConnId) {
        if let Some(receiver) = self.receivers.iter_mut().find(|receiver| receiver.id == conn) {
            receiver.readable = true;
        }
    }
}

impl<S: Stream> Node<S> {
    /// Goes on with the folder opened again, after the replica has halted.
    pub(crate) fn reopened(&mut self, replica: Replica, mut journal: Journal) {
        self.drop_clients();
        journal.count_on_from(&self.journal);
        (self.role, self.journal) = (Role::Following, journal);
        if let Some(halted) = self.log.replica_mut() {
            *halted = replica;
        }
    }

    /// Starts a member's turn: its peers, its timers, and any change of role.
    pub(super) fn receive_from_peers(&mut self, now: Now) {
        let can_listen = self.can_listen();
        let Self { log: Log::Cluster(member), journal, scratch, .. } = self else { return };
        let Member { replica, receivers, .. } = &mut **member;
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
            && let Some(core) = self.role.step_down()
        {
            replica.step_down(core);
            replica.process_ready(journal);
            self.send_last_replies();
        } else if let Some(core) = replica.start_leading(now) {
            self.role = Role::leading(core);
        }
    }

    /// A leader must always hear acknowledgements. A follower takes no more entries than its disk
    /// can.
    fn can_listen(&self) -> bool {
        self.is_serving() || self.journal.has_room(0)
    }

    /// Has every peer's stream read in the next turn, without word that it is ready.
    pub(crate) fn assume_peer_input(&mut self) {
        if let Log::Cluster(member) = &mut self.log {
            member.receivers.iter_mut().for_each(|receiver| receiver.readable = true);
        }
    }

    pub(super) fn has_peer_input(&self) -> bool {
        let Log::Cluster(member) = &self.log else { return false };
        member
            .receivers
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

    /// A full log holds clients back, but may wait for the very peer that is saying hello.
    pub(super) fn serve_handshakes(&mut self) {
        let Log::Cluster(member) = &mut self.log else { return };
        for conn in std::mem::take(&mut member.handshaking) {
            if !self.log_has_room() {
                self.serve_connection(conn, &mut super::Served::default());
                self.connections.review(conn);
            }
        }
    }

    /// Makes a receiver of a connection that has greeted as a peer.
    pub(super) fn welcome_peer(&mut self, conn: ConnId, identity: Identity, version: u32) {
        let Log::Cluster(member) = &mut self.log else {
            return self.close(conn, Some(runs_alone()));
        };
        let Some(connection) = self.connections.remove(conn) else { return };
        if member.receivers.len() >= MAX_RECEIVERS {
            member.receivers.remove(0);
        }
        member.receivers.extend(PeerReceiver::open(
            conn,
            identity,
            version,
            connection.into_stream(),
            self.now_ms,
        ));
    }

    /// Gives the replica a packet that came by another way than a stream.
    #[cfg(test)]
    pub(crate) fn hear(&mut self, packet: crate::cluster::Packet, version: u32, now: Now) {
        let Some(replica) = self.log.replica_mut() else { return };
        replica.set_time(now.mono_ms);
        replica.receive(packet, version, &mut self.journal);
    }

    pub(crate) fn cluster(&self) -> ClusterInfo {
        let mut view = self.log.replica().map(Replica::view).unwrap_or_default();
        view.feature_level = self.role.core().map_or(view.feature_level, Core::level);
        view
    }

    pub(super) fn handle_cluster(&mut self, conn: ConnId, frame: RequestFrame) {
        match (frame.request, self.log.replica_mut()) {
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

pub(super) fn runs_alone() -> Refusal {
    let cause = "the engine runs alone: restart it with --node and --peer to make a cluster";
    Refusal::new(RefusalKind::Conflict, cause)
}
