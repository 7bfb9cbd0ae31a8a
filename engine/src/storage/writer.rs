//! The one writer of the log.

use super::batch::{self, Batch, OVERHEAD_BYTES};
use super::folder::File;
use super::header::{self, HEADER_BYTES, Position};
use super::layout::{Layout, STAMPED_FORMAT};
use super::name::Name;
use super::recycle::{FreeFile, FreeFiles, FreeLimits, Recyclable};
use super::segment::{OpenSegment, SegmentPlan, SegmentSpace};
use super::space::Space;
use super::{DiskTask, Folder, Result, StorageError, SyncMode, mark, snapshot};

/// With more than this in the average sync, writing zeros first costs more than it saves.
const ZEROED_SYNC_BYTES: u64 = 32 << 10;

/// What the loop asks of the writer.
pub(crate) enum WriteOp {
    Append(Batch),
    /// Later batches need this format.
    RaiseFormat(u32),
    /// Snapshot this state, which is that after every batch so far.
    Snapshot(snapshot::Source),
    /// The outcome of [`DiskTask::Prepare`].
    Spare(Option<SegmentPlan>),
    /// Files that a snapshot has replaced.
    Free(Vec<FreeFile>),
    /// The outcome of [`DiskTask::Discard`].
    Discarded {
        left: Vec<FreeFile>,
    },
    /// Time has passed: sync if the mode says so, move the mark, measure the free space, and remove
    /// the free files beyond these limits.
    Settle(FreeLimits),
}

/// What the writer or a disk task tells the loop.
pub(crate) enum DiskReport {
    /// So many operations are done, and replies that depend on batches up to `index` may leave.
    Done {
        ops: usize,
        index: u64,
        /// Of the batches, to be filled again.
        buffers: Vec<Vec<u8>>,
    },
    /// The answer to [`WriteOp::Settle`].
    Settled {
        free_bytes: Option<u64>,
    },
    Prepared(Option<SegmentPlan>),
    Snapshotted {
        saved: bool,
        free: Vec<FreeFile>,
    },
    Discarded {
        left: Vec<FreeFile>,
    },
}

/// The next segment.
enum Spare {
    Absent,
    Preparing,
    Ready(SegmentPlan),
    /// Not asked for again until the next [`WriteOp::Settle`].
    Failed,
}

pub(crate) struct Writer {
    folder: Folder,
    mode: SyncMode,
    segment: OpenSegment,
    /// The offset at which the segment was opened, and its syncs since.
    opened_at: u64,
    syncs: u64,
    first_segment_bytes: u64,
    max_segment_bytes: u64,
    spare: Spare,
    free: FreeFiles,
    is_discarding: bool,
    /// `None` until a segment has stamps.
    recyclable: Option<Recyclable>,
    end: Position,
    synced: Position,
    mark: File,
    marked: Option<Position>,
}

impl Writer {
    /// Continues a log that is synced up to its `end`.
    pub(super) fn open(
        folder: Folder,
        mode: SyncMode,
        end: Position,
        space: &Space,
    ) -> Result<Self> {
        let mut writer = Self {
            mode,
            segment: OpenSegment::resume(&folder, mode, &end)?,
            syncs: 0,
            opened_at: 0,
            first_segment_bytes: space.first_segment_bytes(),
            max_segment_bytes: space.max_segment_bytes(),
            spare: Spare::Absent,
            free: FreeFiles::default(),
            is_discarding: false,
            recyclable: None,
            end,
            synced: end,
            mark: folder.open(Name::Mark)?,
            marked: None,
            folder,
        };
        writer.note_segment();
        Ok(writer)
    }

    /// Carries out `ops` with one write and one sync: the group commit.
    ///
    /// A failure takes the writer with it. The kernel may have dropped the unsynced pages, so a
    /// second try could succeed with the data gone.
    pub(crate) fn run(
        mut self: Box<Self>,
        ops: impl Iterator<Item = WriteOp>,
        mut start: impl FnMut(DiskTask),
        mut report: impl FnMut(DiskReport),
    ) -> Result<Box<Self>> {
        let (mut count, mut settle, mut buffers) = (0, None, Vec::new());
        for op in ops {
            count += 1;
            match op {
                WriteOp::Append(batch) => {
                    self.append(&batch)?;
                    buffers.push(batch.events);
                }
                WriteOp::RaiseFormat(format) => self.raise_format(format)?,
                WriteOp::Snapshot(source) => {
                    // Recovery reads on from the snapshot's position, so the log must reach it.
                    self.sync()?;
                    let (over, recyclable) = (self.free.take_snapshot(), self.recyclable);
                    start(DiskTask::Snapshot { at: self.end, source, over, recyclable });
                }
                WriteOp::Spare(plan) => self.spare = plan.map_or(Spare::Failed, Spare::Ready),
                WriteOp::Free(files) => self.free.extend(files),
                WriteOp::Discarded { left } => {
                    self.free.extend(left);
                    self.is_discarding = false;
                }
                WriteOp::Settle(limits) => settle = Some(limits),
            }
        }
        if self.mode == SyncMode::Always { self.sync() } else { self.segment.write() }?;
        if settle.is_some() {
            report(self.settle()?);
        }
        report(DiskReport::Done { ops: count, index: self.end.index, buffers });
        if matches!(self.spare, Spare::Absent) && self.end.offset > self.segment.size_bytes / 2 {
            self.spare = Spare::Preparing;
            start(self.plan_spare());
        }
        if let Some(limits) = settle.filter(|_| !self.is_discarding) {
            let excess = self.free.take_excess(limits);
            if !excess.is_empty() {
                self.is_discarding = true;
                start(DiskTask::Discard(excess));
            }
        }
        Ok(self)
    }

