//! What the store holds, what it may evict, and in which order. No I/O.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use bytesize::ByteSize;
use lru::LruCache;

use super::Usage;
use super::layout::{FileId, Key};
use crate::{Digest, Error, Result};

const BLOCK_BYTES: u64 = 4096;
/// Small files are also kept in memory: actions, commands, directories and results.
pub(super) const MAX_HOT_FILE_BYTES: usize = 64 << 10;
const MAX_HOT_BYTES: usize = 32 << 20;
const HOT_OVERHEAD_BYTES: usize = 160;
/// A file's time of modification carries the order of use over a restart, to this precision.
const RESTAMP_INTERVAL: Duration = Duration::from_secs(600);
const MAX_STALE_FILES: usize = 1 << 16;

/// The room that a file takes on a typical disk.
pub(super) fn charge(size_bytes: u64) -> u64 {
    size_bytes.div_ceil(BLOCK_BYTES).saturating_mul(BLOCK_BYTES)
}

#[derive(Debug)]
struct Entry {
    serial: u64,
    size_bytes: u64,
    /// When this process wrote the file or last set its time. `None` if it has not checked it.
    stamped_at: Option<Instant>,
}

/// A file that the index lists.
#[derive(Clone, Copy, Debug)]
pub(super) struct Listed {
    pub(super) id: FileId,
    /// This process wrote the file, or has hashed it.
    pub(super) trusted: bool,
}

#[derive(Debug)]
pub(super) struct Index {
    max_bytes: u64,
    entries: LruCache<Key, Entry>,
    stored_bytes: u64,
    /// Room given to writes in progress.
    reserved_bytes: u64,
    pins: HashMap<Digest, usize>,
    pinned_bytes: u64,
    evicted_files: u64,
    /// By serial, so that a replaced result is never served.
    hot: LruCache<u64, Bytes>,
    hot_bytes: usize,
    /// Files whose time of modification lags their last use.
    pub(super) stale: Vec<FileId>,
}

impl Index {
    pub(super) fn new(max_bytes: u64) -> Self {
        Self {
            max_bytes,
            entries: LruCache::unbounded(),
            stored_bytes: 0,
            reserved_bytes: 0,
            pins: HashMap::new(),
            pinned_bytes: 0,
            evicted_files: 0,
            hot: LruCache::unbounded(),
            hot_bytes: 0,
            stale: Vec::new(),
        }
    }

    pub(super) fn usage(&self) -> Usage {
        Usage {
            max_bytes: self.max_bytes,
            used_bytes: self.stored_bytes + self.reserved_bytes,
            held_bytes: self.pinned_bytes,
            files: self.entries.len() as u64,
            evicted_files: self.evicted_files,
        }
    }

    /// Finds a file, and makes it the last to be evicted.
    pub(super) fn touch(&mut self, key: Key, now: Instant) -> Option<Listed> {
        let entry = self.entries.get_mut(&key)?;
        let id = FileId { key, serial: entry.serial };
        if let Some(stamped_at) = &mut entry.stamped_at
            && now.saturating_duration_since(*stamped_at) >= RESTAMP_INTERVAL
            && self.stale.len() < MAX_STALE_FILES
        {
            *stamped_at = now;
            self.stale.push(id);
        }
        Some(Listed { id, trusted: entry.stamped_at.is_some() })
    }

    pub(super) fn trust(&mut self, id: FileId, now: Instant) {
        if let Some(entry) = self.entries.peek_mut(&id.key)
            && entry.serial == id.serial
        {
            entry.stamped_at = Some(now);
        }
    }

    /// Lists a file, and gives the one that it makes redundant: the earlier write of its key.
    pub(super) fn insert(
        &mut self,
        id: FileId,
        size_bytes: u64,
        stamped_at: Option<Instant>,
    ) -> Option<FileId> {
        let other = self.entries.peek(&id.key).map(|old| FileId { serial: old.serial, ..id });
        if let Some(other) = other {
            if other.serial > id.serial {
                return Some(id);
            }
            self.forget(other);
        }
        self.stored_bytes += charge(size_bytes);
        self.entries.put(id.key, Entry { serial: id.serial, size_bytes, stamped_at });
        other
    }

