//! A connection's turn: its requests are read where they lie, decided, and answered in place.

use headrace_access::Permission;
use headrace_wire::codec::DecodeError;
use headrace_wire::frame::{self, PREFIX_BYTES, PUSH_ID, ReplyFrame, RequestFrame};
use headrace_wire::limits::MAX_FRAME_BYTES;
use headrace_wire::version::Version;
use headrace_wire::view::{self, Frame, RequestView};
use headrace_wire::{Refusal, Reply, Request};

use super::outboxes::Outboxes;
use super::{Node, Served};
use crate::core::{ConnId, unreadable};
use crate::server::Stream;
use crate::server::connection::{FirstFrame, Phase};

/// A turn ends once its requests have taken this many of the core's steps.
const TURN_STEPS: usize = 256;
/// A longer request is not read ahead, since the turn may end before it.
const MAX_READ_AHEAD_BYTES: usize = 2 << 10;

/// A request that ends a run, because the core cannot answer it.
enum ForNode {
    Request(RequestFrame),
    Unreadable(Result<u64, DecodeError>, DecodeError),
    Fatal(Refusal),
}

fn permission_for(request: &RequestView<'_>) -> Option<Permission> {
    match request {
        RequestView::Enqueue(_) => Some(Permission::Produce),
        RequestView::Other(request) => Permission::needed_for(request),
        _ => Some(Permission::Work),
    }
}

impl<S: Stream> Node<S> {
    /// Gives one connection its turn, and adds what that took to `served`.
    pub(super) fn serve_connection(&mut self, conn: ConnId, served: &mut Served) {
        let Some(connection) = self.connections.get(conn) else { return };
        let fresh_bytes = match connection.receive(&mut self.scratch, self.now_ms) {
            Ok(fresh_bytes) if !connection.is_finished() => fresh_bytes,
            _ => return self.drop_connection(conn),
        };
        if connection.phase == Phase::Greeting {
            self.serve_first_frame(conn);
        }
        let connection = self.connections.get(conn).filter(|it| it.phase == Phase::Open);
        let Some(mut inbox) = connection.map(|connection| connection.lend_inbox()) else { return };
        let scratch = std::mem::take(&mut self.scratch);
        let mut input = if fresh_bytes > 0 { &scratch[..fresh_bytes] } else { inbox.bytes() };
        let all_bytes = input.len();
        let for_node = self.decide_run(conn, &mut input, served);
        let handled_bytes = all_bytes - input.len();
        match fresh_bytes {
            0 => inbox.skip(handled_bytes),
            _ => inbox.push(&scratch[handled_bytes..fresh_bytes]),
        }
        self.scratch = scratch;
        let Some(connection) = self.connections.get(conn) else { return };
        connection.return_inbox(inbox, handled_bytes > 0, self.now_ms);
        match for_node {
            Some(for_node) => self.answer(conn, for_node),
            None if connection.has_said_all() => self.close(conn, None),
            None => {}
        }
    }

    fn serve_first_frame(&mut self, conn: ConnId) {
        let version = self.version();
        let connection = self.connections.get(conn);
        match connection.and_then(|it| it.first_frame(&self.access, version, self.now_ms)) {
            Some(Ok(FirstFrame::Hello(admitted))) => self.greet(conn, *admitted),
            Some(Ok(FirstFrame::PeerHello(identity, version))) => {
                self.welcome_peer(conn, identity, version)
            }
            Some(Err(refusal)) => self.close(conn, refusal),
            None => {}
        }
    }

    /// Has the core decide the requests at the front of `input`, and moves `input` past them.
    fn decide_run(
        &mut self,
        conn: ConnId,
        input: &mut &[u8],
        served: &mut Served,
    ) -> Option<ForNode> {
        let version = self.version_of(conn)?;
        let core = self.role.core_mut()?;
        let mut out = Outboxes::new(&mut self.connections, Some(conn), self.max_buffered_bytes);
        let (last_step, mut read_ahead) = (served.steps + TURN_STEPS, None);
        let for_node = loop {
            let has_turn =
                served.steps < last_step && self.log.has_room(&self.journal, core.events().len());
            let Some(identity) = out.identity_if_ready(conn).filter(|_| has_turn) else {
                break None;
            };
            let body = match frame::peek(input, MAX_FRAME_BYTES) {
                Ok(Some(body)) => body,
                Ok(None) => break None,
                Err(oversized) => {
                    break Some(ForNode::Fatal(Refusal::invalid(oversized.to_string())));
                }
            };
            *input = &input[PREFIX_BYTES + body.len()..];
            served.requests += 1;
            let frame = match read_ahead.take().unwrap_or_else(|| view::read(body, version)) {
                Ok(Frame { id: PUSH_ID, .. }) => {
                    break Some(ForNode::Fatal(Refusal::invalid(
                        "a request's id must be above zero",
                    )));
                }
                Ok(frame) => frame,
                Err(error) => break Some(ForNode::Unreadable(frame::request_id(body), error)),
            };
            if let Some(Err(denied)) = permission_for(&frame.request).map(|it| identity.require(it))
            {
                out.push(conn, frame.id, core.position(), Reply::Refused(denied.into()));
                served.steps += 1;
                continue;
            }
            let frame = match frame {
                Frame { id, resent_after, request: RequestView::Other(request) }
                    if matches!(
                        *request,
                        Request::Reload | Request::Cluster | Request::ChangeCluster(_)
                    ) =>
                {
                    break Some(ForNode::Request(RequestFrame {
                        id,
                        resent_after,
                        request: *request,
                    }));
                }
                frame => frame,
            };
            if let Ok(Some(next)) = frame::peek(input, MAX_READ_AHEAD_BYTES)
                && let Ok(next) = read_ahead.insert(view::read(next, version))
            {
                core.prefetch(&next.request);
            }
            served.steps += core.handle(conn, frame, &mut out);
        };
        core.end_run(conn, &mut out);
        for unserved in out.finish() {
            self.drop_connection(unserved);
        }
        for_node
    }

    /// What a connection may ask for.
    fn version_of(&mut self, conn: ConnId) -> Option<Version> {
        let wire = self.connections.get(conn)?.outbox.version.wire;
        Some(self.version().wire(wire))
    }

    fn answer(&mut self, conn: ConnId, for_node: ForNode) {
        match for_node {
            ForNode::Request(RequestFrame { id, request: Request::Reload, .. }) => {
                self.connections.get(conn).into_iter().for_each(|it| it.phase = Phase::Reloading);
                self.reloads.push((conn, id));
            }
            ForNode::Request(frame) => self.handle_cluster(conn, frame),
            ForNode::Unreadable(Ok(PUSH_ID) | Err(_), error) => {
                self.close(conn, Some(unreadable(&error)))
            }
            ForNode::Unreadable(Ok(id), error) => {
                let refusal = match error.lacked().zip(self.version_of(conn)) {
                    None => unreadable(&error),
                    Some((lacked, version)) if lacked.version <= version.wire => {
                        self.level_too_low(lacked)
                    }
                    Some((lacked, version)) => version.refuse(lacked),
                };
                self.reply(conn, id, Reply::Refused(refusal));
            }
            ForNode::Fatal(refusal) => self.close(conn, Some(refusal)),
        }
    }

    pub(super) fn reply(&mut self, conn: ConnId, id: u64, reply: Reply) {
        let position = self.role.position();
        if let Some(outbox) = self.connections.outbox(conn) {
            outbox.push(&ReplyFrame { id, position, reply });
        }
    }
}
