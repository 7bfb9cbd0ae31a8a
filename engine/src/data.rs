//! Operations on a data folder: check it, read it, copy it and repair it.
//!
//! All but [`exists`] and [`backup`] need the engine to be stopped, and fail with [`StorageError::Locked`]
//! otherwise.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use crate::StorageError;
use crate::cluster::{Stored, describe};
use crate::core::Now;
use crate::policy::Policy;
use crate::storage::{self, Folder, OsDisk, Record};
pub use crate::storage::{Repair, Summary};

/// One batch of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Batch {
    /// The segment that holds it.
    pub file: PathBuf,
    /// Where it starts in that file.
    pub offset: u64,
    /// Its place in the log, from 1.
    pub index: u64,
    /// A line for each event, for people to read; the wording may change. Payloads are left out.
    pub events: Vec<String>,
}

fn lock(data: &Path) -> Result<Folder, StorageError> {
    OsDisk::lock(data, Default::default())
}

/// Whether `data` is a folder that can be listed, and has a file of an engine in it.
pub fn exists(data: &Path) -> bool {
    storage::has_files(data)
}

/// Reads all that a start would read and rebuilds the state from it, changing nothing.
///
/// # Errors
/// What would stop an engine from starting on `data`.
pub fn verify(data: &Path) -> Result<Summary, StorageError> {
    let (folder, mut stored) = (lock(data)?, Stored::new(Policy::default(), 0));
    let scan = storage::scan(&folder, &mut |record, _| stored.replay(record))?;
    let last_entry = stored.last_entry();
    let core = stored.into_db().and_then(|db| db.finish(Now::default()));
    core.map_err(|corrupt| folder.damaged_at(&scan.end, corrupt))?;
    Ok(Summary { last_entry, ..scan.summary() })
}

/// Gives `visit` each batch that the snapshot has not replaced, in order, until it breaks.
///
/// # Errors
/// Damage, once the batches before it have been visited.
pub fn dump(
    data: &Path,
    mut visit: impl FnMut(Batch) -> ControlFlow<()>,
) -> Result<(), StorageError> {
    let (folder, mut stopped) = (lock(data)?, false);
    let scanned = storage::scan(&folder, &mut |record, place| {
        if let Record::Events(events) = record {
            let events = describe(events).map_err(|corrupt| corrupt.to_string())?;
            let (file, offset, index) = (folder.path_of(place.name), place.offset, place.index);
            stopped = visit(Batch { file, offset, index, events }).is_break();
        }
        if stopped { Err(String::new()) } else { Ok(()) }
    });
    if stopped { Ok(()) } else { scanned.map(drop) }
}

/// Says what [`repair`] would drop, changing nothing. `None` if there is no damage.
///
/// # Errors
/// If the folder cannot be read, or its snapshot is damaged.
pub fn plan_repair(data: &Path) -> Result<Option<Repair>, StorageError> {
    repair_if(data, false)
}

/// Ends the log before its first damage, so that an engine starts with the state as it was then.
/// Every file that this changes is first copied to [`Repair::originals`].
///
/// # Errors
/// As [`plan_repair`], or if the folder cannot be written.
pub fn repair(data: &Path) -> Result<Option<Repair>, StorageError> {
    repair_if(data, true)
}

fn repair_if(data: &Path, apply: bool) -> Result<Option<Repair>, StorageError> {
    let mut stored = Stored::new(Policy::default(), 0);
    storage::repair(&lock(data)?, apply, &mut |record, _| stored.replay(record))
}

/// Copies `data`, on which an engine may be running, to the folder `to`, and checks the copy. It
/// is itself a data folder, and holds every change acknowledged before the call or, of a cluster's
/// member, all that the member had written.
///
/// # Errors
/// If `data` is damaged, `to` holds an engine's data already, or the copy cannot be written.
pub fn backup(data: &Path, to: &Path) -> Result<Summary, StorageError> {
    storage::copy(data, to)
}

/// Makes `data` a checked copy of the backup `from`.
///
/// # Errors
/// As [`backup`]: a restore never overwrites data.
pub fn restore(from: &Path, data: &Path) -> Result<Summary, StorageError> {
    storage::copy(from, data)
}
