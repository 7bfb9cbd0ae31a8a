//! Every request that is not over yet. It does no I/O.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use headrace_wire::frame::{self, RequestFrame};
use headrace_wire::{Outcome, Reply, Report, Request};
use tokio::time::Instant;

use super::call::{Call, Owner, Stage};
use super::message::{self, Kind, Message};
use super::ring::Ring;
use super::window::Window;
use crate::{Error, Options, Result};

/// A write takes no further request past this size, so that one stuck behind a full socket still
/// counts as not sent.
const WRITE_BYTES: usize = 256 << 10;
const MAX_SPARE_BUFFERS: usize = 1024;
const MAX_SPARE_BUFFER_BYTES: usize = 2 << 10;

pub(crate) struct Calls {
    /// Ids rise, so their order is the order of sending.
    by_id: Ring<Call>,
    last_id: u64,
    /// Ids to write, oldest first. Some may be gone from the table.
    queued: VecDeque<u64>,
    /// Ids to withdraw on this connection.
    withdrawals: Vec<u64>,
    window: Window,
    spare_buffers: Vec<Vec<u8>>,
    /// Why there is no connection.
    outage: Option<String>,
    /// No deadline is earlier.
    next_deadline: Option<Instant>,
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
            spare_buffers: Vec::new(),
            outage: Some(format!("no answer yet from {}", options.addresses.join(", "))),
            next_deadline: None,
            closed: false,
            writer: None,
            timer: None,
        }
    }

    pub(super) fn spare_buffer(&mut self) -> Vec<u8> {
        self.spare_buffers.pop().unwrap_or_default()
    }

    pub(super) fn submit(&mut self, call: Call) -> u64 {
        if self.next_deadline.is_none() || call.deadline < self.next_deadline {
            self.next_deadline = call.deadline;
            wake(&mut self.timer);
        }
        self.last_id += 1;
        self.by_id.insert(self.last_id, call);
        self.queued.push_back(self.last_id);
        wake(&mut self.writer);
        self.last_id
    }

    /// Sends a report whose reply nobody waits for.
    pub(crate) fn report_in_background(&mut self, report: &Report, timeout: Duration) {
        if let Ok(call) = Call::new(Message::Report(report), self.spare_buffer(), timeout) {
            self.submit(Call { owner: Owner::Cleanup, ..call });
        }
    }

    pub(super) fn poll_reply(&mut self, id: u64, cx: &Context<'_>) -> Poll<Result<Reply>> {
        let Some(call) = self.by_id.get_mut(id) else { return Poll::Ready(Err(gone())) };
        let Some(outcome) = call.outcome.take() else {
            call.wake_later(cx);
            return Poll::Pending;
        };
        self.abandon(id);
        Poll::Ready(outcome)
    }

    pub(crate) fn poll_stream(&mut self, id: u64, cx: &Context<'_>) -> Poll<Result<Reply>> {
        let Some(call) = self.by_id.get_mut(id) else { return Poll::Ready(Err(gone())) };
        if let Some(outcome) = call.backlog.pop_front().map(Ok).or_else(|| call.outcome.clone()) {
            return Poll::Ready(outcome);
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

    /// Releases any leases that nobody collected, and keeps the buffer for another request.
    fn retire(&mut self, mut call: Call) {
        if let Some(Ok(Reply::Claimed(jobs))) = call.outcome {
            for job in jobs {
                let report = Report::default().lease(job.lease).outcome(Outcome::Release);
                self.report_in_background(&report, job.ttl.saturating_mul(2));
            }
        }
        if call.body.capacity() <= MAX_SPARE_BUFFER_BYTES
            && self.spare_buffers.len() < MAX_SPARE_BUFFERS
        {
            call.body.clear();
            self.spare_buffers.push(call.body);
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
        while let Some(id) = self.withdrawals.pop() {
            self.write_untracked(Request::Withdraw(id), out);
        }
        while let Some(&id) = self.queued.front().filter(|_| out.len() < WRITE_BYTES) {
            if let Some(call) = self.by_id.get_mut(id).filter(|call| call.stage == Stage::Queued) {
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
        if out.is_empty() {
            self.writer = Some(cx.waker().clone());
        }
        !self.closed || !out.is_empty() || self.has_cleanup()
    }

    /// Writes a request that matters only to this connection, and whose reply is ignored.
    pub(super) fn write_untracked(&mut self, request: Request, out: &mut Vec<u8>) {
        self.last_id += 1;
        frame::write(&RequestFrame { id: self.last_id, resent_after: None, request }, out);
    }

    /// Takes a reply, and returns the waker of the caller that waits for it.
    pub(super) fn answer(&mut self, id: u64, outcome: Result<Reply>) -> Option<Waker> {
        let call = self.by_id.get_mut(id).filter(|call| call.stage == Stage::Sent)?;
        match outcome {
            Ok(reply) if call.kind == Kind::Stream => call.push_to_backlog(reply),
            outcome => {
                self.window.leave(call);
                (call.stage, call.deadline, call.outcome) = (Stage::Answered, None, Some(outcome));
            }
        }
        if call.owner == Owner::Caller {
            return call.waker.take();
        }
        let call = self.by_id.remove(id)?;
        self.retire(call);
        None
    }

    pub(super) fn disconnected(&mut self, cause: String) {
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
    pub(super) fn connected(&mut self, position: u64, now: Instant) {
        self.outage = None;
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
                let unknown = call.may_have_taken_effect();
                let error =
                    if unknown { Error::OutcomeUnknown(error.to_string()) } else { error.clone() };
                give_up(call, error);
            }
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

fn give_up(call: &mut Call, error: Error) {
    // A claim that was sent stays open, to learn what it took.
    if call.stage == Stage::Queued && !(call.kind == Kind::Claim && call.may_have_taken_effect()) {
        call.stage = Stage::Answered;
    }
    (call.deadline, call.outcome) = (None, Some(Err(error)));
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
