//! Turns queued calls into frames.
//!
//! Neighbours in the queue share a [`Work`](headrace_wire::Work) where that keeps their order:
//! reports, then renewals, then one claim.

use std::task::Context;

use headrace_wire::frame::{self, RequestFrame};
use headrace_wire::limits::MAX_WORK_PARTS;
use headrace_wire::view::WORK;
use headrace_wire::{Request, codec};

use super::{Calls, give_up, unless_in_doubt};
use crate::Error;
use crate::session::call::{Call, Owner, Stage};
use crate::session::message::{self, Kind};

/// A write takes no further request past this size, so that one stuck behind a full socket still
/// counts as not sent.
const WRITE_BYTES: usize = 256 << 10;
/// The first protocol version that has `Work`.
const WORK_VERSION: u32 = 2;

/// The calls that will make the next frame.
#[derive(Default)]
pub(super) struct Merged {
    keys: Vec<u64>,
    reports: usize,
    renewals: usize,
    has_claim: bool,
    bytes: usize,
}

impl Merged {
    fn has_room_for(&self, call: &Call) -> bool {
        let fits = self.reports + self.renewals + usize::from(call.parts) <= MAX_WORK_PARTS;
        let in_order = match call.kind {
            Kind::Reports => fits && self.renewals == 0,
            Kind::Renewals => fits,
            Kind::Claim => true,
            Kind::Read | Kind::Change | Kind::Stream => false,
        };
        in_order && self.bytes + call.body.len() <= WRITE_BYTES
    }

    fn push(&mut self, key: u64, call: &Call) {
        match call.kind {
            Kind::Reports => self.reports += usize::from(call.parts),
            Kind::Renewals => self.renewals += usize::from(call.parts),
            _ => self.has_claim = true,
        }
        self.bytes += call.body.len();
        self.keys.push(key);
    }
}

impl Calls {
    /// Moves requests to `out`, or arranges to be woken by the next one. Returns `false` once the
    /// client is gone and nothing is left to do for it.
    pub(in crate::session) fn write(
        &mut self,
        out: &mut Vec<u8>,
        position: u64,
        cx: &Context<'_>,
    ) -> bool {
        self.set_deadlines();
        while let Some(id) = self.withdrawals.pop() {
            self.write_untracked(Request::Withdraw(id), out);
        }
        while let Some(&key) = self.queued.front()
            && out.len() + self.merged.bytes < WRITE_BYTES
            && self.write_call(key, position, out)
        {
            self.queued.pop_front();
        }
        for key in std::mem::take(&mut self.urgent) {
            self.write_call(key, position, out);
        }
        self.write_merged(None, out);
        self.writer_is_free = out.is_empty();
        if self.writer_is_free && !self.writer.as_ref().is_some_and(|it| it.will_wake(cx.waker())) {
            self.writer = Some(cx.waker().clone());
        }
        !self.closed || !out.is_empty() || self.has_cleanup()
    }

    /// Writes a request that matters only to this connection, and whose reply is ignored.
    pub(in crate::session) fn write_untracked(&mut self, request: Request, out: &mut Vec<u8>) {
        self.lose_writer();
        self.last_id += 1;
        frame::write(&RequestFrame { id: self.last_id, resent_after: None, request }, out);
    }

    /// Returns `false` if the call has to wait for room in the window.
    #[inline]
    fn write_call(&mut self, key: u64, position: u64, out: &mut Vec<u8>) -> bool {
        let Some(mut call) = self.by_key.get_mut(key).filter(|call| call.stage == Stage::Queued)
        else {
            return true;
        };
        if let Some(refusal) = call.too_new_for(self.version) {
            self.refuse(key, &refusal.into());
            return true;
        }
        if !self.window.enter(call) {
            return false;
        }
        let resent_after = call.was_sent().then_some(call.first_sent_after);
        if resent_after.is_none() {
            (call.id, call.first_sent_after) = (self.last_id + 1, position);
            self.last_id += u64::from(call.parts);
        }
        call.stage = Stage::Sent;
        if call.is_held && (call.owner == Owner::Cleanup || call.outcome.is_some()) {
            self.withdrawals.push(call.id);
        }

        let may_join = self.merges || call.follows_reports;
        let joins = may_join && self.merged.has_room_for(call);
        if !joins && !self.merged.keys.is_empty() {
            self.write_merged(None, out);
            let Some(same) = self.by_key.get_mut(key) else { return true };
            call = same;
        }
        // A batch that an older engine has answered in part stays in single requests.
        let has_work = self.version.wire >= WORK_VERSION && call.gathered.is_none();
        if has_work && (call.kind.has_statuses() || !self.merged.keys.is_empty()) {
            self.sent.insert(call.id, key);
            self.merged.push(key, call);
            // A frame has one `resent_after`, and no gaps in its ids, so a resend goes alone.
            if resent_after.is_some() || self.merged.has_claim {
                self.write_merged(resent_after, out);
            }
        } else if call.parts == 1 {
            self.sent.insert(call.id, key);
            message::write_frame(call.id, resent_after, &call.body, out);
        } else {
            for (id, request) in call.unanswered_parts() {
                self.sent.insert(id, key);
                message::write_frame(id, resent_after, &request, out);
            }
        }
        true
    }

