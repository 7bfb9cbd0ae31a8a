//! All durable state. Applying an [`Event`] is the only way that it changes, live and in replay.
//!
//! The state decides nothing and holds no scheduling index: those are built from it.

mod apply;
mod bodies;
mod event;
mod feed;
#[cfg(test)]
pub(crate) mod formats;
mod hints;
mod image;
mod job;
mod jobs;
mod marks;
mod progress;
mod rows;
mod runs;
mod starts;
mod stored;
mod templates;
mod transitions;

use std::collections::VecDeque;

use compact_str::CompactString;
use headrace_wire::frame::VERSION;
use headrace_wire::{Size, codec, sparse_serde};

pub(super) use event::{Event, Finish, Grant, NewJob};
#[cfg(test)]
pub(super) use feed::FEED_CAPACITY;
use feed::Feed;
pub(super) use feed::FeedEntry;
use hints::Hints;
pub(crate) use image::Image;
pub(super) use job::{Job, Slot};
pub(super) use jobs::{JOB_BYTES, Jobs};
pub(super) use marks::{Evidence, Marks};
pub(super) use progress::{Alias, Edge, Ending, Need, Progress, Run};
pub(super) use rows::{Group, Queue, ScheduleRow, Set, Signal, Sweep};
use starts::RecentStarts;
pub(super) use starts::{queue_of_rate_key, queue_rate_key};
pub(super) use stored::IdAndPayload;
pub(super) use templates::{TEMPLATE_BYTES, write_template_key};

use super::collections::Named;

/// About what a group or a set takes, with its name and its share of the indexes.
pub(super) const NAMED_ROW_BYTES: u64 = 224;

/// Stored data that passed its checksum and still makes no sense.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Corrupt(pub(super) String);

impl Corrupt {
    #[cold]
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}

impl From<codec::DecodeError> for Corrupt {
    fn from(error: codec::DecodeError) -> Self {
        Self(format!("unreadable record: {error}"))
    }
}

#[inline(always)]
fn ensure(holds: bool, broken: &str) -> Result<(), Corrupt> {
    if holds { Ok(()) } else { Err(Corrupt::new(broken)) }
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
    /// Every request that has taken effect at or past this position is in a [mark](Marks).
    marked_from: u64,
}

sparse_serde!(Counters { clock_ms, position, forgotten_seq, turn, marked_from });

#[derive(Default)]
pub(super) struct State {
    /// `None` at feature level 1, which no event or item records.
    raised_level: Option<u32>,
    pub(super) counters: Counters,
    pub(super) jobs: Jobs,
    /// A queue's counts run from its creation, so it stays until there are too many.
    pub(super) queues: Named<Queue>,
    pub(super) paused_queues: u64,
    /// Groups and sets last as long as one of their jobs is retained.
    pub(super) groups: Named<Group>,
    pub(super) sets: Named<Set>,
    pub(super) schedules: Named<ScheduleRow>,
    schedule_bytes: u64,
    pub(super) quarantined: Named<()>,
    pub(super) signals: VecDeque<Signal>,
    pub(super) sizes: Hints<Size>,
    pub(super) affinities: Hints<CompactString>,
    pub(super) feed: Feed,
    pub(super) marks: Marks,
    pub(super) starts: RecentStarts,
    /// Encoded events that the log has yet to take.
    pub(super) log: Vec<u8>,
}

impl State {
    /// Logs an event and applies it.
    #[inline(always)]
    pub(super) fn record(&mut self, event: Event<'_>) {
        codec::encode(&event, &mut self.log);
        self.apply(event).expect("an event is decided from the state that it applies to");
    }

    #[inline]
    pub(super) fn level(&self) -> u32 {
        self.raised_level.unwrap_or(1)
    }

    fn raise_level(&mut self, level: u32) -> Result<(), Corrupt> {
        ensure(level > self.level(), "the feature level does not rise")?;
        ensure(level <= VERSION, "the feature level is that of a newer Headrace")?;
        // Level 1 keeps no marks. A state without a time has had no event.
        if self.level() == 1 && self.counters.clock_ms > 0 {
            self.counters.marked_from = self.counters.position + 1;
        }
        self.raised_level = Some(level);
        Ok(())
    }

    #[inline(always)]
    pub(super) fn job(&self, slot: Slot) -> Job<'_> {
        self.jobs.job(slot)
    }

    #[inline(always)]
    pub(super) fn get(&self, slot: Slot) -> Option<Job<'_>> {
        self.jobs.get(slot)
    }

    #[inline]
    pub(super) fn queue_of(&self, job: Job<'_>) -> &str {
        self.queues.name(job.queue())
    }

    #[inline]
    pub(super) fn set_of(&self, job: Job<'_>) -> Option<u32> {
        self.sets.find(job.set()?)
    }

    /// The job that an edge leads to, if it still waits for dependencies.
    pub(super) fn dependent(&self, edge: Edge) -> Option<Job<'_>> {
        self.get(edge.child).filter(|child| {
            child.seq == edge.child_seq
                && !child.state.is_final()
                && child.progress().unmet_dependencies > 0
        })
    }

    /// Whether nothing in the state names the queue, and it holds no setting.
    pub(super) fn is_unused(&self, queue: u32) -> bool {
        let queue = &self.queues[queue];
        queue.templates == 0 && !queue.paused && queue.changed_at <= self.feed.tail()
    }

    /// An estimate of a snapshot's size, in which jobs share nothing.
    pub(super) fn stored_bytes(&self) -> u64 {
        self.jobs.stored_bytes()
            + self.schedule_bytes
            + self.marks.size_bytes()
            + self.starts.size_bytes()
    }

    /// An estimate of the memory that jobs and schedules take.
    pub(super) fn memory_bytes(&self) -> u64 {
        let named_rows = self.groups.len() + self.sets.len();
        self.jobs.memory_bytes()
            + self.schedule_bytes
            + self.starts.size_bytes()
            + named_rows as u64 * NAMED_ROW_BYTES
    }
}
