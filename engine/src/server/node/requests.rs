//! Reading a connection's requests, having the core decide them, and queueing the replies.

use headrace_wire::frame::ReplyFrame;
use headrace_wire::{Reply, Request};

use super::Node;
use crate::core::ConnId;
use crate::server::Stream;
use crate::server::connection::{Message, Phase};

/// The most requests in one connection's turn.
const SLICE_REQUESTS: usize = 256;

impl<S: Stream> Node<S> {
    /// Gives one connection its turn, and returns the number of its requests.
    pub(super) fn serve_connection(&mut self, conn: ConnId) -> usize {
        let Some(connection) = self.connections.get(conn) else { return 0 };
        if connection.receive(&mut self.scratch, self.now_ms).is_err() || connection.is_finished() {
            self.drop_connection(conn);
        }
        let mut requests = 0;
        while requests < SLICE_REQUESTS {
            if self.serve_frequent(conn) {
                requests += 1;
                continue;
            }
            let (has_room, version) = (self.log_has_room(), self.version());
            let connection = self.connections.get(conn);
            let Some(connection) = connection.filter(|it| has_room || it.phase == Phase::Greeting)
            else {
                break;
            };
            let Some(message) = connection.next_message(&self.access, version, self.now_ms) else {
                break;
            };
            requests += usize::from(matches!(
                message,
                Message::Request(_) | Message::Refused(..) | Message::NeedsLevel(..)
            ));
            match message {
                Message::Request(frame) if matches!(frame.request, Request::Reload) => {
                    connection.phase = Phase::Reloading;
                    self.reloads.push((conn, frame.id));
                }
                Message::Request(frame) => match (&frame.request, self.role.core_mut()) {
                    (Request::Cluster | Request::ChangeCluster(_), _) | (_, None) => {
                        self.handle_cluster(conn, frame);
                    }
                    (_, Some(core)) => core.handle(conn, frame),
                },
                Message::PeerHello(identity, version) => self.welcome_peer(conn, identity, version),
                Message::Hello(admitted) => self.greet(conn, *admitted),
                Message::Refused(id, refusal) => self.reply(conn, id, Reply::Refused(refusal)),
                Message::NeedsLevel(id, addition) => {
                    self.reply(conn, id, Reply::Refused(self.level_too_low(addition)));
                }
                Message::Fatal(refusal) => self.close(conn, Some(refusal)),
                Message::End => self.close(conn, None),
            }
            self.deliver();
        }
        requests
    }

    #[inline]
    fn serve_frequent(&mut self, conn: ConnId) -> bool {
        let has_room = self.log_has_room();
        let (true, Some(core), Some(connection)) =
            (has_room, self.role.core_mut(), self.connections.get(conn))
        else {
            return false;
        };
        let end = connection.outbox.end();
        if !connection.serve_frequent(core, self.now_ms) {
            return false;
        }
        if !connection.touched && connection.outbox.end() > end {
            self.connections.touch(conn);
        }
        if core.may_have_outputs() {
            self.deliver();
        }
        true
    }

    /// Moves the core's replies to their outboxes.
    pub(super) fn deliver(&mut self) {
        let Some(core) = self.role.core_mut() else { return };
        let position = core.position();
        let (mut bytes, mut unserved) = (0, Vec::new());
        for output in core.outputs() {
            // One large result may be owed to thousands, who ask again when they are back.
            if bytes > self.max_buffered_bytes / 4 {
                unserved.push(output.conn);
            } else if let Some(outbox) = self.connections.outbox(output.conn) {
                bytes += outbox.push(&ReplyFrame { id: output.id, position, reply: output.reply });
            }
        }
        unserved.into_iter().for_each(|conn| self.drop_connection(conn));
    }

    pub(super) fn reply(&mut self, conn: ConnId, id: u64, reply: Reply) {
        let position = self.role.position();
        if let Some(outbox) = self.connections.outbox(conn) {
            outbox.push(&ReplyFrame { id, position, reply });
        }
    }
}
