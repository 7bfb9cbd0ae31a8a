//! The data folder: a write-ahead log in segments, snapshots, and recovery from both.
//!
//! The loop keeps a [`Journal`], which does no I/O and gives [`WriteOp`]s. A [`Writer`] carries them
//! out, and leaves slow work as [`DiskTask`]s. Both answer with [`DiskReport`]s. Nothing here
//! starts a thread, and only the [`Disk`] touches a file, so a simulator can run all of it.

mod batch;
mod blocks;
mod copy;
mod discard;
pub(crate) mod disk;
mod disk_task;
mod error;
mod folder;
mod header;
pub(crate) mod identity;
mod journal;
mod layout;
mod mark;
mod name;
mod os_disk;
mod recover;
mod recycle;
mod repair;
mod scan;
mod segment;
mod snapshot;
mod space;
mod sync_mode;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use copy::{copy, has_files};
pub(crate) use disk_task::DiskTask;
pub use error::StorageError;
pub(crate) use folder::Folder;
pub(crate) use journal::Journal;
pub(crate) use os_disk::{DiskCounters, OsDisk};
pub(crate) use recover::recover;
pub use repair::Repair;
pub(crate) use repair::repair;
pub use scan::Summary;
pub(crate) use scan::{Record, scan};
pub(crate) use snapshot::Source;
pub use sync_mode::SyncMode;
pub(crate) use writer::{DiskReport, WriteOp, Writer};

type Result<T> = std::result::Result<T, StorageError>;
