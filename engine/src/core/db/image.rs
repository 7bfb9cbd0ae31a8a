//! Snapshots: a view of the database, its encoding, and loading it again.

use std::borrow::Cow;
use std::io;

use compact_str::CompactString;
use headrace_wire::{Size, State, codec};
use serde::{Deserialize, Serialize};

use super::hints::Hint;
use super::{
    Corrupt, Counters, Database, Feed, FeedEntry, Group, Job, MAX_COUNTER, Queue, ScheduleRow, Set,
    Signal, ensure, schedule_bytes,
};
use crate::core::collections::{CowVec, Row};

const CHUNK_BYTES: usize = 1 << 20;

/// One record of a snapshot. A variant's position is its tag on disk: add only at the end.
///
/// Queues, groups and jobs are named by number, so their vacant cells are written too.
#[derive(Serialize, Deserialize)]
pub(super) enum Item<'a> {
    Counters(Counters),
    Queue(Cow<'a, Option<Row<Queue>>>),
    Group(Cow<'a, Option<Row<Group>>>),
    Set(Cow<'a, Row<Set>>),
    Job(Cow<'a, Option<Job>>),
    Signal(Cow<'a, Signal>),
    Schedule(Cow<'a, Row<ScheduleRow>>),
    Quarantined(Cow<'a, str>),
    Size(Cow<'a, Row<Hint<Size>>>),
    Affinity(Cow<'a, Row<Hint<CompactString>>>),
    /// The cursor that the changes below follow.
    FeedAfter(u64),
    Change(Cow<'a, FeedEntry>),
    /// Comes first, so that a follower knows the format before it stores any chunk.
    Level(u32),
}

/// The database at one instant. It shares its memory with the live database, which copies a chunk
/// before changing it, so another thread can write it out at leisure.
pub(crate) struct Image {
    raised_level: Option<u32>,
    counters: Counters,
    queues: CowVec<Option<Row<Queue>>>,
    groups: CowVec<Option<Row<Group>>>,
    sets: CowVec<Option<Row<Set>>>,
    jobs: CowVec<Option<Job>>,
    signals: Vec<Signal>,
    schedules: CowVec<Option<Row<ScheduleRow>>>,
    quarantined: CowVec<Option<Row<()>>>,
    sizes: CowVec<Option<Row<Hint<Size>>>>,
    affinities: CowVec<Option<Row<Hint<CompactString>>>>,
    feed: Feed,
}

impl Image {
    /// Encodes the image as chunks that each hold whole records.
    pub(crate) fn write_chunks(
        &self,
        sink: &mut dyn FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        use Cow::Borrowed;
        let items = (self.raised_level.map(Item::Level).into_iter())
            .chain([Item::Counters(self.counters)])
            .chain(self.queues.iter().map(Borrowed).map(Item::Queue))
            .chain(self.groups.iter().map(Borrowed).map(Item::Group))
            .chain(self.sets.iter().flatten().map(Borrowed).map(Item::Set))
            .chain(self.jobs.iter().map(Borrowed).map(Item::Job))
            .chain(self.signals.iter().map(Borrowed).map(Item::Signal))
            .chain(self.schedules.iter().flatten().map(Borrowed).map(Item::Schedule))
            .chain(
                self.quarantined.iter().flatten().map(|row| Item::Quarantined(Borrowed(&row.name))),
            )
            .chain(self.sizes.iter().flatten().map(Borrowed).map(Item::Size))
            .chain(self.affinities.iter().flatten().map(Borrowed).map(Item::Affinity))
            .chain([Item::FeedAfter(self.feed.tail())])
            .chain(self.feed.since(0).map(|(_, entry)| Item::Change(Borrowed(entry))));
        let mut chunk = Vec::new();
        items.into_iter().try_for_each(|item| {
            if chunk.len() >= CHUNK_BYTES {
                sink(&chunk)?;
                chunk.clear();
            }
            codec::encode(&item, &mut chunk);
            io::Result::Ok(())
        })?;
        sink(&chunk)
    }
}

impl Database {
    pub(crate) fn image(&self) -> Image {
        Image {
            raised_level: self.raised_level,
            counters: self.counters,
            queues: self.queues.cells(),
            groups: self.groups.cells(),
            sets: self.sets.cells(),
            jobs: self.jobs.cells(),
            signals: self.signals.iter().cloned().collect(),
            schedules: self.schedules.cells(),
            quarantined: self.quarantined.cells(),
            sizes: self.sizes.cells(),
            affinities: self.affinities.cells(),
            feed: self.feed.clone(),
        }
    }

    pub(crate) fn load_chunk(&mut self, mut chunk: &[u8]) -> Result<(), Corrupt> {
        while !chunk.is_empty() {
            self.load(codec::decode_next(&mut chunk)?)?;
        }
        Ok(())
    }

    fn load(&mut self, item: Item<'_>) -> Result<(), Corrupt> {
        let distinct = |id: Option<u32>| ensure(id.is_some(), "a name stands twice");
        match item {
            Item::Level(level) => self.raise_level(level)?,
            Item::Counters(counters) => {
                let highest = counters.position.max(counters.turn).max(counters.clock_ms);
                ensure(highest < MAX_COUNTER, "a counter is out of range")?;
                self.counters = counters;
            }
            Item::Queue(cell) => distinct(self.queues.push_cell(cell.into_owned()))?,
            Item::Group(cell) => distinct(self.groups.push_cell(cell.into_owned()))?,
            Item::Set(row) => distinct(self.sets.push_cell(Some(row.into_owned())))?,
            Item::Job(cell) => {
                let mut cell = cell.into_owned();
                cell.as_mut().map_or(Ok(()), |job| self.count_loaded(job))?;
                self.jobs.push_cell(cell);
            }
            Item::Signal(signal) => {
                ensure(signal.next_edge().is_some(), "an ending has no dependent to tell")?;
                self.signals.push_back(signal.into_owned());
            }
            Item::Schedule(row) => {
                ensure(*row.name == row.value.schedule.name, "a schedule has two names")?;
                self.bytes += schedule_bytes(&row.value.schedule);
                distinct(self.schedules.push_cell(Some(row.into_owned())))?;
            }
            Item::Quarantined(worker) => _ = self.quarantined.intern(&worker),
            Item::Size(row) => distinct(self.sizes.load(row.into_owned()))?,
            Item::Affinity(row) => distinct(self.affinities.load(row.into_owned()))?,
            Item::FeedAfter(cursor) => {
                ensure(cursor < MAX_COUNTER, "a cursor is out of range")?;
                self.feed = Feed::after(cursor);
            }
            Item::Change(entry) => {
                ensure(self.queues.contains(entry.queue), "a change names an unknown queue")?;
                self.feed.push(entry.into_owned());
            }
        }
        Ok(())
    }

    fn count_loaded(&mut self, job: &mut Job) -> Result<(), Corrupt> {
        let known = self.queues.contains(job.queue) && self.groups.contains(job.group);
        ensure(known, "a job names an unknown queue or group")?;
        let leased = job.state != State::Running || job.live_run().is_some();
        ensure(leased, "a running job has no lease")?;
        ensure(job.seq <= self.counters.position, "a job's sequence number is out of range")?;
        self.retain(job);
        if !job.state.is_final() {
            self.queues[job.queue].counts.add(job.state, 1);
            self.groups[job.group].pending += u64::from(job.state == State::Pending);
            if let Some(set) = self.set_of(job) {
                self.sets[set].counts.add(job.state, 1);
            }
        }
        Ok(())
    }
}
