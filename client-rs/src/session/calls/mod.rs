//! Every request that is not over yet. It does no I/O.
//!
//! A call has a *key* from the moment it is submitted, and a request id only once it is written.
//! Ids therefore reach the engine in order and without gaps, whatever is dropped on the way, which
//! keeps the engine's record of what it has decided small.

mod answering;
mod writing;

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use headrace_wire::version::Version;
use headrace_wire::{Outcome, Reply, Report};
use tokio::time::Instant;

pub(super) use self::answering::IncomingReply;
use self::writing::Merged;
use super::call::{Call, CallOutcome, NEVER, Nanos, Owner, Stage, nanos};
use super::message::{self, Kind, Message};
use super::ring::Ring;
use super::window::Window;
use super::{Encoded, RawReply};
use crate::{Error, Options, Result};

pub(crate) struct Calls {
    by_key: Ring<Call>,
    last_key: u64,
    /// The key of the call that waits for each request id on this connection.
    sent: Ring<u64>,
    last_id: u64,
    /// Keys of calls to write, oldest first. Some may be gone from the table.
    queued: VecDeque<u64>,
    /// Those of them that are [urgent](Call::is_urgent).
    urgent: Vec<u64>,
    /// Request ids to withdraw on this connection.
    withdrawals: Vec<u64>,
    merges: bool,
    merged: Merged,
    window: Window,
    /// That of the last connection.
    pub(super) version: Version,
    /// Why there is no connection.
    pub(super) outage: Option<String>,
    /// The times of calls count from here.
    epoch: Instant,
    /// No deadline is earlier.
    next_deadline: Nanos,
    /// The times of calls with a later key still count from their submission. One look at the clock
    /// serves all that gather for a write.
    last_dated_key: u64,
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
            by_key: Ring::new(),
            last_key: 0,
            sent: Ring::new(),
            last_id: 0,
            queued: VecDeque::new(),
            urgent: Vec::new(),
            withdrawals: Vec::new(),
            merges: options.merge_requests,
            merged: Merged::default(),
            window: Window::new(options),
            version: Version::NEWEST,
            outage: Some(format!("no answer yet from {}", options.addresses.join(", "))),
            epoch: Instant::now(),
            next_deadline: NEVER,
            last_dated_key: 0,
            writer_is_free: false,
            closed: false,
            writer: None,
            timer: None,
        }
    }

    /// Returns the call's key.
    #[inline]
    pub(super) fn submit(&mut self, request: Encoded, owner: Owner, waker: Option<Waker>) -> u64 {
        self.last_key += 1;
        if request.is_urgent {
            self.urgent.push(self.last_key);
        }
        self.by_key.insert(self.last_key, Call::new(request, owner, waker));
        self.queued.push_back(self.last_key);
        if !self.writer_is_free {
            self.set_deadlines();
        }
        wake(&mut self.writer);
        self.last_key
    }

    fn set_deadlines(&mut self) {
        if self.last_dated_key == self.last_key {
            return;
        }
        let now = nanos(self.epoch.elapsed());
        for key in self.last_dated_key + 1..=self.last_key {
            let Some(call) = self.by_key.get_mut(key) else { continue };
            call.wait_ends += now;
            call.deadline = call.deadline.saturating_add(now);
            if call.deadline < self.next_deadline {
                self.next_deadline = call.deadline;
                wake(&mut self.timer);
            }
        }
        self.last_dated_key = self.last_key;
    }

    /// Sends a report whose reply nobody waits for.
    pub(crate) fn report_in_background(&mut self, report: &Report, timeout: Duration) {
        if let Ok(request) = Encoded::new(Message::Report(report), timeout) {
            self.submit(request, Owner::Cleanup, None);
        }
    }

    #[inline]
    pub(super) fn poll_reply(&mut self, key: u64, cx: &Context<'_>) -> Poll<Result<RawReply>> {
        let Some(call) = self.by_key.get_mut(key) else { return Poll::Ready(Err(gone())) };
        match call.outcome.take() {
            Some(CallOutcome::Replied) => {
                let reply = RawReply(std::mem::take(&mut call.body));
                self.by_key.discard(key);
                Poll::Ready(Ok(reply))
            }
            Some(CallOutcome::Failed(error)) => {
                self.abandon(key);
                Poll::Ready(Err(*error))
            }
            None => {
                call.wake_later(cx);
                Poll::Pending
            }
        }
    }

    pub(crate) fn poll_stream(&mut self, key: u64, cx: &Context<'_>) -> Poll<Result<Reply>> {
        let Some(call) = self.by_key.get_mut(key) else { return Poll::Ready(Err(gone())) };
        if let Some(reply) = call.gathered.as_mut().and_then(|it| it.backlog.pop_front()) {
            return Poll::Ready(Ok(reply));
        }
        if let Some(CallOutcome::Failed(error)) = &call.outcome {
            return Poll::Ready(Err((**error).clone()));
        }
        call.wake_later(cx);
        Poll::Pending
    }

    /// The caller has no more use for the request.
    pub(crate) fn abandon(&mut self, key: u64) {
        let Some(call) = self.by_key.get_mut(key) else { return };
        let sent = call.stage == Stage::Sent;
        if sent && call.is_held {
            self.withdrawals.push(call.id);
            wake(&mut self.writer);
        }
        if call.kind == Kind::Claim && call.stage != Stage::Answered && call.may_have_taken_effect()
        {
            (call.owner, call.deadline, call.outcome) = (Owner::Cleanup, NEVER, None);
        } else if sent && !call.is_held {
            (call.owner, call.deadline, call.outcome) = (Owner::Nobody, NEVER, None);
        } else if let Some(call) = self.by_key.remove(key) {
            self.sent.discard(call.id);
            self.retire(call);
        }
    }

    /// Releases any leases that nobody collected.
    fn retire(&mut self, call: Call) {
        if call.kind == Kind::Claim
            && let Some(CallOutcome::Replied) = call.outcome
            && let Ok(jobs) = RawReply(call.body).claimed()
        {
            for job in jobs {
                let report = Report::default().lease(job.lease).outcome(Outcome::Release);
                self.report_in_background(&report, job.ttl.saturating_mul(2));
            }
        }
        if self.queued.len() > 2 * self.by_key.len() + 64 {
            self.queued.retain(|&key| self.by_key.get_mut(key).is_some());
            self.urgent.retain(|&key| self.by_key.get_mut(key).is_some());
        }
    }

    pub(crate) fn has_cleanup(&mut self) -> bool {
        self.by_key.iter_mut().any(|(_, call)| call.owner == Owner::Cleanup)
    }

    /// Whether a request is unanswered that the engine may not hold.
    pub(super) fn awaits_prompt_reply(&self) -> bool {
        !self.window.is_empty()
    }

    pub(super) fn close(&mut self) {
        self.closed = true;
        wake(&mut self.writer);
    }
}

