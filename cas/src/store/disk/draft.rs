//! Files on their way into the store.
//!
//! Clients often upload one blob at the same time. They then share a file: whoever is ahead writes,
//! and the others compare their bytes with it. So the blob takes its room once, and a client that
//! sends wrong bytes spoils only its own upload.

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Shared;
use super::ledger::file_charge;
use crate::store::Key;
use crate::{Digest, Result};

const COPY_BYTES: u64 = 256 << 10;

#[derive(Debug, Default)]
pub(super) struct Drafts {
    by_digest: Mutex<HashMap<Digest, Weak<Mutex<DraftFile>>>>,
    next_number: AtomicU64,
}

/// It takes room as it grows, so that a mere claim to be large evicts nothing.
#[derive(Debug)]
struct DraftFile {
    disk: Arc<Shared>,
    digest: Option<Digest>,
    path: PathBuf,
    file: Option<File>,
    len: u64,
    reserved_bytes: u64,
    is_stored: bool,
}

impl DraftFile {
    fn new(disk: &Arc<Shared>, digest: Option<Digest>) -> Self {
        let path = disk.folder.upload(disk.drafts.next_number.fetch_add(1, Ordering::Relaxed));
        Self {
            disk: disk.clone(),
            digest,
            path,
            file: None,
            len: 0,
            reserved_bytes: 0,
            is_stored: false,
        }
    }

    /// After an error the file is as it was.
    fn append(&mut self, data: &[u8]) -> Result<()> {
        let (disk, len) = (&self.disk, self.len + data.len() as u64);
        let more_bytes = file_charge(len).saturating_sub(self.reserved_bytes);
        disk.reserve(more_bytes)?;
        self.reserved_bytes += more_bytes;
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(disk.evicting_if_full(|| disk.folder.create(&self.path))?),
        };
        let written = disk.evicting_if_full(|| disk.folder.files.write(file, self.len, data));
        written.inspect_err(|_| _ = file.set_len(self.len))?;
        self.len = len;
        Ok(())
    }

    fn read(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let file = self.file.as_ref().filter(|_| len > 0);
        Ok(file.map_or(Ok(Vec::new()), |file| self.disk.read_at(file, offset, len))?)
    }

    /// A file of its own for one upload, with the first `len` bytes of this one.
    fn fork(&self, len: u64) -> Result<Arc<Mutex<Self>>> {
        let mut own = Self::new(&self.disk, None);
        for offset in (0..len).step_by(COPY_BYTES as usize) {
            own.append(&self.read(offset, COPY_BYTES.min(len - offset))?)?;
        }
        Ok(Arc::new(Mutex::new(own)))
    }

    /// No further upload joins it.
    fn close(&mut self) {
        if let Some(digest) = self.digest.take() {
            let mut drafts = self.disk.drafts.by_digest.lock();
            // Being dropped, it may have been replaced already.
            if self.is_stored || drafts.get(&digest).is_some_and(|it| it.strong_count() == 0) {
                drafts.remove(&digest);
            }
        }
    }
}

impl Drop for DraftFile {
    fn drop(&mut self) {
        self.close();
        if self.file.is_some() && !self.is_stored {
            self.disk.folder.remove(&self.path);
        }
        self.disk.release(self.reserved_bytes);
    }
}

/// One writer's view of a file. Dropping the last one discards the file. Its methods block.
#[derive(Debug)]
pub(in crate::store) struct Draft {
    file: Arc<Mutex<DraftFile>>,
    size_bytes: u64,
    crc: crc32fast::Hasher,
}

impl Draft {
    /// No more may be appended than `digest` has.
    pub(in crate::store) fn new(disk: Arc<Shared>, digest: Option<Digest>) -> Self {
        let mut drafts = disk.drafts.by_digest.lock();
        let file = digest.and_then(|digest| drafts.get(&digest)?.upgrade()).unwrap_or_else(|| {
            let file = Arc::new(Mutex::new(DraftFile::new(&disk, digest)));
            drafts.extend(digest.map(|digest| (digest, Arc::downgrade(&file))));
            file
        });
        Self { file, size_bytes: 0, crc: crc32fast::Hasher::new() }
    }

    /// Adds all of `data`, or nothing on an error.
    pub(in crate::store) fn append(&mut self, data: &[u8]) -> Result<()> {
        let shared = self.file.clone();
        let mut file = shared.lock();
        let (known, new) = data.split_at(data.len().min((file.len - self.size_bytes) as usize));
        if file.read(self.size_bytes, known.len() as u64)? != known {
            let own = file.fork(self.size_bytes)?;
            own.lock().append(data)?;
            self.file = own;
        } else if !new.is_empty() {
            file.append(new)?;
        }
        self.crc.update(data);
        self.size_bytes += data.len() as u64;
        Ok(())
    }

    /// The caller has checked its bytes against `key`, and the file has no others.
    pub(in crate::store) fn commit(self, key: Key) -> Result<()> {
        let mut file = self.file.lock();
        let disk = file.disk.clone();
        if file.is_stored {
            return match disk.touch(key.into())? {
                Some(entry) if entry.fits(key) => Ok(()),
                _ => Self { file: file.fork(self.size_bytes)?, crc: self.crc.clone(), ..self }
                    .commit(key),
            };
        }
        disk.with_room(0, |writer| {
            writer.add_file(&file.path, key, self.size_bytes, self.crc.clone().finalize())?;
            disk.release(std::mem::take(&mut file.reserved_bytes));
            file.is_stored = true;
            file.close();
            Ok(())
        })
    }
}
