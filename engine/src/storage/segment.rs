//! Making the files of the log, and appending to one.

use super::blocks::BlockBuffer;
use super::folder::File;
use super::header::{self, Position};
use super::layout::Layout;
use super::name::Name;
use super::recycle::FreeFile;
use super::{Folder, Result, SyncMode};

static ZEROS: [u8; 4096] = [0; 4096];
/// Zeros written between syncs. The log's own sync queues behind them.
const SYNC_EVERY_BYTES: u64 = 1 << 20;

/// A segment to make.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SegmentPlan {
    pub format: u32,
    pub folder_id: u64,
    pub number: u64,
    pub layout: Layout,
    pub size_bytes: u64,
}

impl SegmentPlan {
    fn header(&self) -> Vec<u8> {
        header::encode_segment(self.format, self.folder_id, self.number, self.layout)
    }
}

/// Where a new segment's space comes from.
#[derive(Clone, Copy)]
pub(crate) enum SegmentSpace {
    /// Written once already, so that syncing a batch changes no metadata.
    Zeroed,
    /// Only reserved. It reads as zeros too, and each sync records how much has been written.
    Allocated,
    /// As good as zeroed, at no cost. The file has the plan's size.
    Recycled(FreeFile),
}

/// Makes an empty segment.
pub(super) fn prepare(folder: &Folder, plan: SegmentPlan, space: SegmentSpace) -> Result<()> {
    let free = if let SegmentSpace::Recycled(file) = space { Some(file.name) } else { None };
    folder.publish_over(free, Name::Segment(plan.number), |file, is_recycled| {
        let has_space = is_recycled
            || (!matches!(space, SegmentSpace::Zeroed) && file.allocate(plan.size_bytes)?);
        file.bypass_cache();
        let mut buffer = BlockBuffer::new(file);
        buffer.put(file, &plan.header())?;
        while !has_space && buffer.end() < plan.size_bytes {
            if buffer.end().is_multiple_of(SYNC_EVERY_BYTES) {
                file.sync()?;
            }
            let end = (buffer.end() + 1).next_multiple_of(ZEROS.len() as u64).min(plan.size_bytes);
            buffer.put(file, &ZEROS[..(end - buffer.end()) as usize])?;
        }
        buffer.flush(file)
    })
}

/// The segment that the log is being written to.
pub(super) struct OpenSegment {
    file: File,
    buffer: BlockBuffer,
    number: u64,
    pub layout: Layout,
    /// The part that was made ahead of need. The segment grows past it while no spare is ready.
    pub size_bytes: u64,
}

fn open_file(folder: &Folder, mode: SyncMode, number: u64) -> Result<File> {
    let mut file = folder.open(Name::Segment(number))?;
    // The other modes exist so that a reply need not wait for the disk.
    if mode == SyncMode::Always {
        file.bypass_cache();
    }
    Ok(file)
}

impl OpenSegment {
    /// Goes on at `end`, which the file reaches.
    pub(super) fn resume(folder: &Folder, mode: SyncMode, end: &Position) -> Result<Self> {
        let (file, bytes) = (open_file(folder, mode, end.segment)?, folder.read(end.name())?);
        let mut buffer = BlockBuffer::new(&file);
        let before = bytes.get(..end.offset as usize);
        buffer.resume_after(before.ok_or_else(|| folder.damaged_at(end, "the file is cut short"))?);
        let (layout, size_bytes) = (header::layout(&bytes), bytes.len() as u64);
        Ok(Self { file, buffer, number: end.segment, layout, size_bytes })
    }

    /// Starts a segment that has been prepared.
    pub(super) fn begin(folder: &Folder, mode: SyncMode, plan: SegmentPlan) -> Result<Self> {
        let SegmentPlan { number, layout, size_bytes, .. } = plan;
        let file = open_file(folder, mode, number)?;
        let mut buffer = BlockBuffer::new(&file);
        buffer.resume_after(&plan.header());
        Ok(Self { file, buffer, number, layout, size_bytes })
    }

    pub(super) fn end(&self) -> u64 {
        self.buffer.end()
    }

    pub(super) fn has_room_for(&self, len: usize) -> bool {
        self.layout.end_of(self.end() as usize, len) as u64 <= self.size_bytes
    }

    pub(super) fn put(&mut self, bytes: &[u8]) -> Result<()> {
        let at = (self.number, self.end() as usize);
        self.layout.store(at, bytes, |piece| self.buffer.put(&mut self.file, piece))
    }

    pub(super) fn write(&mut self) -> Result<()> {
        self.buffer.flush(&mut self.file)
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        self.write()?;
        self.file.sync()
    }
}
