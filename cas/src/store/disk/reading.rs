//! Finding values, and what a use of one entails: checking it, and moving it to the back.

use std::fs::File;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::Shared;
use super::entry::{Checked, Entry, Name, Place};
use super::files::{Files, if_readable};
use super::pack::{HEADER_BYTES, Record};
use crate::store::Key;
use crate::{Digest, Error, Hasher, Result};

/// A longer call is a scan, which would push everything else out of memory and gains little.
const MAX_HOT_CALL_KEYS: usize = 256;
const PIECE_BYTES: u64 = 256 << 10;
/// No cached result is larger, so a file that claims to be is damaged.
const MAX_RESULT_BYTES: u64 = 256 << 20;
/// Each further try follows a change that another thread made to the same value.
const TRIES: usize = 64;

/// A blob's own file, whose content was right when it was written or hashed.
#[derive(Debug)]
pub(in crate::store) struct StoredFile {
    pub(in crate::store) file: File,
    pub(in crate::store) crc: u32,
    files: Arc<dyn Files>,
}

impl StoredFile {
    /// Returns false if the data is gone for good. Blocks.
    pub(in crate::store) fn read(&self, offset: u64, piece: &mut [u8]) -> io::Result<bool> {
        Ok(if_readable(self.files.read(&self.file, offset, piece))?.is_some())
    }
}

impl Shared {
    /// Exact for the holder of the writer, and otherwise true at some moment of the call.
    pub(super) fn entry(&self, name: Name) -> io::Result<Option<Entry>> {
        let known = self.state.lock().known(name);
        match known {
            Some(entry) => Ok(entry),
            None => Ok(self.table.get(name)?.filter(|it| self.state.lock().is_stored(name, it))),
        }
    }

    /// The entry of a value that is known to be right, and that is not about to be evicted.
    pub(super) fn touch(&self, name: Name) -> Result<Option<Entry>> {
        self.list_shard_of(name)?;
        let mut has_moved = false;
        for _ in 0..TRIES {
            let Some(entry) = self.entry(name)? else { return Ok(None) };
            let (is_trusted, is_due) = {
                let state = self.state.lock();
                (state.is_trusted(&entry), state.is_due_to_move(&entry))
            };
            if is_due && !has_moved {
                has_moved = self.move_to_back(name, entry);
            } else if is_trusted || self.check(name, entry)? {
                return Ok(Some(entry));
            }
        }
        Err(restless(name))
    }

    /// Returns false if it should be tried again. A value that cannot be moved is still there.
    fn move_to_back(&self, name: Name, entry: Entry) -> bool {
        let moved = self.with_room(0, |writer| writer.move_to_back(name, entry));
        moved.unwrap_or_else(|error| {
            tracing::debug!(%error, %name, "cannot put off a value's eviction");
            true
        })
    }

    /// Hashes a file from an earlier run, and marks it trusted or drops it. Returns true if it is
    /// right but cannot be marked, as a file of format 1 that could not be moved.
    fn check(&self, name: Name, entry: Entry) -> Result<bool> {
        let _turn = self.checking[usize::from(name.shard()) % self.checking.len()].lock();
        if self.entry(name)? != Some(entry) {
            return Ok(false);
        }
        let file = File::open(self.folder.path_of(name, entry));
        let crc = if_readable(file.and_then(|file| self.hash(name, entry, &file)))?.flatten();
        let mut writer = self.writer();
        match crc {
            Some(_) if entry.is_old() || self.entry(name)? != Some(entry) => {}
            Some(crc) => {
                let mut state = self.state.lock();
                let place = Place::File(Some(Checked { run: state.run, crc }));
                state.set(name, Some(Entry { place, ..entry }));
            }
            None => writer.discard(name, entry)?,
        }
        Ok(crc.is_some() && entry.is_old())
    }

