//! The real file system.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use memmap2::{Advice, Mmap};

use super::disk::{Capacity, Contents, Disk, DiskFile};
use super::folder::failed;
use super::name::{DRAFT_SUFFIX, Name};
use super::{Folder, Result, StorageError, discard};

/// An engine that was just killed holds its lock until the kernel has freed its memory.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
/// What direct I/O asks for on nearly every disk, and a page of the cache.
const BLOCK_BYTES: usize = 4096;

/// What the files of one folder have cost.
#[derive(Debug, Default)]
pub(crate) struct DiskCounters {
    pub syncs: AtomicU64,
    pub sync_time_us: AtomicU64,
}

/// A folder that this process has locked.
pub(crate) struct OsDisk {
    path: PathBuf,
    directory: File,
    counters: Arc<DiskCounters>,
}

impl OsDisk {
    /// Makes the folder and its parents, durably, unless they exist.
    pub(crate) fn make(path: &Path) -> Result<()> {
        let path = std::path::absolute(path).map_err(failed("make the folder", path))?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        made.map_err(failed("make the folder", &path))?;
        path.ancestors().skip(1).take(missing).try_for_each(|parent| {
            File::open(parent).and_then(|parent| parent.sync_all()).map_err(failed("sync", parent))
        })
    }

    /// Locks the folder until the last clone of the result is dropped. The lock is on the
    /// directory itself: there is no lock file to delete by mistake.
    pub(crate) fn lock(path: &Path, counters: Arc<DiskCounters>) -> Result<Folder> {
        let directory = File::open(path).map_err(failed("open the data folder", path))?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        while let Err(error) = directory.try_lock() {
            match error {
                TryLockError::Error(cause) => return Err(failed("lock", path)(cause)),
                TryLockError::WouldBlock if Instant::now() > deadline => {
                    return Err(StorageError::Locked { path: path.into() });
                }
                TryLockError::WouldBlock => std::thread::sleep(Duration::from_millis(10)),
            }
        }
        Ok(Folder::new(Arc::new(Self { path: path.into(), directory, counters }), path.into()))
    }

    /// The size of the engine's files in `path`, as far as they can be read.
    pub(crate) fn used_bytes(path: &Path) -> u64 {
        let is_ours = |name: &&String| Name::parse(name.trim_end_matches(DRAFT_SUFFIX)).is_some();
        let size = |name: &String| Some(fs::metadata(path.join(name)).ok()?.len());
        Self::names_in(path).unwrap_or_default().iter().filter(is_ours).filter_map(size).sum()
    }

    pub(super) fn names_in(path: &Path) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(path)?.map(|entry| entry.map(name)).collect()
    }

    fn open_with(&self, name: &str, options: &mut OpenOptions) -> io::Result<Box<dyn DiskFile>> {
        let file = options.write(true).mode(0o600).open(self.path.join(name))?;
        Ok(Box::new(OsFile { file, is_direct: false, counters: self.counters.clone() }))
    }
}

impl Drop for OsDisk {
    fn drop(&mut self) {
        // Closing is not enough while a forked child still has the descriptor.
        let _ = self.directory.unlock();
    }
}

impl Disk for OsDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Self::names_in(&self.path)
    }

    fn read(&self, name: &str) -> io::Result<Contents> {
        let file = File::open(self.path.join(name))?;
        // SAFETY: the folder's lock keeps other engines out, and this one reads a file only while
        // it is not writing it.
        let map = unsafe { Mmap::map(&file) }?;
        // Only a hint.
        let _ = map.advise(Advice::Sequential);
        Ok(Box::new(map))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.open_with(name, OpenOptions::new().create(true).truncate(true))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        self.open_with(name, &mut OpenOptions::new())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn discard(&self, name: &str) -> io::Result<()> {
        discard::remove_in_steps(&self.directory, &self.path.join(name))
    }

    fn may_be_shared(&self, name: &str) -> bool {
        discard::may_be_shared(&self.path.join(name))
    }

    fn sync_names(&self) -> io::Result<()> {
        self.directory.sync_all()
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let stat = rustix::fs::fstatvfs(&self.directory)?;
        // Some file systems state no size at all.
        let bytes = |blocks: u64| match stat.f_blocks {
            0 => u64::MAX,
            _ => blocks.saturating_mul(stat.f_frsize),
        };
        Ok(Capacity { total_bytes: bytes(stat.f_blocks), free_bytes: bytes(stat.f_bavail) })
    }
}

struct OsFile {
    file: File,
    is_direct: bool,
    counters: Arc<DiskCounters>,
}

impl OsFile {
    /// A file system without direct I/O refuses, and is written through the page cache.
    #[cfg(target_os = "linux")]
    fn set_direct(&mut self, direct: bool) {
        use rustix::fs::{OFlags, fcntl_setfl};
        let flags = if direct { OFlags::DIRECT } else { OFlags::empty() };
        self.is_direct = fcntl_setfl(&self.file, flags).is_ok() && direct;
    }

    #[cfg(not(target_os = "linux"))]
    fn set_direct(&mut self, _: bool) {}
}

impl DiskFile for OsFile {
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match self.file.write_all_at(bytes, offset) {
            // This disk has larger blocks.
            Err(error) if self.is_direct && error.kind() == io::ErrorKind::InvalidInput => {
                self.set_direct(false);
                self.file.write_all_at(bytes, offset)
            }
            written => written,
        }
    }

    fn allocate(&mut self, len: u64) -> io::Result<bool> {
        use rustix::io::Errno;
        match rustix::fs::fallocate(&self.file, rustix::fs::FallocateFlags::empty(), 0, len) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => Ok(false),
            allocated => Ok(allocated.map(|()| true)?),
        }
    }

    fn block_bytes(&self) -> usize {
        BLOCK_BYTES
    }

    fn bypass_cache(&mut self) {
        self.set_direct(true);
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&mut self) -> io::Result<()> {
        let started = Instant::now();
        self.file.sync_data()?;
        self.counters.syncs.fetch_add(1, Relaxed);
        self.counters.sync_time_us.fetch_add(started.elapsed().as_micros() as u64, Relaxed);
        Ok(())
    }
}
