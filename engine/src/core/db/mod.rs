//! All durable state. Applying an [`Event`] is the only way that it changes, live and in replay.
//!
//! The database decides nothing and holds no scheduling index: those are built from it.

mod apply;
mod event;
mod feed;
#[cfg(test)]
pub(crate) mod formats;
mod hints;
mod image;
mod job;
mod rows;
mod runs;
mod transitions;

use std::collections::VecDeque;
use std::sync::Arc;

use compact_str::CompactString;
use headrace_wire::frame::VERSION;
use headrace_wire::{JobSpec, Size, sparse_serde};

pub(super) use event::{Event, Finish, Grant, NewJob};
#[cfg(test)]
pub(super) use feed::FEED_CAPACITY;
use feed::Feed;
pub(super) use feed::FeedEntry;
use hints::Hints;
pub(crate) use image::Image;
pub(super) use job::{
    Alias, Edge, Ending, IdAndPayload, Job, NO_RULES, Need, Run, Slot, definition_bytes,
};
pub(super) use rows::{Group, Queue, ScheduleRow, Set, Signal, Sweep};

use super::collections::{Named, Table};

/// Stored data that passed its checksum and still makes no sense.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Corrupt(pub(super) String);

impl Corrupt {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}

impl From<headrace_wire::codec::DecodeError> for Corrupt {
    fn from(error: headrace_wire::codec::DecodeError) -> Self {
        Self(format!("unreadable record: {error}"))
    }
}

fn ensure(holds: bool, broken: &str) -> Result<(), Corrupt> {
    if holds { Ok(()) } else { Err(Corrupt(broken.into())) }
}

/// No counter gets near this by counting, so adding to one that is below it cannot overflow.
const MAX_COUNTER: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counters {
    pub(super) clock_ms: u64,
    /// The last job sequence number or lease token given out.
    pub(super) position: u64,
    /// The highest sequence number among forgotten jobs.
    pub(super) forgotten_seq: u64,
    /// The last place given out in the rotation of groups.
    turn: u64,
}

sparse_serde!(Counters { clock_ms, position, forgotten_seq, turn });

#[derive(Default)]
pub(super) struct Database {
    /// `None` at feature level 1, which no event or item records.
    raised_level: Option<u32>,
    pub(super) counters: Counters,
    pub(super) jobs: Table<Job>,
    /// Never removed, because their counts run from their creation.
    pub(super) queues: Named<Queue>,
    /// Groups and sets last as long as one of their jobs is retained.
    pub(super) groups: Named<Group>,
    pub(super) sets: Named<Set>,
    pub(super) schedules: Named<ScheduleRow>,
    pub(super) quarantined: Named<()>,
    pub(super) signals: VecDeque<Signal>,
    pub(super) sizes: Hints<Size>,
    pub(super) affinities: Hints<CompactString>,
    pub(super) feed: Feed,
    /// An estimate of the memory that jobs and schedules take.
    pub(super) bytes: u64,
    /// Neighbouring jobs often differ only in id and payload, and then share their rules.
    last_rules: Option<Arc<JobSpec>>,
}

impl Database {
    #[inline]
    pub(super) fn level(&self) -> u32 {
        self.raised_level.unwrap_or(1)
    }

    fn raise_level(&mut self, level: u32) -> Result<(), Corrupt> {
        ensure(level > self.level(), "the feature level does not rise")?;
        ensure(level <= VERSION, "the feature level is that of a newer Headrace")?;
        self.raised_level = Some(level);
        Ok(())
    }

    pub(super) fn set_of(&self, job: &Job) -> Option<u32> {
        job.rules
            .as_ref()
            .filter(|rules| !rules.set.is_empty())
            .and_then(|r| self.sets.find(&r.set))
    }

    /// The job that an edge leads to, if it still waits for dependencies.
    pub(super) fn dependent(&self, edge: Edge) -> Option<&Job> {
        self.jobs.get(edge.child).filter(|child| {
            child.seq == edge.child_seq
                && !child.state.is_final()
                && child.progress().unmet_dependencies > 0
        })
    }
}

/// An estimate of the memory that a schedule takes.
pub(super) fn schedule_bytes(schedule: &headrace_wire::Schedule) -> u64 {
    schedule.jobs.0.iter().map(|job| definition_bytes(job.payload.len(), Some(job))).sum()
}