    fn hash(&self, name: Name, entry: Entry, file: &File) -> io::Result<Option<u32>> {
        let size_bytes = entry.size_bytes;
        let digest = match name.key(size_bytes) {
            _ if file.metadata()?.len() != size_bytes => return Ok(None),
            Key::Result(_) if size_bytes > MAX_RESULT_BYTES => return Ok(None),
            Key::Blob(digest) => digest,
            key => {
                let value = self.read_at(file, 0, size_bytes)?;
                return Ok(key.matches(&value).then(|| crc32fast::hash(&value)));
            }
        };
        let (mut hasher, mut crc) = (Hasher::new(digest.function()), crc32fast::Hasher::new());
        for offset in (0..size_bytes).step_by(PIECE_BYTES as usize) {
            let piece = self.read_at(file, offset, PIECE_BYTES.min(size_bytes - offset))?;
            hasher.update(&piece);
            crc.update(&piece);
        }
        Ok((hasher.finish() == digest).then(|| crc.finalize()))
    }

    pub(super) fn read_at(&self, file: &File, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        self.folder.files.read(file, offset, &mut bytes).map(|()| bytes)
    }

    pub(super) fn open_pack(&self, serial: u64) -> io::Result<Arc<File>> {
        if let Some(pack) = self.open_packs.lock().get(&serial) {
            return Ok(pack.clone());
        }
        let pack = Arc::new(File::open(self.folder.pack(serial))?);
        let mut open = self.open_packs.lock();
        // Or an evicted pack could stay open, and keep its room.
        if self.state.lock().evicting_before <= serial {
            open.put(serial, pack.clone());
        }
        Ok(pack)
    }

    /// Gives `None` if the value is no longer there, or its record is damaged.
    pub(super) fn read_value(&self, name: Name, entry: Entry) -> io::Result<Option<Bytes>> {
        let Place::Packed(offset) = entry.place else {
            let file = File::open(self.folder.path_of(name, entry));
            let value = file.and_then(|file| self.read_at(&file, 0, entry.size_bytes));
            return Ok(if_readable(value)?.map(Bytes::from));
        };
        let (pack, len) = (self.open_pack(entry.serial), HEADER_BYTES as u64 + entry.size_bytes);
        let bytes = if_readable(pack.and_then(|pack| self.read_at(&pack, offset.into(), len)))?;
        Ok(bytes.and_then(|record| value_in(record, name)))
    }

    /// A packed value that needs no wait for the disk. `None` means to try the ordinary way.
    fn read_or_prefetch(&self, name: Name, entry: Entry) -> Option<Bytes> {
        let Place::Packed(offset) = entry.place else { return None };
        let pack = self.open_pack(entry.serial).ok()?;
        let mut record = vec![0; HEADER_BYTES + entry.size_bytes as usize];
        let is_read = self.folder.files.read_or_prefetch(&pack, offset.into(), &mut record).ok()?;
        is_read.then(|| value_in(record, name))?
    }

    /// Has `get` fetch a value. If that finds it gone, it was either moved meanwhile or is dropped.
    fn fetch<T>(
        &self,
        key: Key,
        get: impl Fn(Name, Entry) -> io::Result<Option<T>>,
    ) -> Result<Option<(Entry, T)>> {
        let name = Name::from(key);
        for _ in 0..TRIES {
            let Some(entry) = self.touch(name)?.filter(|it| it.fits(key)) else { return Ok(None) };
            match get(name, entry)? {
                Some(fetched) => return Ok(Some((entry, fetched))),
                None => self.writer().discard(name, entry)?,
            }
        }
        Err(restless(name))
    }