    pub(super) fn forget(&mut self, id: FileId) {
        if self.entries.peek(&id.key).is_some_and(|entry| entry.serial == id.serial)
            && let Some(entry) = self.entries.pop(&id.key)
        {
            self.stored_bytes -= charge(entry.size_bytes);
        }
    }

    /// Sets room aside, and gives the files to delete for it. On failure nothing is evicted.
    pub(super) fn reserve(&mut self, bytes: u64) -> Result<Vec<FileId>> {
        if bytes > self.max_bytes.saturating_sub(self.pinned_bytes + self.reserved_bytes) {
            return Err(Error::Full(format!(
                "the store is full: of its {}, the inputs of live actions take {} and uploads in \
                 progress {}; raise gateway.max_store_size",
                ByteSize(self.max_bytes),
                ByteSize(self.pinned_bytes),
                ByteSize(self.reserved_bytes),
            )));
        }
        self.reserved_bytes += bytes;
        let mut evicted = Vec::new();
        // Each turn evicts a file or moves a pinned one to the far end, so one pass is enough.
        for _ in 0..self.entries.len() {
            if self.stored_bytes + self.reserved_bytes <= self.max_bytes {
                break;
            }
            let Some((&key, entry)) = self.entries.peek_lru() else { break };
            let id = FileId { key, serial: entry.serial };
            if matches!(key, Key::Blob(digest) if self.pins.contains_key(&digest)) {
                self.entries.promote(&key);
            } else {
                self.forget(id);
                evicted.push(id);
            }
        }
        self.evicted_files += evicted.len() as u64;
        Ok(evicted)
    }

    pub(super) fn release(&mut self, bytes: u64) {
        self.reserved_bytes -= bytes;
    }

    /// Spares all of the blobs from eviction, or none if any is absent.
    pub(super) fn pin(&mut self, digests: &[Digest]) -> Result<()> {
        let absent = |digest: &&Digest| !self.entries.contains(&Key::Blob(**digest));
        let missing: Vec<_> = digests.iter().filter(absent).copied().collect();
        if !missing.is_empty() {
            return Err(Error::Missing(missing));
        }
        for digest in digests {
            *self.pins.entry(*digest).or_insert_with(|| {
                self.pinned_bytes += charge(digest.size_bytes());
                0
            }) += 1;
        }
        Ok(())
    }

    pub(super) fn unpin(&mut self, digests: &[Digest]) {
        for digest in digests {
            let Some(count) = self.pins.get_mut(digest) else { continue };
            *count -= 1;
            if *count == 0 {
                self.pins.remove(digest);
                self.pinned_bytes -= charge(digest.size_bytes());
                self.entries.promote(&Key::Blob(*digest));
            }
        }
    }

    pub(super) fn hot(&mut self, id: FileId) -> Option<Bytes> {
        self.hot.get(&id.serial).cloned()
    }

    pub(super) fn keep_hot(&mut self, id: FileId, data: &[u8]) {
        if data.len() > MAX_HOT_FILE_BYTES || self.hot.contains(&id.serial) {
            return;
        }
        // A copy, since a slice could keep a whole request alive.
        self.hot.put(id.serial, Bytes::copy_from_slice(data));
        self.hot_bytes += data.len() + HOT_OVERHEAD_BYTES;
        while self.hot_bytes > MAX_HOT_BYTES
            && let Some((_, cold)) = self.hot.pop_lru()
        {
            self.hot_bytes -= cold.len() + HOT_OVERHEAD_BYTES;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DigestFunction;

    #[test]
    fn a_file_in_use_is_restamped_once_an_interval() {
        let (mut index, start) = (Index::new(1 << 20), Instant::now());
        let id = FileId { key: Key::Blob(Digest::of(DigestFunction::Sha256, b"a")), serial: 1 };
        index.insert(id, 1, Some(start));
        index.touch(id.key, start + RESTAMP_INTERVAL / 2);
        assert_eq!(index.stale, []);
        index.touch(id.key, start + RESTAMP_INTERVAL);
        index.touch(id.key, start + RESTAMP_INTERVAL);
        assert_eq!(index.stale, [id]);
    }
}
