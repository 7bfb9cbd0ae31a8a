//! The store's folder, and the names in it.
//!
//! ```text
//! FORMAT                                        "headrace store 2", locked while the store is open
//! packs/<serial>                                small values
//! files/<group>/<kind>-<hash>-<size>-<serial>   one large value; the group follows from the serial
//! uploads/<number>                              a large value on its way in
//! index/                                        where each value is
//! ab/<kind>-<hash>-<size>-<serial>              a value of format 1 whose hash starts with ab
//! ```

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::entry::{Entry, Name, Place};
use super::files::{Files, if_found};
use crate::{Error, Result};

const FORMAT: &str = "headrace store 2\n";
const OLD_FORMAT: &str = "headrace store 1\n";
/// A group has some thousands of files, so listing the oldest is quick.
const GROUP_BITS: u32 = 28;

pub(super) fn group_of(serial: u64) -> u64 {
    serial >> GROUP_BITS
}

/// What the name of a value's own file says, in either format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileName {
    pub(super) name: Name,
    pub(super) size_bytes: u64,
    pub(super) serial: u64,
}

impl FileName {
    pub(super) fn of(name: Name, entry: Entry) -> Self {
        let size_bytes = if let Place::Old(named) = entry.place { named } else { entry.size_bytes };
        Self { name, size_bytes, serial: entry.serial }
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let [kind, hash, size, serial] = *text.splitn(5, '-').collect::<Vec<_>>() else {
            return None;
        };
        Some(Self {
            name: Name::parse(kind, hash)?,
            size_bytes: number(size)?,
            serial: number(serial)?,
        })
    }
}

impl std::fmt::Display for FileName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}-{}-{}", self.name, self.size_bytes, self.serial)
    }
}

/// Takes only what the store would write, and leaves room to count on.
fn number(text: &str) -> Option<u64> {
    let is_plain = text == "0" || text.starts_with(|first: char| ('1'..='9').contains(&first));
    text.parse().ok().filter(|&number| is_plain && number < 1 << 62)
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
pub(super) struct Folder {
    pub(super) root: PathBuf,
    pub(super) files: Arc<dyn Files>,
    _lock: File,
}

impl Folder {
    pub(super) fn open(root: &Path, files: Arc<dyn Files>) -> Result<Self> {
        let refuse =
            |fault: &str| Err(Error::Invalid(format!("the store {} {fault}", root.display())));
        fs::create_dir_all(root)?;
        let mut options = File::options();
        let lock = options.read(true).write(true).create(true).open(root.join("FORMAT"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return refuse("is in use by another process"),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        let mut format = Vec::new();
        (&lock).take(256).read_to_end(&mut format)?;
        // A power cut during the first start may leave a prefix, or zeros.
        let written = format.split(|byte| *byte == 0).next().unwrap_or_default();
        if ![FORMAT, OLD_FORMAT].iter().any(|known| known.as_bytes().starts_with(written)) {
            let found = String::from_utf8_lossy(written);
            return refuse(&format!("has format {:?}, which needs a newer Headrace", found.trim()));
        }
        spread_subfolders(root);
        if format != FORMAT.as_bytes() {
            lock.write_all_at(FORMAT.as_bytes(), 0)?;
            lock.set_len(FORMAT.len() as u64)?;
        }
        let folder = Self { root: root.into(), files, _lock: lock };
        for upload in folder.list(&folder.uploads(), number)? {
            if_found(folder.files.remove(&folder.upload(upload)))?;
        }
        Ok(folder)
    }

    pub(super) fn packs(&self) -> PathBuf {
        self.root.join("packs")
    }

    pub(super) fn pack(&self, serial: u64) -> PathBuf {
        self.root.join(format!("packs/{serial}"))
    }

    pub(super) fn groups(&self) -> PathBuf {
        self.root.join("files")
    }

    pub(super) fn group(&self, group: u64) -> PathBuf {
        self.root.join(format!("files/{group}"))
    }

    pub(super) fn file(&self, file: FileName) -> PathBuf {
        self.root.join(format!("files/{}/{file}", group_of(file.serial)))
    }

    fn uploads(&self) -> PathBuf {
        self.root.join("uploads")
    }

    pub(super) fn upload(&self, number: u64) -> PathBuf {
        self.root.join(format!("uploads/{number}"))
    }

    pub(super) fn shard(&self, shard: u8) -> PathBuf {
        self.root.join(format!("{shard:02x}"))
    }

    pub(super) fn old_file(&self, file: FileName) -> PathBuf {
        self.root.join(format!("{:02x}/{file}", file.name.shard()))
    }

    /// The file that holds a value.
    pub(super) fn path_of(&self, name: Name, entry: Entry) -> PathBuf {
        match entry.place {
            Place::Packed(_) => self.pack(entry.serial),
            Place::File(_) => self.file(FileName::of(name, entry)),
            Place::Old(_) => self.old_file(FileName::of(name, entry)),
        }
    }

    /// Runs `make`, once more after making the folder of `path` if that may have been the lack.
    pub(super) fn making_folder<T>(
        &self,
        path: &Path,
        make: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        match (if_found(make())?, path.parent()) {
            (Some(made), _) => Ok(made),
            (None, folder) => {
                self.files.create_folder(folder.unwrap_or(&self.root)).and_then(|()| make())
            }
        }
    }

    pub(super) fn create(&self, path: &Path) -> io::Result<File> {
        self.making_folder(path, || self.files.create(path))
    }

    /// Whether the file was there. One that cannot be removed is given up, so that eviction goes on.
    pub(super) fn remove(&self, path: &Path) -> bool {
        if_found(self.files.remove(path)).map(|removed| removed.is_some()).unwrap_or_else(|error| {
            tracing::warn!(%error, path = %path.display(), "cannot remove a stored file");
            true
        })
    }

    /// The names in a folder that `parse` knows. Files that are not the store's are left alone.
    pub(super) fn list<T>(
        &self,
        folder: &Path,
        parse: impl Fn(&str) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut found = Vec::new();
        for file in if_found(fs::read_dir(folder))?.into_iter().flatten() {
            found.extend(file?.file_name().to_str().and_then(&parse));
        }
        Ok(found)
    }

    pub(super) fn list_numbers(&self, folder: &Path) -> io::Result<Vec<u64>> {
        let mut numbers = self.list(folder, number)?;
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Oldest first.
    pub(super) fn list_group(&self, group: u64) -> io::Result<Vec<FileName>> {
        let own = |text: &str| FileName::parse(text).filter(|it| group_of(it.serial) == group);
        let mut files = self.list(&self.group(group), own)?;
        files.sort_unstable_by_key(|file| file.serial);
        Ok(files)
    }

    pub(super) fn list_shard(&self, shard: u8) -> io::Result<Vec<FileName>> {
        let own = |text: &str| FileName::parse(text).filter(|it| it.name.shard() == shard);
        self.list(&self.shard(shard), own)
    }

    pub(super) fn free_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.root)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}