    /// Syncs the log and the mark, so that any later damage is known for what it is. Removes the
    /// free files, so no disk task may be under way.
    pub(crate) fn close(mut self: Box<Self>) -> Result<()> {
        self.sync()?;
        mark::update(&mut self.mark, &self.synced)?;
        self.mark.sync()?;
        // If this fails, the next start removes them.
        let _ = self.folder.remove_drafts();
        Ok(())
    }

    pub(super) fn folder_id(&self) -> u64 {
        self.end.folder_id
    }

    /// The error for a log whose batches are each sound but add up to no valid state.
    pub(crate) fn damaged_at_end(&self, cause: impl ToString) -> StorageError {
        self.folder.damaged_at(&self.end, cause)
    }

    fn append(&mut self, batch: &Batch) -> Result<()> {
        if let Spare::Ready(plan) = self.spare
            && !self.segment.has_room_for(batch.events.len() + 2 * OVERHEAD_BYTES)
            && self.end.offset > HEADER_BYTES as u64
        {
            self.roll(plan)?;
        }
        batch::encode(Some(batch), &mut self.end, self.synced.offset, &mut self.segment)
    }

    /// An older release reads a segment's header before its batches, so it stops with the right
    /// error. The header lies within one sector, and so changes wholly or not at all.
    fn raise_format(&mut self, format: u32) -> Result<()> {
        self.sync()?;
        let Position { folder_id, segment: number, .. } = self.end;
        let mut file = self.folder.open(self.end.name())?;
        file.write(0, &header::encode_segment(format, folder_id, number, self.segment.layout))?;
        file.sync()?;
        self.end.format = format;
        // The next write might otherwise bring the old header back.
        self.segment = OpenSegment::resume(&self.folder, self.mode, &self.end)?;
        Ok(())
    }

    /// The seal says that a next segment exists, so that its loss is noticed. Syncing it first
    /// leaves only the last segment open to tearing.
    fn roll(&mut self, plan: SegmentPlan) -> Result<()> {
        let next = OpenSegment::begin(&self.folder, self.mode, plan)?;
        batch::encode(None, &mut self.end, self.synced.offset, &mut self.segment)?;
        self.sync()?;
        self.segment = next;
        self.spare = Spare::Absent;
        self.end = self.end.next_segment();
        self.synced = self.end;
        self.note_segment();
        Ok(())
    }

    /// Call it when another segment has been opened.
    fn note_segment(&mut self) {
        (self.syncs, self.opened_at) = (0, self.end.offset);
        if self.segment.layout == Layout::Stamped {
            let (first_segment, max_segment_bytes) = (self.end.segment, self.max_segment_bytes);
            self.recyclable.get_or_insert(Recyclable { first_segment, max_segment_bytes });
        }
    }

    fn plan_spare(&mut self) -> DiskTask {
        let doubled = 2 * self.segment.size_bytes.max(self.end.offset);
        let size_bytes = doubled.clamp(self.first_segment_bytes, self.max_segment_bytes);
        let syncs_are_small = self.end.offset - self.opened_at <= self.syncs * ZEROED_SYNC_BYTES;
        let (space, size_bytes) = match self.free.take_segment() {
            Some(file) => (SegmentSpace::Recycled(file), file.size_bytes),
            None if syncs_are_small && self.mode == SyncMode::Always => {
                (SegmentSpace::Zeroed, size_bytes)
            }
            None => (SegmentSpace::Allocated, size_bytes),
        };
        let Position { format, folder_id, segment, .. } = self.end;
        let layout = if format >= STAMPED_FORMAT { Layout::Stamped } else { Layout::Plain };
        let plan = SegmentPlan { format, folder_id, number: segment + 1, layout, size_bytes };
        DiskTask::Prepare(plan, space)
    }

    fn settle(&mut self) -> Result<DiskReport> {
        if self.mode == SyncMode::Interval {
            self.sync()?;
        }
        if self.marked != Some(self.synced) {
            mark::update(&mut self.mark, &self.synced)?;
            self.marked = Some(self.synced);
        }
        if matches!(self.spare, Spare::Failed) {
            self.spare = Spare::Absent;
        }
        let free_bytes = self.folder.capacity().ok().map(|capacity| capacity.free_bytes);
        Ok(DiskReport::Settled { free_bytes })
    }

    fn sync(&mut self) -> Result<()> {
        if self.synced != self.end {
            self.segment.sync()?;
            self.synced = self.end;
            self.syncs += 1;
        }
        Ok(())
    }
}
