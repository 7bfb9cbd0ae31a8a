//! Every request that is not over yet. It does no I/O.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use headrace_wire::frame::{self, RequestFrame};
use headrace_wire::version::Version;
use headrace_wire::{Outcome, Reply, Report, Request};
use tokio::time::Instant;

use super::buffers;
use super::call::{Call, CallOutcome, Encoded, Owner, Stage};
use super::message::{self, Kind, Message};
use super::ring::Ring;
use super::window::Window;
use crate::{Error, Options, Result};

/// A write takes no further request past this size, so that one stuck behind a full socket still
/// counts as not sent.
const WRITE_BYTES: usize = 256 << 10;

/// A reply as it arrives. A large one is decoded before the table is locked.
pub(super) enum IncomingReply<'a> {
    Encoded(&'a [u8]),
    Decoded(Box<Result<Reply>>),
}

impl<'a> IncomingReply<'a> {
    #[inline]
    pub(super) fn new(encoded: &'a [u8]) -> Self {
        match encoded.len() {
            ..=buffers::MAX_SPARE_BYTES => Self::Encoded(encoded),
            _ => Self::Decoded(Box::new(message::read_reply(encoded))),
        }
    }

    fn decode(self) -> Result<Reply> {
        match self {
            Self::Encoded(encoded) => message::read_reply(encoded),
            Self::Decoded(outcome) => *outcome,
        }
    }
}

pub(crate) struct Calls {
    /// Ids rise, so their order is the order of sending.
    by_id: Ring<Call>,
    last_id: u64,
    /// Ids to write, oldest first. Some may be gone from the table.
    queued: VecDeque<u64>,
    /// Ids to withdraw on this connection.
    withdrawals: Vec<u64>,
    window: Window,
    /// That of the last connection.
    pub(super) version: Version,
    /// Why there is no connection.
    outage: Option<String>,
    /// No deadline is earlier.
    next_deadline: Option<Instant>,
    /// Calls that await their deadline, and how far off it is. One look at the clock serves all
    /// that gather for a write.
    undated: Vec<(u64, Duration)>,
    /// The writer has nothing to do, so it will take a new call as soon as it runs.
    writer_is_free: bool,
    closed: bool,
    writer: Option<Waker>,
    timer: Option<Waker>,
}

/// The callers' side.
impl Calls {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            by_id: Ring::new(),
            last_id: 0,
            queued: VecDeque::new(),
            withdrawals: Vec::new(),
            window: Window::new(options),
            version: Version::NEWEST,
            outage: Some(format!("no answer yet from {}", options.addresses.join(", "))),
            next_deadline: None,
            undated: Vec::new(),
            writer_is_free: false,
            closed: false,
            writer: None,
            timer: None,
        }
    }

    #[inline]
    pub(super) fn submit(&mut self, request: Encoded, owner: Owner, waker: Option<Waker>) -> u64 {
        self.last_id += 1;
        self.undated.push((self.last_id, request.total_timeout));
        self.by_id.insert(self.last_id, Call::new(request, owner, waker));
        self.queued.push_back(self.last_id);
        if !self.writer_is_free {
            self.set_deadlines();
        }
        wake(&mut self.writer);
        self.last_id
    }

    fn set_deadlines(&mut self) {
        let mut now = None;
        for (id, total_timeout) in self.undated.drain(..) {
            let Some(call) = self.by_id.get_mut(id) else { continue };
            call.deadline = Some(*now.get_or_insert_with(Instant::now) + total_timeout);
            if self.next_deadline.is_none() || call.deadline < self.next_deadline {
                self.next_deadline = call.deadline;
                wake(&mut self.timer);
            }
        }
    }

    /// Sends a report whose reply nobody waits for.
    pub(crate) fn report_in_background(&mut self, report: &Report, timeout: Duration) {
        if let Ok(request) = Encoded::new(Message::Report(report), timeout) {
            self.submit(request, Owner::Cleanup, None);
        }
    }

    #[inline]
    pub(super) fn poll_reply(&mut self, id: u64, cx: &Context<'_>) -> Poll<Result<Reply>> {
        let Some(call) = self.by_id.get_mut(id) else { return Poll::Ready(Err(gone())) };
        if let Some(CallOutcome::Encoded) = call.outcome {
            let body = std::mem::take(&mut call.body);
            self.by_id.discard(id);
            let reply = Poll::Ready(message::read_reply(&body));
            buffers::give(body);
            return reply;
        }
        let Some(outcome) = call.take_outcome() else {
            call.wake_later(cx);
            return Poll::Pending;
        };
        self.abandon(id);
        Poll::Ready(outcome)
    }

    pub(crate) fn poll_stream(&mut self, id: u64, cx: &Context<'_>) -> Poll<Result<Reply>> {
        let Some(call) = self.by_id.get_mut(id) else { return Poll::Ready(Err(gone())) };
        if let Some(reply) = call.backlog.pop_front() {
            return Poll::Ready(Ok(reply));
        }
        if let Some(CallOutcome::Decoded(ending)) = &call.outcome {
            return Poll::Ready((**ending).clone());
        }
        call.wake_later(cx);
        Poll::Pending
    }

    /// The caller has no more use for the request.
    pub(crate) fn abandon(&mut self, id: u64) {
        let Some(call) = self.by_id.get_mut(id) else { return };
        let sent = call.stage == Stage::Sent;
        if sent && call.is_held() {
            self.withdrawals.push(id);
            wake(&mut self.writer);
        }
        if call.kind == Kind::Claim && call.stage != Stage::Answered && call.may_have_taken_effect()
        {
            (call.owner, call.deadline, call.outcome) = (Owner::Cleanup, None, None);
        } else if sent && !call.is_held() {
            (call.owner, call.deadline, call.outcome) = (Owner::Nobody, None, None);
        } else if let Some(call) = self.by_id.remove(id) {
            self.retire(call);
        }
    }

    /// Releases any leases that nobody collected.
    fn retire(&mut self, mut call: Call) {
        if let Some(Ok(Reply::Claimed(jobs))) = call.take_outcome() {
            for job in jobs {
                let report = Report::default().lease(job.lease).outcome(Outcome::Release);
                self.report_in_background(&report, job.ttl.saturating_mul(2));
            }
        }
        if self.queued.len() > 2 * self.by_id.len() + 64 {
            self.queued.retain(|&id| self.by_id.get_mut(id).is_some());
        }
    }

    pub(crate) fn has_cleanup(&mut self) -> bool {
        self.by_id.iter_mut().any(|(_, call)| call.owner == Owner::Cleanup)
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
        wake(&mut self.writer);
    }
}