/// The coming and going of connections.
impl Calls {
    pub(super) fn disconnected(&mut self, cause: String) {
        self.lose_writer();
        self.outage = Some(cause);
        self.withdrawals.clear();
        self.sent = Ring::new();
        let mut unwanted = Vec::new();
        for (key, call) in self.by_key.iter_mut() {
            if call.stage == Stage::Sent {
                self.window.leave(call);
                // A caller that was told of a timeout must not see its request sent again.
                let given_up = call.outcome.is_some() && call.kind != Kind::Claim;
                call.stage = if given_up { Stage::Answered } else { Stage::Queued };
                call.work_ids = 0;
            }
            unwanted.extend((call.owner == Owner::Nobody).then_some(key));
        }
        unwanted.into_iter().for_each(|key| self.by_key.discard(key));
    }

    /// Queues all that is unanswered for a new connection, in its first order.
    pub(super) fn connected(&mut self, version: Version, position: u64, now: Instant) {
        self.set_deadlines();
        (self.version, self.outage) = (version, None);
        let (now, mut in_order) = (nanos(now - self.epoch), Vec::new());
        for (key, call) in self.by_key.iter_mut().filter(|(_, call)| call.stage == Stage::Queued) {
            // The position goes back if the engine lost unsynced changes, or its whole folder.
            call.first_sent_after = call.first_sent_after.min(position);
            if call.is_held && call.kind != Kind::Stream {
                let left = Duration::from_nanos(call.wait_ends.saturating_sub(now));
                message::set_wait(&mut call.body, left);
            }
            in_order.push((!call.was_sent(), call.id, key));
        }
        in_order.sort_unstable();
        self.queued = in_order.into_iter().map(|(.., key)| key).collect();
    }

    /// Fails every waiting caller, because the engine turns this client away.
    pub(super) fn turned_away(&mut self, error: &Error) {
        for (_, call) in self.by_key.iter_mut() {
            if call.owner == Owner::Caller && call.stage == Stage::Queued {
                give_up(call, unless_in_doubt(call, error));
            }
        }
    }

    /// No later call may count on a [`Self::write`] to come soon.
    fn lose_writer(&mut self) {
        self.writer_is_free = false;
        self.set_deadlines();
    }
}

/// The timer's side.
impl Calls {
    /// The earliest deadline. The task is woken when an earlier one comes.
    pub(super) fn next_deadline(&mut self, cx: &Context<'_>) -> Option<Instant> {
        self.timer = Some(cx.waker().clone());
        (self.next_deadline != NEVER).then(|| self.epoch + Duration::from_nanos(self.next_deadline))
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.set_deadlines();
        let (now, mut cleanups) = (nanos(now - self.epoch), Vec::new());
        self.next_deadline = NEVER;
        for (key, call) in self.by_key.iter_mut() {
            if call.deadline <= now {
                give_up(call, call.timeout_error(self.outage.as_deref()));
                cleanups.extend((call.owner == Owner::Cleanup).then_some(key));
            }
            self.next_deadline = self.next_deadline.min(call.deadline);
        }
        cleanups.into_iter().for_each(|key| self.abandon(key));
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
    (call.deadline, call.outcome) = (NEVER, Some(CallOutcome::Failed(error.into())));
    wake(&mut call.waker);
}

#[inline]
fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}

fn gone() -> Error {
    Error::NotSent("the request is over".into())
}
