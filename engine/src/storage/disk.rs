//! The seam between storage and the file system: one flat folder.

use std::io;
use std::ops::Deref;

/// A disk writes this many aligned bytes wholly or not at all.
pub(crate) const SECTOR_BYTES: usize = 512;

/// A file's contents, which must not be held while the file is changed.
pub(crate) type Contents = Box<dyn Deref<Target = [u8]>>;

/// The size of the file system.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// A folder. Changes to its names survive a power cut only after [`Disk::sync_names`].
pub(crate) trait Disk: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    fn read(&self, name: &str) -> io::Result<Contents>;
    /// Makes an empty file, or empties the one of this name.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// As [`Disk::remove`], but slowly enough that syncs of other files are not held up.
    fn discard(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }
    /// Whether the file may have another name or be open elsewhere, as for a backup.
    fn may_be_shared(&self, name: &str) -> bool;
    fn sync_names(&self) -> io::Result<()>;
    fn capacity(&self) -> io::Result<Capacity>;
}

/// A file open for writing. Changes survive a power cut only after [`DiskFile::sync`].
pub(crate) trait DiskFile: Send {
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Reserves `len` bytes that read as zeros, in an empty file. False if the disk cannot.
    fn allocate(&mut self, len: u64) -> io::Result<bool>;
    /// A multiple of the sector size. Writes of whole blocks need no read.
    fn block_bytes(&self) -> usize;
    /// A hint that later writes are of whole blocks, aligned in memory too, and will not be read.
    fn bypass_cache(&mut self) {}
    fn truncate(&mut self, len: u64) -> io::Result<()>;
    /// After a failure the unsynced writes may be lost even if a later sync succeeds.
    fn sync(&mut self) -> io::Result<()>;
}
