//! The mark: a file that says how far the log was synced.
//!
//! A batch is vouched for by the header of a later one. The mark vouches for the last ones, and
//! from another file, so that it outlives the loss of the log's last sectors or segments.

use super::folder::File;
use super::header::{self, Position};
use super::name::Name;
use super::{Folder, Result};

pub(super) fn read(folder: &Folder) -> Result<Position> {
    header::decode(folder, Name::Mark, &folder.read(Name::Mark)?)
}

pub(super) fn publish(folder: &Folder, synced: &Position) -> Result<()> {
    folder.publish(Name::Mark, |file| update(file, synced))
}

/// Needs no sync: the write is within one sector, and the older mark is true as well.
pub(super) fn update(file: &mut File, synced: &Position) -> Result<()> {
    file.write(0, &header::encode(Name::Mark, synced))
}