    /// Those of `digests` that are absent. The caller's list had `call_keys` in all.
    pub(super) fn missing(&self, digests: Vec<Digest>, call_keys: usize) -> Result<Vec<Digest>> {
        let (checkpoints, mut missing) = (self.state.lock().checkpoints, Vec::new());
        let mut digests: Vec<_> = digests.into_iter().enumerate().collect();
        // In the index's order, one look-up leaves much in the CPU's cache for the next.
        digests.sort_unstable_by_key(|(_, digest)| digest.hash());
        for (position, digest) in digests {
            let (key, name) = (Key::Blob(digest), Key::Blob(digest).into());
            match self.touch(name)?.filter(|entry| entry.fits(key)) {
                None => missing.push((position, digest)),
                Some(entry) if call_keys <= MAX_HOT_CALL_KEYS => {
                    self.state.lock().keep_hot(name, entry, None, checkpoints);
                }
                Some(_) => {}
            }
        }
        missing.sort_unstable_by_key(|(position, _)| *position);
        Ok(missing.into_iter().map(|(_, digest)| digest).collect())
    }

    /// Fills in the values that are `None`, where they exist. They are not checked against their keys.
    pub(super) fn read(&self, keys: &[Key], values: &mut [Option<Bytes>]) -> Result<()> {
        let checkpoints = self.state.lock().checkpoints;
        let keep = |key: Key, (entry, value): (Entry, Bytes)| {
            if keys.len() <= MAX_HOT_CALL_KEYS {
                self.state.lock().keep_hot(key.into(), entry, Some(&value), checkpoints);
            }
            value
        };
        // The disk is asked for all that is not in memory before any is waited for.
        let mut later = Vec::new();
        for (&key, value) in keys.iter().zip(values).filter(|(_, value)| value.is_none()) {
            let Some(entry) = self.touch(key.into())?.filter(|it| it.fits(key)) else { continue };
            match self.read_or_prefetch(key.into(), entry) {
                Some(read) => *value = Some(keep(key, (entry, read))),
                None => later.push((key, entry, value)),
            }
        }
        for (key, entry, value) in later {
            let read = match self.read_value(key.into(), entry)? {
                Some(read) => Some((entry, read)),
                None => self.fetch(key, |name, entry| self.read_value(name, entry))?,
            };
            *value = read.map(|read| keep(key, read));
        }
        Ok(())
    }

    /// For a blob that is not small.
    pub(super) fn open_file(&self, digest: Digest) -> Result<Option<StoredFile>> {
        let open = |name, entry: Entry| {
            let file = if_readable(File::open(self.folder.path_of(name, entry)))?;
            let Some(file) = file else { return Ok(None) };
            let crc = match entry.place {
                _ if file.metadata()?.len() != entry.size_bytes => None,
                Place::File(Some(checked)) => Some(checked.crc),
                _ => if_readable(self.hash(name, entry, &file))?.flatten(),
            };
            Ok(crc.map(|crc| StoredFile { file, crc, files: self.folder.files.clone() }))
        };
        Ok(self.fetch(Key::Blob(digest), open)?.map(|(_, file)| file))
    }

    /// Whether it is known, without I/O, that the value is there and needs no care.
    pub(in crate::store) fn has_settled(&self, key: Key) -> bool {
        let mut state = self.state.lock();
        state.known(key.into()).flatten().is_some_and(|it| it.fits(key) && state.is_settled(&it))
    }

    /// Whether the index lists the value, which may yet prove damaged.
    pub(in crate::store) fn lists(&self, key: Key) -> bool {
        self.entry(key.into()).ok().flatten().is_some_and(|entry| entry.fits(key))
    }

    pub(in crate::store) fn discard(&self, key: Key) -> Result<()> {
        let mut writer = self.writer();
        match self.entry(key.into())? {
            Some(entry) => Ok(writer.discard(key.into(), entry)?),
            None => Ok(()),
        }
    }
}

fn value_in(record: Vec<u8>, name: Name) -> Option<Bytes> {
    let is_its = Record::read(&record).is_some_and(|it| it.name == name);
    is_its.then(|| Bytes::from(record).split_off(HEADER_BYTES))
}

fn restless(name: Name) -> Error {
    Error::Unavailable(format!("{name} keeps moving in the store; raise gateway.max_store_size"))
}
