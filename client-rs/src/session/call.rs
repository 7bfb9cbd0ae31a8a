//! One request, from its encoding until its caller has the reply.

use std::collections::VecDeque;
use std::task::{Context, Waker};
use std::time::Duration;

use headrace_wire::version::Version;
use headrace_wire::{JobStatus, Refusal, RefusalKind, Renew, Reply, Report, codec};

use super::Encoded;
use super::message::{self, Kind};
use crate::{Error, Result};

/// Replies that a stream keeps for a slow reader.
const MAX_BACKLOG: usize = 256;

/// A time or a span in nanoseconds, which takes half the room of an `Instant` and adds faster.
pub(super) type Nanos = u64;
pub(super) const NEVER: Nanos = Nanos::MAX;

#[inline]
pub(super) fn nanos(span: Duration) -> Nanos {
    span.as_nanos().try_into().unwrap_or(NEVER)
}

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

pub(super) enum CallOutcome {
    /// The reply lies in the call's body.
    Replied,
    /// The error that ended a request or a stream.
    Failed(Box<Error>),
}

impl From<Result<()>> for CallOutcome {
    #[inline]
    fn from(replied: Result<()>) -> Self {
        replied.map_or_else(|error| Self::Failed(error.into()), |()| Self::Replied)
    }
}

/// What a call that takes many replies has so far.
#[derive(Default)]
pub(super) struct Gathered {
    /// A stream's unread replies.
    pub(super) backlog: VecDeque<Reply>,
    /// The answer to each part of a batch that went out as single requests.
    statuses: Vec<Option<Result<JobStatus, Refusal>>>,
    answered: usize,
}

pub(super) struct Call {
    /// The encoded request, kept for resending, and then its reply. In a batch, the
    /// contents of every part follow one tag.
    pub(super) body: Vec<u8>,
    pub(super) kind: Kind,
    pub(super) stage: Stage,
    pub(super) owner: Owner,
    /// The engine may hold the request. Such a request takes no place in the window, where it could
    /// shut out the very request that would end its wait.
    pub(super) is_held: bool,
    /// A claim that shares the frame of the reports before it, even where calls are not merged.
    pub(super) follows_reports: bool,
    /// It passes the calls that wait for the window, and takes no place there. Leases would
    /// otherwise run out whenever the engine is slow to answer a client's other requests.
    pub(super) is_urgent: bool,
    /// More than one in a batch of reports or of renewals. Each has a request id.
    pub(super) parts: u16,
    /// How many request ids the `Work` takes that this call opens, or zero.
    pub(super) work_ids: u16,
    /// The request id of the first part, or zero until the request is first written.
    pub(super) id: u64,
    /// The engine's position when the request was first written.
    pub(super) first_sent_after: u64,
    /// When a long poll's wait is over.
    pub(super) wait_ends: Nanos,
    pub(super) deadline: Nanos,
    pub(super) outcome: Option<CallOutcome>,
    pub(super) gathered: Option<Box<Gathered>>,
    pub(super) waker: Option<Waker>,
}

impl Call {
    /// Its times count from zero, until the table adds the present to them.
    #[inline]
    pub(super) fn new(request: Encoded, owner: Owner, waker: Option<Waker>) -> Self {
        let Encoded { body, kind, parts, follows_reports, is_urgent, wait, timeout } = request;
        Self {
            body,
            kind,
            stage: Stage::Queued,
            owner,
            is_held: kind == Kind::Stream || wait > 0,
            follows_reports,
            is_urgent,
            parts,
            work_ids: 0,
            id: 0,
            first_sent_after: 0,
            wait_ends: wait,
            deadline: wait + timeout,
            outcome: None,
            gathered: None,
            waker,
        }
    }

    #[inline]
    pub(super) fn was_sent(&self) -> bool {
        self.id != 0
    }

    /// Why the request may not be sent to an engine of this version, if it may not.
    #[inline]
    pub(super) fn too_new_for(&self, version: Version) -> Option<Refusal> {
        match self.parts {
            _ if version.is_newest() => None,
            1 => message::too_new_for(version, &self.body),
            _ => (self.unanswered_parts().iter())
                .find_map(|(_, request)| message::too_new_for(version, request)),
        }
    }

    /// The parts of a batch as single requests, each with its id.
    #[cold]
    pub(super) fn unanswered_parts(&self) -> Vec<(u64, Vec<u8>)> {
        let (tag, mut rest) = self.body.split_at(1);
        let mut requests = Vec::new();
        for (index, id) in (self.id..).take(self.parts.into()).enumerate() {
            let from = rest;
            let skipped = match self.kind {
                Kind::Reports => codec::decode_next::<Report>(&mut rest).map(drop),
                _ => codec::decode_next::<Renew>(&mut rest).map(drop),
            };
            skipped.expect("the client can read what it wrote");
            if self.gathered.as_ref().is_none_or(|it| it.statuses[index].is_none()) {
                requests.push((id, [tag, &from[..from.len() - rest.len()]].concat()));
            }
        }
        requests
    }

    /// Takes the reply to one of those. With the last, returns the reply to the batch.
    #[cold]
    pub(super) fn gather(&mut self, id: u64, reply: Result<Reply>) -> Option<Result<Reply>> {
        let gathered = self.gathered.get_or_insert_default();
        gathered.statuses.resize(self.parts.into(), None);
        gathered.statuses[(id - self.id) as usize] = Some(match reply {
            Ok(Reply::Status(status)) => Ok(status),
            Err(Error::Refused(refusal)) => Err(refusal),
            Err(Error::OutcomeUnknown(why)) => Err(Refusal::new(RefusalKind::OutcomeUnknown, why)),
            _ => return Some(Err(Error::unexpected_reply())),
        });
        gathered.answered += 1;
        (gathered.answered == gathered.statuses.len())
            .then(|| Ok(Reply::Statuses(gathered.statuses.drain(..).flatten().collect())))
    }

    pub(super) fn wake_later(&mut self, cx: &Context<'_>) {
        if !self.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            self.waker = Some(cx.waker().clone());
        }
    }

    pub(super) fn push_to_backlog(&mut self, reply: Reply) {
        self.deadline = NEVER;
        if matches!(&reply, Reply::Job(job) if job.state.is_final()) {
            self.stage = Stage::Answered;
        }
        let backlog = &mut self.gathered.get_or_insert_default().backlog;
        if backlog.len() == MAX_BACKLOG {
            backlog.pop_front();
        }
        backlog.push_back(reply);
    }

    pub(super) fn may_have_taken_effect(&self) -> bool {
        self.was_sent() && !matches!(self.kind, Kind::Read | Kind::Stream)
    }

    /// The error for a deadline that passed. `outage` says why there is no connection.
    pub(super) fn timeout_error(&self, outage: Option<&str>) -> Error {
        if !self.was_sent() {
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
