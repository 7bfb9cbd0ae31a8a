//! Ending connections: in good order, at once, or for lack of memory.

use headrace_wire::frame::{Greeting, PUSH_ID};
use headrace_wire::{Refusal, Reply};

use super::Node;
use crate::core::ConnId;
use crate::server::Stream;
use crate::server::connection::Phase;

impl<S: Stream> Node<S> {
    /// Takes no more requests from `conn`, but lets its replies leave, and then the `reason`.
    pub(super) fn close(&mut self, conn: ConnId, reason: Option<Refusal>) {
        let Some(connection) = self.connections.get(conn) else { return };
        let greeted = connection.phase != Phase::Greeting;
        connection.begin_closing(self.now_ms);
        if greeted {
            self.disconnect(conn);
        }
        if let Some(reason) = &reason {
            tracing::debug!(conn = conn.0, %reason, "closing a connection");
        }
        match (reason, self.connections.outbox(conn)) {
            (Some(reason), _) if greeted => self.reply(conn, PUSH_ID, Reply::Refused(reason)),
            (Some(reason), Some(outbox)) => outbox.greet(&Greeting::Refused(reason)),
            _ => {}
        }
    }

    /// Ends `conn` at once. Its client resends what has had no reply.
    pub(super) fn drop_connection(&mut self, conn: ConnId) {
        let phase = self.connections.remove(conn).map(|connection| connection.phase);
        if matches!(phase, Some(Phase::Open | Phase::Reloading)) {
            self.disconnect(conn);
        }
    }

    fn disconnect(&mut self, conn: ConnId) {
        if let Some(core) = self.role.core_mut() {
            core.disconnect(conn);
        }
    }

    pub(super) fn shed_buffers(&mut self) {
        while self.connections.buffered_bytes() > self.max_buffered_bytes {
            let largest = self.connections.iter().max_by_key(|conn| conn.counted_bytes);
            let Some((conn, bytes)) = largest.map(|conn| (conn.id, conn.counted_bytes)) else {
                break;
            };
            tracing::warn!(conn = conn.0, bytes, "buffers are full: dropping the largest");
            self.drop_connection(conn);
        }
    }
}
