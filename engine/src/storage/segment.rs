//! Making the files of the log.

use super::header::{self, Position};
use super::name::Name;
use super::{Folder, Result};

/// Small writes keep the page cache in small pages; a sync writes back every page that a batch
/// touches in full.
static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
/// Zeros written between syncs. The log's own sync queues behind them.
const SYNC_EVERY_BYTES: u64 = 1 << 20;

/// A segment to make.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SegmentPlan {
    pub format: u32,
    pub folder_id: u64,
    pub number: u64,
    pub size_bytes: u64,
}

/// Makes an empty segment. It is filled with zeros, so that syncing a batch changes no metadata.
pub(super) fn prepare(folder: &Folder, plan: SegmentPlan) -> Result<()> {
    let name = Name::Segment(plan.number);
    let identity = Position::of_segment(plan.format, plan.folder_id, plan.number);
    folder.publish(name, |file| {
        for offset in (0..plan.size_bytes).step_by(ZEROS.len()) {
            if offset > 0 && offset.is_multiple_of(SYNC_EVERY_BYTES) {
                file.sync()?;
            }
            file.write(
                offset,
                &ZEROS[..(plan.size_bytes - offset).min(ZEROS.len() as u64) as usize],
            )?;
        }
        file.write(0, &header::encode(name, &identity))
    })
}