/// The connection's side.
impl Calls {
    /// Moves requests to `out`, or arranges to be woken by the next one. Returns `false` once the
    /// client is gone and nothing is left to do for it.
    pub(super) fn write(&mut self, out: &mut Vec<u8>, position: u64, cx: &Context<'_>) -> bool {
        self.set_deadlines();
        while let Some(id) = self.withdrawals.pop() {
            self.write_untracked(Request::Withdraw(id), out);
        }
        while let Some(&id) = self.queued.front().filter(|_| out.len() < WRITE_BYTES) {
            if let Some(call) = self.by_id.get_mut(id).filter(|call| call.stage == Stage::Queued) {
                if let Some(refusal) = message::too_new_for(self.version, &call.body) {
                    self.queued.pop_front();
                    self.refuse(id, &refusal.into());
                    continue;
                }
                if !self.window.enter(call) {
                    break;
                }
                message::write_frame(id, call.first_sent_after, &call.body, out);
                call.first_sent_after.get_or_insert(position);
                call.stage = Stage::Sent;
                if call.is_held() && (call.owner == Owner::Cleanup || call.outcome.is_some()) {
                    self.withdrawals.push(id);
                }
            }
            self.queued.pop_front();
        }
        self.writer_is_free = out.is_empty();
        if self.writer_is_free {
            self.writer = Some(cx.waker().clone());
        }
        !self.closed || !out.is_empty() || self.has_cleanup()
    }

    /// Writes a request that matters only to this connection, and whose reply is ignored.
    pub(super) fn write_untracked(&mut self, request: Request, out: &mut Vec<u8>) {
        self.lose_writer();
        self.last_id += 1;
        frame::write(&RequestFrame { id: self.last_id, resent_after: None, request }, out);
    }

    /// No later call may count on a [`Self::write`] to come soon.
    fn lose_writer(&mut self) {
        self.writer_is_free = false;
        self.set_deadlines();
    }

    /// Takes a reply, and returns the waker of the caller that waits for it.
    #[inline]
    pub(super) fn answer(&mut self, id: u64, reply: IncomingReply<'_>) -> Option<Waker> {
        let call = self.by_id.get_mut(id).filter(|call| call.stage == Stage::Sent)?;
        let ending = match reply {
            IncomingReply::Encoded(encoded) if call.kind != Kind::Stream => {
                self.window.leave(call);
                call.body.clear();
                call.body.extend_from_slice(encoded);
                Some(CallOutcome::Encoded)
            }
            reply => match reply.decode() {
                Ok(reply) if call.kind == Kind::Stream => {
                    call.push_to_backlog(reply);
                    None
                }
                outcome => {
                    self.window.leave(call);
                    Some(CallOutcome::Decoded(Box::new(outcome)))
                }
            },
        };
        if ending.is_some() {
            (call.stage, call.deadline, call.outcome) = (Stage::Answered, None, ending);
        }
        if call.owner == Owner::Caller {
            return call.waker.take();
        }
        let call = self.by_id.remove(id)?;
        self.retire(call);
        None
    }

