//! Driving a core with no node around it.

use headrace_wire::frame::{self, ReplyFrame, RequestFrame};
use headrace_wire::limits::MAX_FRAME_BYTES;
use headrace_wire::version::Version;
use headrace_wire::{codec, view};

use crate::core::{ConnId, Core, Replies};

/// What the core has written, in order.
#[derive(Default)]
pub(crate) struct Written(Vec<(ConnId, Vec<u8>)>);

impl Written {
    /// Has `core` decide a request as a run of its own, and returns the steps that it took.
    pub(crate) fn handle(&mut self, core: &mut Core, conn: ConnId, frame: &RequestFrame) -> usize {
        let mut body = Vec::new();
        codec::encode(frame, &mut body);
        let steps = core.handle(conn, view::read(&body, Version::NEWEST).unwrap(), self);
        core.end_run(conn, self);
        steps
    }

    pub(crate) fn take(&mut self) -> impl Iterator<Item = (ConnId, ReplyFrame)> {
        self.0.drain(..).map(|(conn, bytes)| {
            let body = frame::peek(&bytes, MAX_FRAME_BYTES).unwrap().unwrap();
            assert_eq!(frame::PREFIX_BYTES + body.len(), bytes.len());
            (conn, codec::decode(body).unwrap())
        })
    }
}

impl Replies for Written {
    fn frames(&mut self, conn: ConnId) -> &mut Vec<u8> {
        &mut self.0.push_mut((conn, Vec::new())).1
    }

    fn send(&mut self, conn: ConnId, reply: &ReplyFrame) {
        frame::write(reply, self.frames(conn));
    }
}
