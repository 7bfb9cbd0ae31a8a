//! The index and the folder together. Whatever touches a file here blocks.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;

use super::index::{Index, Listed, charge};
use super::layout::{FileId, Found, Key, Layout};
use super::recent::RecentTrees;
use super::results;
use crate::{Digest, Result};

#[derive(Debug)]
pub(super) struct Disk {
    pub(super) index: Mutex<Index>,
    pub(super) recent_trees: RecentTrees,
    layout: Layout,
    next_serial: AtomicU64,
    /// Many requests for one unchecked blob wait for one of them to hash it.
    checking: [Mutex<()>; 16],
}

impl Disk {
    pub(super) fn open(root: &Path, max_bytes: Option<u64>) -> Result<Self> {
        let layout = Layout::open(root)?;
        let found = layout.scan()?;
        let next_serial = found.iter().map(|file| file.id.serial + 1).max().unwrap_or(0);
        let found_bytes: u64 = found.iter().map(|file| charge(file.size_bytes)).sum();
        let mut index = Index::new(match max_bytes {
            Some(max_bytes) => max_bytes,
            None => (layout.free_bytes()?.saturating_add(found_bytes) / 2).max(found_bytes),
        });
        for Found { id, size_bytes, .. } in found {
            layout.remove(match id.key {
                Key::Blob(digest) if digest.size_bytes() != size_bytes => Some(id),
                _ => index.insert(id, size_bytes, None),
            });
        }
        layout.remove(index.reserve(0)?);
        let (index, next_serial) = (Mutex::new(index), AtomicU64::new(next_serial));
        Ok(Self {
            index,
            layout,
            next_serial,
            checking: Default::default(),
            recent_trees: Default::default(),
        })
    }

    /// Sets room aside, and gives the files to delete for it.
    fn reserve(&self, bytes: u64) -> Result<Vec<FileId>> {
        let reserve = || self.index.lock().reserve(bytes);
        reserve().or_else(|_| {
            self.recent_trees.clear();
            reserve()
        })
    }

    pub(super) fn touch(&self, key: Key) -> Option<Listed> {
        self.index.lock().touch(key, Instant::now())
    }

    /// Opens a blob whose content is known to be right.
    pub(super) fn open_blob(&self, digest: Digest) -> Result<Option<File>> {
        self.with_file(Key::Blob(digest), |Listed { id, trusted }, file| {
            if file.metadata()?.len() != digest.size_bytes() {
                return Ok(None);
            }
            if !trusted {
                let _turn = self.checking[id.serial as usize % self.checking.len()].lock();
                if !self.touch(id.key).is_some_and(|now| now.trusted && now.id == id) {
                    if Digest::of_file(digest.function(), &file)? != digest {
                        return Ok(None);
                    }
                    self.trust(id, &file);
                }
            }
            Ok(Some(file))
        })
    }

    /// Reads a whole file and checks it.
    pub(super) fn read(&self, key: Key) -> Result<Option<Bytes>> {
        self.with_file(key, |Listed { id, trusted }, mut file| {
            let mut data = Vec::new();
            file.read_to_end(&mut data)?;
            let intact = match key {
                Key::Blob(digest) => digest.verify(&data).is_ok(),
                Key::Result(digest) => results::is_intact(digest, &data),
            };
            if !intact {
                return Ok(None);
            }
            if !trusted {
                self.trust(id, &file);
            }
            self.index.lock().keep_hot(id, &data);
            Ok(Some(data.into()))
        })
    }

    /// Opens the file of `key` for `check`, which gives `None` for a damaged one. A damaged or
    /// vanished file is dropped from the store, so that clients upload it again.
    fn with_file<T>(
        &self,
        key: Key,
        check: impl Fn(Listed, File) -> io::Result<Option<T>>,
    ) -> Result<Option<T>> {
        // A second turn happens only if a concurrent write replaced the file.
        while let Some(listed) = self.touch(key) {
            let path = self.layout.path(listed.id);
            match File::open(&path).and_then(|file| check(listed, file)) {
                Ok(Some(checked)) => return Ok(Some(checked)),
                Ok(None) => tracing::warn!(path = %path.display(), "dropping a damaged file"),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error)
                    if error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) =>
                {
                    tracing::warn!(path = %path.display(), %error, "dropping an unreadable file");
                }
                Err(error) => return Err(error.into()),
            }
            self.index.lock().forget(listed.id);
            self.layout.remove([listed.id]);
        }
        Ok(None)
    }

    fn trust(&self, id: FileId, file: &File) {
        // The time only orders eviction after a restart.
        let _ = file.set_modified(SystemTime::now());
        self.index.lock().trust(id, Instant::now());
    }

    pub(super) fn restamp(&self, ids: Vec<FileId>) {
        for id in ids {
            if let Ok(file) = File::open(self.layout.path(id)) {
                self.trust(id, &file);
            }
        }
    }

    /// Stores a whole file whose content the caller has checked.
    pub(super) fn write(self: &Arc<Self>, key: Key, data: &[u8]) -> Result<()> {
        let mut file = NewFile::new(self.clone(), key);
        file.append(data)?;
        file.commit(data);
        Ok(())
    }
}

/// A file being written. It takes room as it grows, so that a mere claim to be large evicts
/// nothing. Dropping it gives the room back.
#[derive(Debug)]
pub(super) struct NewFile {
    disk: Arc<Disk>,
    id: FileId,
    file: Option<File>,
    size_bytes: u64,
    reserved_bytes: u64,
}

impl NewFile {
    pub(super) fn new(disk: Arc<Disk>, key: Key) -> Self {
        let id = FileId { key, serial: disk.next_serial.fetch_add(1, Ordering::Relaxed) };
        Self { disk, id, file: None, size_bytes: 0, reserved_bytes: 0 }
    }

    pub(super) fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// After an error the file is as it was, as far as later appends can tell.
    pub(super) fn append(&mut self, data: &[u8]) -> Result<()> {
        let grown_bytes = self.size_bytes + data.len() as u64;
        let more_bytes = charge(grown_bytes).saturating_sub(self.reserved_bytes);
        let evicted = self.disk.reserve(more_bytes)?;
        self.reserved_bytes += more_bytes;
        self.disk.layout.remove(evicted);
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(self.disk.layout.create(self.id)?),
        };
        file.write_all_at(data, self.size_bytes)?;
        self.size_bytes = grown_bytes;
        Ok(())
    }

    /// Lists the file. `content` is all of it, or empty if the caller does not have that.
    pub(super) fn commit(mut self, content: &[u8]) {
        self.file = None;
        let redundant = {
            let mut index = self.disk.index.lock();
            index.release(std::mem::take(&mut self.reserved_bytes));
            if !content.is_empty() {
                index.keep_hot(self.id, content);
            }
            index.insert(self.id, self.size_bytes, Some(Instant::now()))
        };
        self.disk.layout.remove(redundant);
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        if self.file.take().is_some() {
            self.disk.layout.remove([self.id]);
        }
        if self.reserved_bytes > 0 {
            self.disk.index.lock().release(self.reserved_bytes);
        }
    }
}