    pub(super) fn disconnected(&mut self, cause: String) {
        self.lose_writer();
        self.outage = Some(cause);
        self.withdrawals.clear();
        let mut unwanted = Vec::new();
        for (id, call) in self.by_id.iter_mut() {
            if call.stage == Stage::Sent {
                self.window.leave(call);
                // A caller that was told of a timeout must not see its request sent again.
                let given_up = call.outcome.is_some() && call.kind != Kind::Claim;
                call.stage = if given_up { Stage::Answered } else { Stage::Queued };
            }
            unwanted.extend((call.owner == Owner::Nobody).then_some(id));
        }
        unwanted.into_iter().for_each(|id| drop(self.by_id.remove(id)));
    }

    /// Queues all that is unanswered for a new connection, in its first order.
    pub(super) fn connected(&mut self, version: Version, position: u64, now: Instant) {
        (self.version, self.outage) = (version, None);
        self.queued.clear();
        for (id, call) in self.by_id.iter_mut().filter(|(_, call)| call.stage == Stage::Queued) {
            // The position goes back if the engine lost unsynced changes, or its whole folder.
            call.first_sent_after = call.first_sent_after.map(|first| first.min(position));
            if let Some(wait_ends) = call.wait_ends {
                message::set_wait(&mut call.body, wait_ends.saturating_duration_since(now));
            }
            self.queued.push_back(id);
        }
        self.queued.make_contiguous().sort_unstable();
    }

    /// Fails every waiting caller, because the engine turns this client away.
    pub(super) fn turned_away(&mut self, error: &Error) {
        for (_, call) in self.by_id.iter_mut() {
            if call.owner == Owner::Caller && call.stage == Stage::Queued {
                give_up(call, unless_in_doubt(call, error));
            }
        }
    }

    /// Ends a call that this connection cannot carry.
    #[cold]
    fn refuse(&mut self, id: u64, error: &Error) {
        let Some(call) = self.by_id.get_mut(id) else { return };
        give_up(call, unless_in_doubt(call, error));
        call.stage = Stage::Answered;
        if call.owner != Owner::Caller {
            self.by_id.discard(id);
        }
    }
}

/// The timer's side.
impl Calls {
    /// The earliest deadline. The task is woken when an earlier one comes.
    pub(super) fn next_deadline(&mut self, cx: &Context<'_>) -> Option<Instant> {
        self.timer = Some(cx.waker().clone());
        self.next_deadline
    }

    pub(super) fn expire(&mut self, now: Instant) {
        let mut cleanups = Vec::new();
        for (id, call) in self.by_id.iter_mut() {
            if call.deadline.is_some_and(|deadline| deadline <= now) {
                give_up(call, call.timeout_error(self.outage.as_deref()));
                cleanups.extend((call.owner == Owner::Cleanup).then_some(id));
            }
        }
        cleanups.into_iter().for_each(|id| self.abandon(id));
        self.next_deadline = self.by_id.iter_mut().filter_map(|(_, call)| call.deadline).min();
    }
}

/// `error`, unless an earlier copy of the request may have been carried out.
fn unless_in_doubt(call: &Call, error: &Error) -> Error {
    match call.may_have_taken_effect() {
        true => Error::OutcomeUnknown(error.to_string()),
        false => error.clone(),
    }
}

fn give_up(call: &mut Call, error: Error) {
    // A claim that was sent stays open, to learn what it took.
    if call.stage == Stage::Queued && !(call.kind == Kind::Claim && call.may_have_taken_effect()) {
        call.stage = Stage::Answered;
    }
    (call.deadline, call.outcome) = (None, Some(CallOutcome::Decoded(Box::new(Err(error)))));
    wake(&mut call.waker);
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

fn gone() -> Error {
    Error::NotSent("the request is over".into())
}

#[cfg(test)]
mod tests {
    use headrace_wire::RefusalKind;
    use headrace_wire::version::{Addition, Reach};

    use super::*;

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
        let [stats, ping] = [Request::Stats, Request::Ping].map(|request| {
            let encoded = Encoded::new(Message::Other(&request), Duration::from_secs(60));
            calls.submit(encoded.unwrap(), Owner::Caller, None)
        });
        let cx = Context::from_waker(Waker::noop());
        calls.connected(OLDER, 0, Instant::now());
        calls.write(&mut sent, 0, &cx);

        let mut only_the_ping = Vec::new();
        let frame = RequestFrame { id: ping, resent_after: None, request: Request::Ping };
        frame::write(&frame, &mut only_the_ping);
        assert_eq!(sent, only_the_ping);
        let Poll::Ready(Err(error)) = calls.poll_reply(stats, &cx) else { panic!() };
        assert_eq!(error.refusal_kind(), Some(RefusalKind::Unsupported));
        assert!(error.to_string().contains("Request.Stats needs protocol version 2"), "{error}");
    }
}
