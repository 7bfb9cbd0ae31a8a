//! What has happened to a job since it arrived. A pending job usually has none of this.

use bytes::Bytes;
use compact_str::CompactString;
use headrace_wire::limits::MAX_NAME_BYTES;
use headrace_wire::{AttemptEnd, Outcome, Size, State, sparse_serde};
use serde::{Deserialize, Serialize};

use super::Slot;
use super::runs::Runs;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Progress {
    /// The latest leases, oldest first. While the job runs, the last one is live.
    pub(crate) runs: Runs,
    pub(crate) spent_attempts: u32,
    /// It, or a job that it shares its lock with, has had a lease since it arrived.
    pub(crate) started: bool,
    pub(crate) finished_ms: u64,
    pub(crate) result: Bytes,
    pub(crate) reason: String,
    /// A waiting job is held until this time.
    pub(crate) due_ms: u64,
    pub(crate) deadline_ms: Option<u64>,
    pub(crate) unmet_dependencies: u32,
    pub(crate) dependents: Vec<Edge>,
    pub(crate) size: Size,
    /// The priority in its definition, once that has been changed.
    pub(crate) first_priority: Option<i32>,
    pub(crate) forced: bool,
    pub(crate) unmatched: bool,
    /// Its sequence number is that of a rerun.
    pub(crate) rerun: bool,
    /// When it last became pending, if that was after its enqueue.
    pub(crate) ready_ms: u64,
    /// A newer job of its lock started before it.
    pub(crate) overtaken: bool,
    pub(crate) aliases: Vec<Alias>,
}

sparse_serde!(Progress {
    runs,
    spent_attempts,
    started,
    finished_ms,
    result,
    reason,
    due_ms,
    deadline_ms,
    unmet_dependencies,
    dependents,
    size,
    first_priority,
    forced,
    unmatched,
    rerun,
    ready_ms,
    overtaken,
    aliases,
});

impl Progress {
    /// An estimate of the memory that it takes.
    #[inline]
    pub(crate) fn size_bytes(&self) -> u64 {
        let of_run = |run: &Run| {
            let worker = if run.worker.is_heap_allocated() { run.worker.len() } else { 0 };
            worker + run.ending.as_ref().map_or(0, |ending| ending.reason.len())
        };
        (size_of::<Self>()
            + self.runs.len().saturating_sub(1) * size_of::<Run>()
            + self.runs.iter().map(of_run).sum::<usize>()
            + self.dependents.len() * size_of::<Edge>()
            + self.aliases.len() * (size_of::<Alias>() + 2 * MAX_NAME_BYTES)
            + self.result.len()
            + self.reason.len()) as u64
    }
}

/// One lease.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Run {
    pub(crate) token: u64,
    pub(crate) worker: CompactString,
    /// With `request`, lets a resent claim find the lease.
    pub(crate) session: u64,
    pub(crate) request: u64,
    pub(crate) ttl_ms: u64,
    pub(crate) started_ms: u64,
    pub(crate) ended_ms: u64,
    pub(crate) ending: Option<Ending>,
    /// When a restart granted the grace period, unless a renewal has come since.
    pub(crate) graced_ms: Option<u64>,
}

sparse_serde!(Run {
    token,
    worker,
    session,
    request,
    ttl_ms,
    started_ms,
    ended_ms,
    ending,
    graced_ms,
});

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ending {
    pub(crate) end: AttemptEnd,
    /// What the worker reported, if it was the worker that ended the lease.
    pub(crate) reported: Option<Outcome>,
    pub(crate) reason: String,
}

impl Ending {
    pub(crate) fn by_engine(end: AttemptEnd, reason: impl Into<String>) -> Self {
        Self { end, reported: None, reason: reason.into() }
    }

    pub(crate) fn spends_attempt(&self) -> bool {
        !matches!(self.end, AttemptEnd::Released | AttemptEnd::WorkerShutdown)
    }
}

/// A dependent, as the job that it waits for knows it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Edge {
    pub(crate) child: Slot,
    /// Tells the dependent from a later job in its slot, and from its own rerun.
    pub(crate) child_seq: u64,
    pub(crate) need: Need,
}

/// A dependency that was merged into its twin, and so never had the id by which it is named.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Alias {
    pub(crate) name: String,
    pub(crate) id: String,
}

/// What a dependent needs of the job that it waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Need {
    /// Completion, however many reruns that takes.
    Completion,
    /// Completion; any other ending ends the dependent too.
    CompletionOrCancel,
    AnyEnding,
}

impl Need {
    pub(crate) fn is_met_by(self, state: State) -> bool {
        state == State::Completed || (self == Self::AnyEnding && state.is_final())
    }

    pub(crate) fn is_broken_by(self, state: State) -> bool {
        self == Self::CompletionOrCancel && state.is_final() && state != State::Completed
    }
}
