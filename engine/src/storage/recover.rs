//! Opening a data folder for writing, whatever ended its last use.

use super::header::Position;
use super::layout::Layout;
use super::name::Name;
use super::scan::{Record, Scan};
use super::segment::{self, SegmentPlan, SegmentSpace};
use super::space::Space;
use super::{Folder, Journal, Result, SyncMode, Writer, mark, snapshot};

/// Passes the snapshot and the log to `replay`, cuts a torn tail, and makes the rest durable.
/// An empty folder gets a new log with the id `fresh_id`. A damaged one is left as it is.
pub(crate) fn recover(
    folder: &Folder,
    mode: SyncMode,
    fresh_id: u64,
    mut replay: impl FnMut(Record<'_>) -> std::result::Result<(), String>,
) -> Result<(Journal, Writer)> {
    let mut space = Space::new(folder.capacity()?);
    let visit = &mut |record: Record<'_>, _| replay(record);
    let end = match Scan::read_snapshot(folder, visit)? {
        Some(mut scan) => {
            scan.read_log(folder, visit)?;
            make_durable(folder, &scan)?;
            space.recovered(scan.snapshot_bytes, scan.log_bytes);
            scan.end
        }
        None => {
            let (layout, size_bytes) = (Layout::Plain, space.first_segment_bytes());
            let plan =
                SegmentPlan { format: 1, folder_id: fresh_id, number: 1, layout, size_bytes };
            segment::prepare(folder, plan, SegmentSpace::Zeroed)?;
            Position::origin(fresh_id)
        }
    };
    if !folder.list()?.contains(&Name::Mark) {
        mark::publish(folder, &end)?;
    }
    space.measured(folder.capacity()?.free_bytes);
    let writer = Writer::open(folder.clone(), mode, end, &space)?;
    Ok((Journal::new(end, space), writer))
}

/// What was just replayed may only ever have been in the page cache.
fn make_durable(folder: &Folder, scan: &Scan) -> Result<()> {
    folder.remove_drafts()?;
    folder.sync_names()?;
    for (number, range) in &scan.unproven {
        // After a failed sync the kernel calls the pages clean, so they are written once more.
        let name = Name::Segment(*number);
        let bytes = folder.read(name)?[range.start as usize..range.end as usize].to_vec();
        let mut file = folder.open(name)?;
        file.write(range.start, &bytes)?;
        file.sync()?;
    }
    let last = scan.end.name();
    let mut file = folder.open(last)?;
    if scan.torn_bytes > 0 {
        let (path, offset, bytes) = (file.path().display(), scan.end.offset, scan.torn_bytes);
        tracing::warn!(%path, offset, bytes, "cutting a torn tail off the log");
        file.truncate(offset)?;
    }
    file.sync()?;
    folder.remove(|name| name > last || snapshot::is_replaced(name, &scan.start))
}
