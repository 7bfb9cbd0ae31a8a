//! One request, from its encoding until its caller has the reply.

use std::collections::VecDeque;
use std::task::{Context, Waker};
use std::time::Duration;

use headrace_wire::limits::{MAX_DURATION, MAX_FRAME_BYTES};
use headrace_wire::{Refusal, Reply, codec};
use tokio::time::Instant;

use super::buffers;
use super::message::{self, Kind, MAX_ENVELOPE_BYTES, Message};
use crate::{Error, Result};

/// Replies that a stream keeps for a slow reader.
const MAX_BACKLOG: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// To be written to this connection or the next.
    Queued,
    /// Written to this connection.
    Sent,
    /// The engine has no more to say.
    Answered,
}

/// Who wants the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    Caller,
    /// The client itself, which gives a lease back or must learn what a dropped claim took.
    Cleanup,
    /// Nobody. The call only holds its place in the window, and is not resent.
    Nobody,
}

/// A reply, or the error that ended a request or a stream.
pub(super) enum CallOutcome {
    /// It lies in the call's body. Its caller decodes it, which spares moving the value twice and
    /// makes its parts just before they are used.
    Encoded,
    Decoded(Box<Result<Reply>>),
}

/// A request that is encoded and not yet submitted.
pub(crate) struct Encoded {
    body: Vec<u8>,
    kind: Kind,
    wait: Duration,
    /// With the wait.
    pub(super) total_timeout: Duration,
}

impl Encoded {
    #[inline]
    pub(crate) fn new(message: Message<'_>, timeout: Duration) -> Result<Self> {
        let mut body = buffers::take();
        codec::encode(&message, &mut body);
        let len = body.len() + MAX_ENVELOPE_BYTES;
        if len > MAX_FRAME_BYTES {
            let cause = format!("a request of {len} bytes is over the limit of {MAX_FRAME_BYTES}");
            return Err(Refusal::invalid(cause).into());
        }
        let wait = message.wait().min(MAX_DURATION);
        Ok(Self {
            body,
            kind: message.kind(),
            wait,
            total_timeout: wait + timeout.min(MAX_DURATION),
        })
    }
}

pub(super) struct Call {
    /// The encoded request, kept for resending, and then its [`CallOutcome::Encoded`] reply.
    pub(super) body: Vec<u8>,
    pub(super) kind: Kind,
    pub(super) stage: Stage,
    pub(super) owner: Owner,
    /// The engine's position when the request was first written.
    pub(super) first_sent_after: Option<u64>,
    /// When a long poll's wait is over.
    pub(super) wait_ends: Option<Instant>,
    pub(super) deadline: Option<Instant>,
    pub(super) outcome: Option<CallOutcome>,
    /// A stream's unread replies.
    pub(super) backlog: VecDeque<Reply>,
    pub(super) waker: Option<Waker>,
}

impl Call {
    #[inline]
    pub(super) fn new(
        Encoded { body, kind, wait, .. }: Encoded,
        owner: Owner,
        waker: Option<Waker>,
    ) -> Self {
        Self {
            body,
            kind,
            stage: Stage::Queued,
            owner,
            first_sent_after: None,
            wait_ends: (!wait.is_zero()).then(|| Instant::now() + wait),
            deadline: None,
            outcome: None,
            backlog: VecDeque::new(),
            waker,
        }
    }

    /// Whether the engine may hold the request. Such a request takes no place in the window, where
    /// it could shut out the very request that would end its wait.
    pub(super) fn is_held(&self) -> bool {
        self.kind == Kind::Stream || self.wait_ends.is_some()
    }

    #[inline]
    pub(super) fn take_outcome(&mut self) -> Option<Result<Reply>> {
        Some(match self.outcome.take()? {
            CallOutcome::Encoded => message::read_reply(&self.body),
            CallOutcome::Decoded(outcome) => *outcome,
        })
    }

    pub(super) fn wake_later(&mut self, cx: &Context<'_>) {
        if !self.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            self.waker = Some(cx.waker().clone());
        }
    }

    pub(super) fn push_to_backlog(&mut self, reply: Reply) {
        self.deadline = None;
        if matches!(&reply, Reply::Job(job) if job.state.is_final()) {
            self.stage = Stage::Answered;
        }
        if self.backlog.len() == MAX_BACKLOG {
            self.backlog.pop_front();
        }
        self.backlog.push_back(reply);
    }

    pub(super) fn may_have_taken_effect(&self) -> bool {
        self.first_sent_after.is_some() && matches!(self.kind, Kind::Change | Kind::Claim)
    }

    /// The error for a deadline that passed. `outage` says why there is no connection.
    pub(super) fn timeout_error(&self, outage: Option<&str>) -> Error {
        if self.first_sent_after.is_none() {
            return Error::NotSent(outage.unwrap_or("earlier requests held it up").into());
        }
        let cause = outage.unwrap_or("the engine did not reply in time").into();
        if self.may_have_taken_effect() {
            Error::OutcomeUnknown(cause)
        } else {
            Error::TimedOut(cause)
        }
    }
}
