//! Snapshots: a view of the state, its encoding, and loading it again.

use std::borrow::Cow;
use std::io;

use compact_str::CompactString;
use headrace_wire::{Size, State as JobState, codec};
use serde::{Deserialize, Serialize};

use super::hints::Hint;
use super::jobs::JobTables;
use super::marks::Mark;
use super::starts::Starts;
use super::stored::Job;
use super::{
    Corrupt, Counters, Feed, FeedEntry, Group, MAX_COUNTER, Queue, ScheduleRow, Set, Signal, State,
    ensure, job,
};
use crate::core::collections::{Row, Table};

const CHUNK_BYTES: usize = 1 << 20;

/// One record of a snapshot. A variant's position is its tag on disk: add only at the end.
///
/// Queues, groups and jobs are named by number, so their vacant cells are written too.
#[derive(Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "each lives only while it is written or read")]
pub(super) enum Item<'a> {
    Counters(Counters),
    Queue(Option<Cow<'a, Row<Queue>>>),
    Group(Option<Cow<'a, Row<Group>>>),
    Set(Cow<'a, Row<Set>>),
    Job(#[serde(borrow)] Option<Job<'a>>),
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
    Mark(Cow<'a, Mark>),
    Starts(Cow<'a, Row<Starts>>),
}

/// The state at one instant. It shares its memory with the live state, which copies a chunk
/// before changing it, so another thread can write it out at leisure.
pub(crate) struct Image {
    raised_level: Option<u32>,
    counters: Counters,
    queues: Table<Row<Queue>>,
    groups: Table<Row<Group>>,
    sets: Table<Row<Set>>,
    jobs: JobTables,
    signals: Vec<Signal>,
    schedules: Table<Row<ScheduleRow>>,
    quarantined: Table<Row<()>>,
    sizes: Table<Row<Hint<Size>>>,
    affinities: Table<Row<Hint<CompactString>>>,
    feed: Feed,
    marks: Table<Mark>,
    starts: Table<Row<Starts>>,
}

impl Image {
    /// Encodes the image as chunks that each hold whole records.
    pub(crate) fn write_chunks(
        &self,
        sink: &mut dyn FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        fn rows<T: Clone>(table: &Table<T>) -> impl Iterator<Item = Cow<'_, T>> {
            table.iter().map(|(_, row)| Cow::Borrowed(row))
        }
        fn cells<T: Clone>(table: &Table<T>) -> impl Iterator<Item = Option<Cow<'_, T>>> {
            (0..table.used_end()).map(|id| table.get(id).map(Cow::Borrowed))
        }
        let (mut chunk, mut scratch) = (Vec::new(), Vec::new());
        let mut write = |item: Item<'_>| {
            if chunk.len() >= CHUNK_BYTES {
                sink(&chunk)?;
                chunk.clear();
            }
            codec::encode(&item, &mut chunk);
            io::Result::Ok(())
        };
        (self.raised_level.map(Item::Level).into_iter())
            .chain([Item::Counters(self.counters)])
            .chain(cells(&self.queues).map(Item::Queue))
            .chain(cells(&self.groups).map(Item::Group))
            .chain(rows(&self.sets).map(Item::Set))
            .try_for_each(&mut write)?;
        // At level 1 the leader may be of a release that takes any slot it has ever used.
        let slots = &self.jobs.rows;
        for slot in 0..if self.raised_level.is_some() { slots.used_end() } else { slots.end() } {
            write(Item::Job(self.jobs.get(slot).map(|job| Job::of(job, &mut scratch))))?;
        }
        (self.signals.iter().map(Cow::Borrowed).map(Item::Signal))
            .chain(rows(&self.schedules).map(Item::Schedule))
            .chain(self.quarantined.iter().map(|(_, row)| Item::Quarantined((*row.name).into())))
            .chain(rows(&self.sizes).map(Item::Size))
            .chain(rows(&self.affinities).map(Item::Affinity))
            .chain([Item::FeedAfter(self.feed.tail())])
            .chain(self.feed.since(0).map(|(_, entry)| Item::Change(Cow::Borrowed(entry))))
            .chain(rows(&self.marks).map(Item::Mark))
            .chain(rows(&self.starts).map(Item::Starts))
            .try_for_each(write)?;
        sink(&chunk)
    }
}

impl State {
    pub(crate) fn image(&self) -> Image {
        Image {
            raised_level: self.raised_level,
            counters: self.counters,
            queues: self.queues.table().clone(),
            groups: self.groups.table().clone(),
            sets: self.sets.table().clone(),
            jobs: self.jobs.tables.clone(),
            signals: self.signals.iter().cloned().collect(),
            schedules: self.schedules.table().clone(),
            quarantined: self.quarantined.table().clone(),
            sizes: self.sizes.table().clone(),
            affinities: self.affinities.table().clone(),
            feed: self.feed.clone(),
            marks: self.marks.table.clone(),
            starts: self.starts.table().clone(),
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
            Item::Queue(cell) => {
                self.paused_queues += u64::from(cell.as_ref().is_some_and(|row| row.value.paused));
                distinct(self.queues.push_cell(cell.map(Cow::into_owned)))?;
            }
            Item::Group(cell) => distinct(self.groups.push_cell(cell.map(Cow::into_owned)))?,
            Item::Set(row) => distinct(self.sets.push_cell(Some(row.into_owned())))?,
            Item::Job(None) => self.jobs.tables.rows.push_cell(None),
            Item::Job(Some(job)) => self.load_job(job)?,
            Item::Signal(signal) => {
                ensure(signal.next_edge().is_some(), "an ending has no dependent to tell")?;
                self.signals.push_back(signal.into_owned());
            }
            Item::Schedule(row) => {
                ensure(*row.name == row.value.schedule.name, "a schedule has two names")?;
                self.schedule_bytes += ScheduleRow::size_bytes(&row.value.schedule);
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
                self.queues[entry.queue].changed_at = self.feed.head() + 1;
                self.feed.push(entry.into_owned());
            }
            Item::Starts(row) => distinct(self.starts.load(row.into_owned()))?,
            Item::Mark(mark) => self.marks.load(mark.into_owned(), self.counters.position)?,
        }
        Ok(())
    }

    fn load_job(&mut self, job: Job<'_>) -> Result<(), Corrupt> {
        let Job { body, seq, created_ms, state, queue, group, priority, .. } = job;
        let known = self.queues.contains(queue) && self.groups.contains(group);
        ensure(known, "a job names an unknown queue or group")?;
        let has_run = job.progress.as_ref().is_some_and(|progress| !progress.runs.is_empty());
        ensure(state != JobState::Running || has_run, "a running job has no lease")?;
        ensure(seq <= self.counters.position, "a job's sequence number is out of range")?;
        let (slot, row) = (self.jobs.end(), job::Row::new(seq, created_ms, state, group, priority));
        self.jobs.put(slot, row, body, (queue, job.routed, job.attempts), &job.rules)?;
        if let Some(stored) = job.progress {
            self.jobs.edit(slot, |_, progress| *progress = stored.into_owned());
        }
        self.retain(slot);
        if !state.is_final() {
            self.queues[queue].counts.add(state, 1);
            self.groups[group].pending += u64::from(state == JobState::Pending);
            if let Some(set) = self.set_of(self.job(slot)) {
                self.sets[set].counts.add(state, 1);
            }
        }
        Ok(())
    }
}
