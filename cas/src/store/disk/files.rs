//! Every call that changes the store's files or reads a value, so that tests can record or fail each.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, ReadWriteFlags, preadv2};

pub(super) trait Files: Debug + Send + Sync + 'static {
    /// Makes a new file, to read and write.
    fn create(&self, path: &Path) -> io::Result<File>;
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    fn read(&self, file: &File, offset: u64, data: &mut [u8]) -> io::Result<()>;
    /// Reads what is in memory. If it is not, this has the disk start on it and returns false.
    fn read_or_prefetch(&self, file: &File, offset: u64, data: &mut [u8]) -> io::Result<bool> {
        self.read(file, offset, data).map(|()| true)
    }
    fn write(&self, file: &File, offset: u64, data: &[u8]) -> io::Result<()>;
    /// For a folder too.
    fn sync(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
}

#[derive(Debug)]
pub(super) struct SystemFiles;

impl Files for SystemFiles {
    fn create(&self, path: &Path) -> io::Result<File> {
        File::create_new(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn read(&self, file: &File, offset: u64, data: &mut [u8]) -> io::Result<()> {
        file.read_exact_at(data, offset)
    }

    fn read_or_prefetch(&self, file: &File, offset: u64, data: &mut [u8]) -> io::Result<bool> {
        let len = data.len();
        match preadv2(file, &mut [io::IoSliceMut::new(data)], offset, ReadWriteFlags::NOWAIT) {
            Ok(read) if read == len => Ok(true),
            Ok(_) | Err(Errno::AGAIN) => {
                // It is only advice, and the read that follows reports any error.
                let _ = fadvise(file, offset, (len as u64).try_into().ok(), Advice::WillNeed);
                Ok(false)
            }
            // Not every file system can say.
            Err(_) => self.read(file, offset, data).map(|()| true),
        }
    }

    fn write(&self, file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
        file.write_all_at(data, offset)
    }

    fn sync(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }
}

/// Only a clear "not found" is an absence.
pub(super) fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Gives `None` if the data is gone for good, as opposed to a failure that may pass.
pub(super) fn if_readable<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error)
            if error.kind() == io::ErrorKind::UnexpectedEof
                || error.raw_os_error() == Some(Errno::IO.raw_os_error()) =>
        {
            tracing::warn!(%error, "a stored value is unreadable");
            Ok(None)
        }
        outcome => if_found(outcome),
    }
}
