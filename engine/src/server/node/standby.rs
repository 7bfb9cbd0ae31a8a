//! Standby connections: those on which a follower tells an idle client who leads.
//!
//! They spare the leader its clients' pings. And a follower that is elected has its clients
//! already: it welcomes each on the connection that is there.

use headrace_wire::frame::Greeting;
use headrace_wire::{Refusal, RefusalKind};

use super::Node;
use super::log::Log;
use super::member::runs_alone;
use super::role::Role;
use crate::core::ConnId;
use crate::server::Stream;
use crate::server::connection::Phase;
use crate::server::handshake::Admitted;

/// The slots that one turn visits. It is less than a poll reports, so answers do not pile up.
const ANNOUNCED_PER_TURN: usize = 256;

/// How far the news of a leader has got.
#[derive(Default)]
pub(super) struct Announcement {
    /// The term of that leader, while there is one.
    term: Option<u64>,
    /// The first slot that has not been told, until all have.
    next_slot: Option<usize>,
}

impl<S: Stream> Node<S> {
    /// Answers a hello that asks for a standby connection.
    pub(super) fn stand_by(&mut self, conn: ConnId, admitted: Admitted) {
        match (&self.role, &self.log) {
            (_, Log::Alone) => self.close(conn, Some(runs_alone())),
            // A welcome would close the connection that the session has to this node.
            (Role::Leading { .. }, _) => {
                let cause = "this node leads, and takes no standby connection";
                self.close(conn, Some(Refusal::new(RefusalKind::Conflict, cause)));
            }
            _ if self.connections.len() > self.max_connections => self.turn_away(conn),
            _ => {
                let Some(connection) = self.connections.get(conn) else { return };
                connection.phase = Phase::Standby;
                connection.identity = Some(admitted.identity.clone());
                connection.standby = Some(admitted.into());
                self.tell_standbys([conn]);
                self.check_standby(conn);
            }
        }
    }

    /// Its client has nothing to say before it is welcomed, so any input ends the connection.
    pub(super) fn check_standby(&mut self, conn: ConnId) {
        let connection = self.connections.get(conn).filter(|it| it.phase == Phase::Standby);
        if connection.is_some_and(|it| !it.is_silent(&mut self.scratch, self.now_ms)) {
            self.drop_connection(conn);
        }
    }

    pub(super) fn is_announcing(&self) -> bool {
        matches!(&self.log, Log::Cluster(member) if member.announcement.next_slot.is_some())
    }

    /// Tells the next few standby connections of a new leader.
    pub(super) fn announce_leader(&mut self) {
        let is_serving = self.is_serving();
        let Log::Cluster(member) = &mut self.log else { return };
        let term = member.replica.term_with_leader(is_serving);
        let announcement = &mut member.announcement;
        if announcement.term != term {
            *announcement = Announcement { term, next_slot: term.map(|_| 0) };
        }
        let Some(first) = announcement.next_slot else { return };
        let end = first + ANNOUNCED_PER_TURN;
        announcement.next_slot = (end < self.connections.slots()).then_some(end);
        let standbys =
            self.connections.in_slots(first..end).filter(|it| it.phase == Phase::Standby);
        let standbys: Vec<_> = standbys.map(|connection| connection.id).collect();
        self.tell_standbys(standbys);
    }

    /// A leader welcomes them, and a follower says how it sees the cluster.
    pub(super) fn tell_standbys(&mut self, standbys: impl IntoIterator<Item = ConnId>) {
        let mut greeting = None;
        for conn in standbys {
            if self.is_serving() {
                let admitted = self.connections.get(conn).and_then(|it| it.promote(self.now_ms));
                admitted.into_iter().for_each(|admitted| self.welcome(conn, admitted));
                continue;
            }
            let greeting = greeting.get_or_insert_with(|| Greeting::NotLeader(self.cluster()));
            if let Some(outbox) = self.connections.outbox(conn) {
                outbox.greet(greeting);
            }
        }
    }
}
