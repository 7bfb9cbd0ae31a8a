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

    pub(crate) fn accept(&mut self, stream: S, now: Now) {
        let (open, cap) = (self.connections.len(), self.max_connections);
        if open >= cap + MAX_REFUSED_CONNECTIONS {
            return;
        }
        let conn = self.connections.insert(stream, now.mono_ms);
        // A member must first hear whether it is a peer, which no client may keep out.
        if open >= cap && matches!(self.log, Log::Alone) {
            self.turn_away(conn);
        }
    }

    /// Answers a client's hello.
    pub(super) fn greet(&mut self, conn: ConnId, admitted: Admitted) {
        match (&self.role, &self.log) {
            (Role::Following, _) => self.redirect(conn),
            (_, Log::Cluster(_)) if self.connections.len() > self.max_connections => {
                self.turn_away(conn);
            }
            _ => self.welcome(conn, admitted),
        }
    }

    fn welcome(&mut self, conn: ConnId, Admitted { identity, principal, version }: Admitted) {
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

    fn turn_away(&mut self, conn: ConnId) {
        let cause = format!("the engine is at its limit of {} connections", self.max_connections);
        self.close(conn, Some(Refusal::new(RefusalKind::Unavailable, cause)));
    }
}
