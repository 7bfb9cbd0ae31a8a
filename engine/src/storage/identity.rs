//! The file that says who this folder is in a cluster.
//!
//! It vouches that the folder holds all that the node ever promised. So it counts only beside the
//! log that it was made for, no backup includes it, and a repair or a restore removes it first.

use super::header::{self, Position};
use super::name::Name;
use super::{Folder, Result, StorageError, Writer};

/// `None` also if the file is damaged or another log's: being a stranger is always safe.
pub(crate) fn read(folder: &Folder, log: &Writer) -> Result<Option<u64>> {
    let bytes = match folder.read(Name::Identity) {
        Err(StorageError::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::NotFound => {
            return Ok(None);
        }
        read => read?,
    };
    match header::decode(folder, Name::Identity, &bytes) {
        Err(StorageError::Damaged { .. }) => Ok(None),
        decoded => decoded.map(|at| (at.folder_id == log.folder_id()).then_some(at.index)),
    }
}

pub(crate) fn publish(folder: &Folder, log: &Writer, id: u64) -> Result<()> {
    let at = Position { index: id, ..Position::origin(log.folder_id()) };
    folder.publish(Name::Identity, |file| file.write(0, &header::encode(Name::Identity, &at)))
}

pub(crate) fn forget(folder: &Folder) -> Result<()> {
    folder.remove_named(|text| text == Name::Identity.to_string())?;
    folder.sync_names()
}

/// The error for a start as anything but `node`.
pub(crate) fn taken(folder: &Folder, node: u16) -> StorageError {
    StorageError::Member { path: folder.path().into(), node }
}
