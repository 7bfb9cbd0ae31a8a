//! The one writer of the log.

use super::batch::{self, Batch, OVERHEAD_BYTES};
use super::folder::File;
use super::header::{self, HEADER_BYTES, Position};
use super::name::Name;
use super::segment::SegmentPlan;
use super::space::Space;
use super::{DiskTask, Folder, Result, StorageError, SyncMode, mark, snapshot};

/// A write buffer that grew past this is freed.
const KEPT_BUFFER_BYTES: usize = 4 << 20;

/// What the loop asks of the writer.
pub(crate) enum WriteOp {
    Append(Batch),
    /// Later batches need this format.
    RaiseFormat(u32),
    /// Snapshot this state, which is that after every batch so far.
    Snapshot(snapshot::Source),
    /// The outcome of [`DiskTask::Prepare`].
    Spare(Option<SegmentPlan>),
    /// Time has passed: sync if the mode says so, move the mark, and measure the free space.
    Settle,
}

/// What the writer or a disk task tells the loop.
pub(crate) enum DiskReport {
    /// So many operations are done, and replies that depend on batches up to `index` may leave.
    Done {
        ops: usize,
        index: u64,
    },
    /// The answer to [`WriteOp::Settle`].
    Settled {
        free_bytes: Option<u64>,
    },
    Prepared(Option<SegmentPlan>),
    Snapshotted {
        saved: bool,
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
    segment: File,
    /// The zero-filled part. The segment grows past it while no spare is ready.
    segment_bytes: u64,
    first_segment_bytes: u64,
    max_segment_bytes: u64,
    spare: Spare,
    /// Encoded batches that end at `end` and are not yet written.
    buffer: Vec<u8>,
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
        let name = end.name();
        Ok(Self {
            mode,
            segment: folder.open(name)?,
            segment_bytes: folder.read(name)?.len() as u64,
            first_segment_bytes: space.first_segment_bytes(),
            max_segment_bytes: space.max_segment_bytes(),
            spare: Spare::Absent,
            buffer: Vec::new(),
            end,
            synced: end,
            mark: folder.open(Name::Mark)?,
            marked: None,
            folder,
        })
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
        let (mut count, mut settle) = (0, false);
        for op in ops {
            count += 1;
            match op {
                WriteOp::Append(batch) => self.append(&batch)?,
                WriteOp::RaiseFormat(format) => self.raise_format(format)?,
                WriteOp::Snapshot(source) => {
                    // Recovery reads on from the snapshot's position, so the log must reach it.
                    self.sync()?;
                    start(DiskTask::Snapshot(self.end, source));
                }
                WriteOp::Spare(plan) => self.spare = plan.map_or(Spare::Failed, Spare::Ready),
                WriteOp::Settle => settle = true,
            }
        }
        if self.mode == SyncMode::Always { self.sync() } else { self.write() }?;
        if settle {
            report(self.settle()?);
        }
        report(DiskReport::Done { ops: count, index: self.end.index });
        if matches!(self.spare, Spare::Absent) && self.end.offset > self.segment_bytes / 2 {
            self.spare = Spare::Preparing;
            start(DiskTask::Prepare(self.plan_spare()));
        }
        Ok(self)
    }

    /// Syncs the log and the mark, so that any later damage is known for what it is.
    pub(crate) fn close(mut self: Box<Self>) -> Result<()> {
        self.sync()?;
        mark::update(&mut self.mark, &self.synced)?;
        self.mark.sync()
    }

    pub(super) fn folder_id(&self) -> u64 {
        self.end.folder_id
    }

    /// The error for a log whose batches are each sound but add up to no valid state.
    pub(crate) fn damaged_at_end(&self, cause: impl ToString) -> StorageError {
        self.folder.damaged_at(&self.end, cause)
    }

    fn append(&mut self, batch: &Batch) -> Result<()> {
        let with_seal = (batch.events.len() + 2 * OVERHEAD_BYTES) as u64;
        if let Spare::Ready(plan) = self.spare
            && self.end.offset + with_seal > self.segment_bytes
            && self.end.offset > HEADER_BYTES as u64
        {
            self.roll(plan)?;
        }
        batch::encode(Some(batch), &mut self.end, self.synced.offset, &mut self.buffer);
        Ok(())
    }

    /// An older release reads a segment's header before its batches, so it stops with the right
    /// error. The header lies within one sector, and so changes wholly or not at all.
    fn raise_format(&mut self, format: u32) -> Result<()> {
        let head = Position::of_segment(format, self.end.folder_id, self.end.segment);
        self.segment.write(0, &header::encode(head.name(), &head))?;
        self.segment.sync()?;
        self.end.format = format;
        Ok(())
    }

    /// The seal says that a next segment exists, so that its loss is noticed. Syncing it first
    /// leaves only the last segment open to tearing.
    fn roll(&mut self, plan: SegmentPlan) -> Result<()> {
        let next = self.folder.open(Name::Segment(plan.number))?;
        batch::encode(None, &mut self.end, self.synced.offset, &mut self.buffer);
        self.sync()?;
        self.segment = next;
        self.segment_bytes = plan.size_bytes;
        self.spare = Spare::Absent;
        self.end = self.end.next_segment();
        self.synced = self.end;
        Ok(())
    }

    fn plan_spare(&self) -> SegmentPlan {
        let doubled = 2 * self.segment_bytes.max(self.end.offset);
        SegmentPlan {
            format: self.end.format,
            folder_id: self.end.folder_id,
            number: self.end.segment + 1,
            size_bytes: doubled.clamp(self.first_segment_bytes, self.max_segment_bytes),
        }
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

    fn write(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.segment.write(self.end.offset - self.buffer.len() as u64, &self.buffer)?;
            self.buffer.clear();
            self.buffer.shrink_to(KEPT_BUFFER_BYTES);
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        self.write()?;
        if self.synced != self.end {
            self.segment.sync()?;
            self.synced = self.end;
        }
        Ok(())
    }
}
