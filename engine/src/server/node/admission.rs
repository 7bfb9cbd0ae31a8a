//! Taking new connections, and answering their hellos.

use headrace_wire::frame::Greeting;
use headrace_wire::{Refusal, RefusalKind};

use super::Node;
use super::log::Log;
use super::role::Role;
use crate::core::{ConnId, Now};
use crate::server::Stream;
use crate::server::connection::Phase;
use crate::server::handshake::Admitted;

/// Connections past the cap that are kept long enough to be told why.
pub(super) const MAX_REFUSED_CONNECTIONS: usize = 128;

impl<S: Stream> Node<S> {
    /// The id that the next stream accepted will get.
    pub(crate) fn next_conn(&self) -> ConnId {
        self.connections.next_id()
    }

    /// How many more streams it would take, if only to refuse them.
    pub(crate) fn places_left(&self) -> usize {
        (self.max_connections + MAX_REFUSED_CONNECTIONS).saturating_sub(self.connections.len())
    }

    pub(crate) fn accept(&mut self, stream: S, now: Now) {
        if self.places_left() == 0 {
            return;
        }
        let conn = self.connections.insert(stream, now.mono_ms);
        // A member must first hear whether it is a peer, which no client may keep out.
        if self.connections.len() > self.max_connections && matches!(self.log, Log::Alone) {
            self.turn_away(conn);
        }
    }

    /// Answers a client's hello.
    pub(super) fn greet(&mut self, conn: ConnId, admitted: Admitted) {
        match (&self.role, &self.log) {
            _ if admitted.is_standby => self.stand_by(conn, admitted),
            (Role::Following, _) => self.redirect(conn),
            (_, Log::Cluster(_)) if self.connections.len() > self.max_connections => {
                self.turn_away(conn);
            }
            _ => self.welcome(conn, admitted),
        }
    }

    pub(super) fn welcome(&mut self, conn: ConnId, admitted: Admitted) {
        let Admitted { identity, principal, version, .. } = admitted;
        let Some(connection) = self.connections.get(conn) else { return };
        (connection.phase, connection.identity) = (Phase::Open, Some(identity));
        if let Some(older) = self.role.core_mut().and_then(|core| core.connect(conn, principal)) {
            self.connections.remove(older);
        }
        let position = self.role.position();
        let greeting = match self.log {
            Log::Alone => Greeting::Welcome { version, position },
            Log::Cluster(_) => Greeting::Leader { version, position, cluster: self.cluster() },
        };
        if let Some(outbox) = self.connections.outbox(conn) {
            outbox.greet(&greeting);
        }
    }

    /// Tells a client where else to look.
    fn redirect(&mut self, conn: ConnId) {
        let view = self.cluster();
        self.close(conn, None);
        if let Some(outbox) = self.connections.outbox(conn) {
            outbox.greet(&Greeting::NotLeader(view));
        }
    }

    pub(super) fn turn_away(&mut self, conn: ConnId) {
        let cause = format!("the engine is at its limit of {} connections", self.max_connections);
        self.close(conn, Some(Refusal::new(RefusalKind::Unavailable, cause)));
    }
}
