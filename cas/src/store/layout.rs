//! The store's folder.
//!
//! ```text
//! FORMAT                                   "headrace store 1", locked while the store is open
//! ab/sha256-<hash>-<size>-<serial>         a blob whose hash starts with ab
//! ab/result-<hash>-<size>-<serial>         an action cache entry, by the digest of its key
//! ```
//!
//! Each write has a serial of its own, so that no two writers and no eviction ever meet on one
//! path, and a file is written in place, without a rename.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::{Digest, DigestFunction, Error, Result};

const FORMAT: &str = "headrace store 1\n";
const RESULT_PREFIX: &str = "result";

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Key {
    Blob(Digest),
    Result(Digest),
}

impl Key {
    /// The word for its kind in a name, and its digest.
    pub(super) fn parts(self) -> (&'static str, Digest) {
        match self {
            Self::Blob(digest) => (digest.function().name(), digest),
            Self::Result(digest) => (RESULT_PREFIX, digest),
        }
    }
}

/// Names one file for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileId {
    pub(super) key: Key,
    pub(super) serial: u64,
}

impl FileId {
    fn parse(name: &str) -> Option<Self> {
        let [prefix, hash, size, serial] = *name.split('-').collect::<Vec<_>>() else {
            return None;
        };
        let digest = |function| Digest::parse(function, hash, size.parse().ok()?).ok();
        let key = match DigestFunction::ALL.iter().find(|function| function.name() == prefix) {
            Some(function) => Key::Blob(digest(*function)?),
            None if prefix == RESULT_PREFIX => Key::Result(digest(DigestFunction::Sha256)?),
            None => return None,
        };
        Some(Self { key, serial: serial.parse::<i64>().ok()?.try_into().ok()? })
    }
}

/// A file from an earlier run.
pub(super) struct Found {
    pub(super) id: FileId,
    pub(super) size_bytes: u64,
    pub(super) used_at: SystemTime,
}

/// Tells ext4 that the folders made in this one are unrelated, as `chattr +T` does.
///
/// It otherwise gives them inodes from one group. Without a journal it then looks at every inode
/// deleted there in the last minutes for each new file, which took a quarter of a small action.
#[doc(hidden)]
pub fn spread_subfolders(folder: &Path) {
    use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
    // Other filesystems refuse, and need no such hint.
    if let Ok(folder) = File::open(folder) {
        let _ =
            ioctl_getflags(&folder).and_then(|set| ioctl_setflags(&folder, set | IFlags::TOPDIR));
    }
}

#[derive(Debug)]
pub(super) struct Layout {
    root: PathBuf,
    _lock: File,
}

impl Layout {
    pub(super) fn open(root: &Path) -> Result<Self> {
        let refuse =
            |fault: &str| Err(Error::Invalid(format!("the store {} {fault}", root.display())));
        fs::create_dir_all(root)?;
        let mut file =
            File::options().read(true).append(true).create(true).open(root.join("FORMAT"))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return refuse("is in use by another process"),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        let mut format = Vec::new();
        (&file).take(256).read_to_end(&mut format)?;
        // A power cut during the first start may leave a prefix, or zeros.
        let written = format.split(|byte| *byte == 0).next().unwrap_or_default();
        if !FORMAT.as_bytes().starts_with(written) {
            let found = String::from_utf8_lossy(written);
            return refuse(&format!("has format {:?}, which needs a newer Headrace", found.trim()));
        }
        spread_subfolders(root);
        if format != FORMAT.as_bytes() {
            file.set_len(0)?;
            file.write_all(FORMAT.as_bytes())?;
        }
        Ok(Self { root: root.into(), _lock: file })
    }

    pub(super) fn path(&self, id: FileId) -> PathBuf {
        let (prefix, digest) = id.key.parts();
        let (hash, size, serial) = (digest.hex(), digest.size_bytes(), id.serial);
        self.root.join(format!("{}/{prefix}-{hash}-{size}-{serial}", &hash[..2]))
    }

    pub(super) fn create(&self, id: FileId) -> io::Result<File> {
        let path = self.path(id);
        File::create_new(&path).or_else(|error| match path.parent() {
            Some(shard) if error.kind() == io::ErrorKind::NotFound => {
                fs::create_dir_all(shard)?;
                File::create_new(&path)
            }
            _ => Err(error),
        })
    }

    pub(super) fn remove(&self, ids: impl IntoIterator<Item = FileId>) {
        for path in ids.into_iter().map(|id| self.path(id)) {
            if let Err(error) = fs::remove_file(&path)
                && error.kind() != io::ErrorKind::NotFound
            {
                tracing::warn!(%error, path = %path.display(), "cannot remove a stored file");
            }
        }
    }

    /// Lists the files, least recently used first. Files that are not the store's are left alone.
    pub(super) fn scan(&self) -> io::Result<Vec<Found>> {
        let mut found = Vec::new();
        for shard in 0..=u8::MAX {
            let files = match fs::read_dir(self.root.join(format!("{shard:02x}"))) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                files => files?,
            };
            for file in files {
                let file = file?;
                if let Some(id) = file.file_name().to_str().and_then(FileId::parse) {
                    let metadata = file.metadata()?;
                    let (size_bytes, used_at) = (metadata.len(), metadata.modified()?);
                    found.push(Found { id, size_bytes, used_at });
                }
            }
        }
        found.sort_unstable_by_key(|file| (file.used_at, file.id.serial));
        Ok(found)
    }

    pub(super) fn free_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.root)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}
