//! The connections' outboxes, as the core writes to them.

use headrace_access::Identity;
use headrace_wire::Reply;
use headrace_wire::frame::ReplyFrame;

use crate::core::{ConnId, Replies};
use crate::server::Stream;
use crate::server::connections::Connections;
use crate::server::outbox::Outbox;

/// One large result may be owed to thousands. Past a total, those who are not being served get
/// nothing: they are dropped, and ask again when they are back.
pub(super) struct Outboxes<'a, S> {
    connections: &'a mut Connections<S>,
    /// The connection whose turn it is.
    served: Option<ConnId>,
    bytes_left: usize,
    /// The last other connection that was written to, and where its frames ended before that.
    uncounted: Option<(ConnId, u64)>,
    unserved: Vec<ConnId>,
    discarded: Vec<u8>,
}

impl<'a, S: Stream> Outboxes<'a, S> {
    pub(super) fn new(
        connections: &'a mut Connections<S>,
        served: Option<ConnId>,
        max_buffered_bytes: usize,
    ) -> Self {
        let (bytes_left, unserved, discarded) = (max_buffered_bytes / 4, Vec::new(), Vec::new());
        Self { connections, served, bytes_left, uncounted: None, unserved, discarded }
    }

    /// Who is on a connection, if it has room for more replies.
    #[inline]
    pub(super) fn identity_if_ready(&mut self, conn: ConnId) -> Option<&Identity> {
        self.connections.get(conn).filter(|it| it.takes_requests())?.identity.as_ref()
    }

    pub(super) fn push(&mut self, conn: ConnId, id: u64, position: u64, reply: Reply) {
        self.send(conn, &ReplyFrame { id, position, reply });
    }

    /// The connections to drop.
    pub(super) fn finish(self) -> Vec<ConnId> {
        self.unserved
    }

    fn has_room_for_other(&mut self, conn: ConnId) -> bool {
        let mut end_of = |conn| self.connections.get(conn).map_or(0, |it| it.outbox.end());
        if let Some((last, end)) = self.uncounted.replace((conn, end_of(conn))) {
            self.bytes_left =
                self.bytes_left.saturating_sub(end_of(last).saturating_sub(end) as usize);
        }
        if self.bytes_left == 0 {
            self.unserved.push(conn);
        }
        self.bytes_left > 0
    }

    #[inline]
    fn outbox(&mut self, conn: ConnId) -> Result<&mut Outbox, &mut Vec<u8>> {
        let has_room = self.served == Some(conn) || self.has_room_for_other(conn);
        self.connections.outbox(conn).filter(|_| has_room).ok_or(&mut self.discarded)
    }
}

impl<S: Stream> Replies for Outboxes<'_, S> {
    #[inline]
    fn frames(&mut self, conn: ConnId) -> &mut Vec<u8> {
        self.outbox(conn).map(Outbox::frames).unwrap_or_else(|discarded| {
            discarded.clear();
            discarded
        })
    }

    fn send(&mut self, conn: ConnId, frame: &ReplyFrame) {
        if let Ok(outbox) = self.outbox(conn) {
            outbox.push(frame);
        }
    }
}
