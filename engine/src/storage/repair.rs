//! Ending a damaged log at its last sound batch.

use std::fs;
use std::path::PathBuf;

use super::batch::Tail;
use super::folder::failed;
use super::header::{self, Position};
use super::layout::Layout;
use super::name::Name;
use super::scan::{Scan, Visit};
use super::segment::{self, SegmentPlan, SegmentSpace};
use super::{Folder, OsDisk, Result, StorageError, identity, mark};

/// What is wrong with a log, and what ending it there costs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repair {
    /// The damaged file.
    pub file: PathBuf,
    /// Where the damage starts.
    pub offset: u64,
    /// What is wrong there.
    pub cause: String,
    /// The index of the last batch that stays.
    pub last_batch: u64,
    /// Batches known to follow it, which go. There may have been more.
    pub dropped_batches: u64,
    /// Bytes of log that go.
    pub dropped_bytes: u64,
    /// The folder for copies of the files that change.
    pub originals: PathBuf,
}

/// Finds the first damage in the log and, with `apply`, cuts the log there.
pub(crate) fn repair(folder: &Folder, apply: bool, visit: Visit<'_>) -> Result<Option<Repair>> {
    let mut scan = Scan::read_existing(folder, visit).map_err(|error| match error {
        StorageError::Damaged { path, offset, cause } => {
            StorageError::Unrepairable { path, offset, cause }
        }
        other => other,
    })?;
    let (file, offset, cause) = match scan.read_log(folder, visit) {
        Err(StorageError::Damaged { path, offset, cause }) => (path, offset, cause),
        other => return other.map(|()| None),
    };
    let (highest_index, dropped_bytes) = survey_loss(folder, &scan)?;
    let numbered = |number| folder.path().join(format!("before-repair-{number}"));
    let originals = numbered((1..).find(|number| !numbered(*number).exists()).unwrap_or(0));
    if apply {
        OsDisk::make(&originals)?;
        let changes = |name: &&Name| **name == Name::Mark || **name >= scan.end.name();
        for &name in scan.names.iter().filter(changes) {
            let copy = originals.join(name.to_string());
            let copied = fs::copy(folder.path_of(name), &copy);
            copied
                .and_then(|_| fs::File::open(&copy)?.sync_all())
                .map_err(failed("write", &copy))?;
        }
        OsDisk::lock(&originals, Default::default())?.sync_names()?;
        identity::forget(folder)?;
        cut(folder, &scan.end)?;
    }
    let (last_batch, dropped_batches) = (scan.end.index, highest_index - scan.end.index);
    Ok(Some(Repair { file, offset, cause, last_batch, dropped_batches, dropped_bytes, originals }))
}

/// The highest index of which there is a trace, and the bytes after the end of the scan.
fn survey_loss(folder: &Folder, scan: &Scan) -> Result<(u64, u64)> {
    let mut highest_index = scan.end.index.max(mark::read(folder).map_or(0, |mark| mark.index));
    let mut dropped_bytes = 0;
    let last = scan.names.contains(&scan.end.name()).then_some(scan.end);
    for at in last.into_iter().chain(scan.later_segments()) {
        let bytes = folder.read(at.name())?;
        let tail = Tail::new(&bytes, &at);
        dropped_bytes += tail.len();
        highest_index = tail.heads().fold(highest_index, |a, b| a.max(b.index));
    }
    Ok((highest_index, dropped_bytes))
}

/// Makes `end` the end of the log. The mark moves last, so a cut that is interrupted still shows
/// as damage.
pub(super) fn cut(folder: &Folder, end: &Position) -> Result<()> {
    let name = end.name();
    folder.remove(|other| other > name)?;
    folder.sync_names()?;
    let holds_the_end = folder.list()?.contains(&name) && {
        let bytes = folder.read(name)?;
        let head = header::decode(folder, name, &bytes);
        head.is_ok_and(|head| head.folder_id == end.folder_id) && bytes.len() as u64 >= end.offset
    };
    if holds_the_end {
        let mut file = folder.open(name)?;
        file.truncate(end.offset)?;
        file.sync()?;
    } else {
        // No batch was read from it, so all that it needs is to reach `end`.
        let Position { format, folder_id, segment: number, offset: size_bytes, .. } = *end;
        let plan = SegmentPlan { format, folder_id, number, layout: Layout::Plain, size_bytes };
        segment::prepare(folder, plan, SegmentSpace::Zeroed)?;
    }
    mark::publish(folder, end)
}