    fn write_merged(&mut self, resent_after: Option<u64>, out: &mut Vec<u8>) {
        let Merged { ref keys, reports, renewals, has_claim, .. } = self.merged;
        let Some(first) = keys.first().and_then(|&key| self.by_key.get_mut(key)) else { return };
        let ids = reports + renewals + usize::from(has_claim);
        if ids == 1 {
            message::write_frame(first.id, resent_after, &first.body, out);
        } else {
            first.work_ids = ids as u16;
            let present =
                u8::from(reports > 0) | u8::from(renewals > 0) << 1 | u8::from(has_claim) << 2;
            let start = out.len();
            frame::write(&(first.id, resent_after, WORK, present), out);
            let mut field = None;
            for &key in keys {
                let Some(call) = self.by_key.get_mut(key) else { continue };
                if field.replace(call.kind) != Some(call.kind) {
                    match call.kind {
                        Kind::Reports => codec::encode(&reports, out),
                        Kind::Renewals => codec::encode(&renewals, out),
                        _ => codec::encode(&Some(()), out),
                    }
                }
                out.extend_from_slice(message::without_tag(&call.body));
            }
            message::end_frame(start, out);
        }
        let mut keys = std::mem::take(&mut self.merged.keys);
        keys.clear();
        self.merged = Merged { keys, ..Merged::default() };
    }

    /// Ends a call that this connection cannot carry.
    #[cold]
    fn refuse(&mut self, key: u64, error: &Error) {
        let Some(call) = self.by_key.get_mut(key) else { return };
        give_up(call, unless_in_doubt(call, error));
        call.stage = Stage::Answered;
        if call.owner != Owner::Caller {
            self.by_key.discard(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Poll, Waker};
    use std::time::Duration;

    use headrace_wire::RefusalKind;
    use headrace_wire::version::{Addition, Reach, Version};
    use tokio::time::Instant;

    use super::*;
    use crate::Options;
    use crate::session::{Encoded, Message};

    #[test]
    fn a_request_that_the_agreed_version_lacks_is_refused_and_not_sent() {
        const OLDER: Version = Version::NEWEST.wire(1).additions(&[Addition::new(
            2,
            "Request",
            10,
            "Stats",
            Reach::Requests,
        )]);
        let (mut calls, mut sent) = (Calls::new(&Options::new("127.0.0.1:1")), Vec::new());
        let [stats, _ping] = [Request::Stats, Request::Ping].map(|request| {
            let encoded = Encoded::new(Message::Other(&request), Duration::from_secs(60));
            calls.submit(encoded.unwrap(), Owner::Caller, None)
        });
        let cx = Context::from_waker(Waker::noop());
        calls.connected(OLDER, 0, Instant::now());
        calls.write(&mut sent, 0, &cx);

        let mut only_the_ping = Vec::new();
        let frame = RequestFrame { id: 1, resent_after: None, request: Request::Ping };
        frame::write(&frame, &mut only_the_ping);
        assert_eq!(sent, only_the_ping);
        let Poll::Ready(Err(error)) = calls.poll_reply(stats, &cx) else { panic!() };
        assert_eq!(error.refusal_kind(), Some(RefusalKind::Unsupported));
        assert!(error.to_string().contains("Request.Stats needs protocol version 2"), "{error}");
    }
}
