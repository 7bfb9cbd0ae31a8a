//! What the log records.

use std::sync::Arc;

use bytes::Bytes;
use compact_str::CompactString;
use headrace_wire::view::StoredRules;
use headrace_wire::{Schedule, Size, State, sparse_serde};
use serde::{Deserialize, Serialize};

use super::{Alias, Ending, IdAndPayload, Need, Slot, Sweep};

/// One decided change. Events hold outcomes, never requests, so a release with another scheduling
/// policy still reads an old log exactly.
///
/// A variant's position is its tag on disk. To record more, add a field to the end of one of the
/// structs below, or a variant to the end of this list.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Event<'a> {
    /// The wall time of the events that follow. It falls when the system's clock is corrected.
    Clock(u64),
    Enqueued(#[serde(borrow)] NewJob<'a>),
    Leased(Grant),
    Finished(Finish),
    /// A finished job passed its retention.
    Forgotten(Slot),
    /// A lease ended and the job will run again, at once unless `due_ms` is set.
    Requeued {
        slot: Slot,
        ending: Ending,
        due_ms: Option<u64>,
    },
    /// A lease got a new length, or its first renewal since a restart.
    Renewed {
        slot: Slot,
        ttl_ms: u64,
    },
    /// A restart gave a lease its grace period.
    Graced(Slot),
    /// A waiting job became pending.
    Readied(Slot),
    /// A lock or window holds back the job that the last event made pending, so the feed shows it
    /// as waiting.
    Blocked,
    Linked {
        parent: Slot,
        child: Slot,
        need: Need,
    },
    /// The next dependent in line learned how its dependency ended.
    Signalled,
    Rerun {
        slot: Slot,
        seq: u64,
        waiting: bool,
        deadline_ms: Option<u64>,
    },
    Forced(Slot),
    Prioritized {
        slot: Slot,
        priority: i32,
    },
    Moved {
        slot: Slot,
        queue: CompactString,
    },
    /// A job that this one shares its lock with started, so this one holds the lock too.
    UnitStarted(Slot),
    Paused {
        queue: String,
        paused: bool,
    },
    Quarantined {
        worker: String,
        quarantined: bool,
    },
    Sealed {
        set: String,
    },
    /// A change to all of a set's jobs began, or with `None` ended.
    Sweeping {
        set: String,
        sweep: Option<Sweep>,
    },
    SchedulePut(Arc<Schedule>),
    ScheduleDeleted {
        name: String,
    },
    /// A schedule is past this tick. The jobs that it fired, if any, come just before.
    Ticked {
        name: String,
        tick_ms: u64,
        fired: bool,
        error: String,
    },
    SizeLearned {
        key: String,
        size: Size,
    },
    /// An empty worker forgets the key.
    AffinityLearned {
        key: String,
        worker: CompactString,
    },
    /// A newer job of this one's lock started before it.
    Overtaken(Slot),
    Aliased {
        slot: Slot,
        alias: Alias,
    },
    /// The events that follow may be those of this version.
    LevelRaised(u32),
    /// A session's requests with these ids have taken effect, so a resend of one must not.
    Decided {
        session: u64,
        first: u64,
        last: u64,
    },
    /// What a resend of this request would not tell of its reply: all of it, or for an enqueue the
    /// places and receipts of some jobs. Empty if that is too large to keep.
    Replied {
        session: u64,
        request: u64,
        reply: Bytes,
    },
    /// A session's requests up to this id are too old to be resent.
    MarkTrimmed {
        session: u64,
        up_to: u64,
    },
    /// A queue that holds neither a job nor a setting gave way to others.
    QueueForgotten {
        queue: String,
    },
    /// A schedule left out its ticks up to this time. They are still due if the clock is set back.
    TicksSkipped {
        name: String,
        until_ms: u64,
    },
    /// The starts of a rate key are too old to matter.
    StartsForgotten {
        key: String,
    },
}

#[derive(Debug, Default)]
pub(crate) struct NewJob<'a> {
    pub(crate) slot: Slot,
    pub(crate) seq: u64,
    pub(crate) body: IdAndPayload<'a>,
    pub(crate) queue: &'a str,
    pub(crate) routed: bool,
    pub(crate) group: &'a str,
    pub(crate) priority: i32,
    pub(crate) attempts: u16,
    pub(crate) rules: Option<StoredRules<'a>>,
    pub(crate) waiting: bool,
    pub(crate) due_ms: u64,
    pub(crate) deadline_ms: Option<u64>,
    pub(crate) size: Size,
}

sparse_serde!(NewJob<'a> {
    slot,
    seq,
    body,
    queue,
    routed,
    group,
    priority,
    attempts,
    rules,
    waiting,
    due_ms,
    deadline_ms,
    size,
});

#[derive(Debug, Default)]
pub(crate) struct Grant {
    pub(crate) slot: Slot,
    pub(crate) token: u64,
    pub(crate) worker: CompactString,
    pub(crate) session: u64,
    pub(crate) request: u64,
    pub(crate) ttl_ms: u64,
    /// The job's group has weight left, and stays at the front of the rotation.
    pub(crate) keeps_turn: bool,
    /// The rate of the job's queue, if it has one: so many starts in so many milliseconds.
    pub(crate) queue_rate: Option<(u32, u64)>,
}

sparse_serde!(Grant { slot, token, worker, session, request, ttl_ms, keeps_turn, queue_rate });

#[derive(Debug, Default)]
pub(crate) struct Finish {
    pub(crate) slot: Slot,
    pub(crate) state: State,
    /// How the live lease ended, if there was one.
    pub(crate) ending: Option<Ending>,
    pub(crate) result: Bytes,
    pub(crate) reason: String,
    pub(crate) unmatched: bool,
}

sparse_serde!(Finish { slot, state, ending, result, reason, unmatched });
