//! Adding, moving and removing values.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::entry::{Checked, Entry, Name, Place};
use super::files::if_found;
use super::folder::FileName;
use super::ledger::{BLOCK_BYTES, Part, Total, file_charge, packed_charge};
use super::migration::Migration;
use super::pack::Record;
use super::{Draft, Shared};
use crate::Result;
use crate::store::Key;

/// Values that go into a pack in one write. A longer list leaves other writers their turns.
const VALUES_AT_ONCE: usize = 256;

/// What only the one writer needs.
#[derive(Debug, Default)]
pub(super) struct Tail {
    pub(super) pack: Option<OpenPack>,
    /// Packs and groups that have changed since the last checkpoint began.
    pub(super) unsynced: Vec<Part>,
    /// The rest of the last listing of the oldest group.
    pub(super) oldest_files: VecDeque<FileName>,
    pub(super) migration: Migration,
}

#[derive(Debug)]
pub(super) struct OpenPack {
    pub(super) serial: u64,
    file: Arc<File>,
    len: u64,
}

/// The right to change the store's files and entries.
pub(super) struct Writer<'a> {
    pub(super) disk: &'a Shared,
    pub(super) tail: MutexGuard<'a, Tail>,
}

impl Shared {
    /// Stores values that have been checked against their keys.
    pub(in crate::store) fn put(self: &Arc<Self>, values: &[(Key, &[u8])]) -> Result<()> {
        for values in values.chunks(VALUES_AT_ONCE) {
            let mut records = Vec::<Record<'_>>::new();
            for &(key, value) in values {
                let name = Name::from(key);
                // A damaged blob is known only once it has been read, and is dropped then.
                if !name.is_result() && self.touch(name)?.is_some_and(|entry| entry.fits(key)) {
                    continue;
                } else if self.packs(value.len() as u64) {
                    records.push(Record { name, value });
                    continue;
                }
                let mut draft = Draft::new(self.clone(), None);
                draft.append(value)?;
                draft.commit(key)?;
            }
            if !records.is_empty() {
                let bytes = records.iter().map(|it| packed_charge(it.value.len() as u64)).sum();
                self.with_room(bytes, |writer| writer.append(&records))?;
                self.keep_written(&records, values.len());
            }
        }
        Ok(())
    }

    /// An action, a command or a result is written alone or nearly so, and is soon read.
    fn keep_written(&self, records: &[Record<'_>], call_values: usize) {
        let mut state = self.state.lock();
        let checkpoints = state.checkpoints;
        // Another writer may have replaced a result already.
        for record in records.iter().filter(|it| call_values <= 16 && !it.name.is_result()) {
            if let Some(Some(entry)) = state.known(record.name) {
                state.keep_hot(record.name, entry, Some(record.value), checkpoints);
            }
        }
    }
}

impl Writer<'_> {
    pub(super) fn append(&mut self, mut records: &[Record<'_>]) -> io::Result<()> {
        let mut bytes = Vec::new();
        while let Some(first) = records.first() {
            let (mut pack, max_bytes) = self.take_pack(first.len() as u64)?;
            bytes.clear();
            let fits = |record: &&Record<'_>| {
                let has_room = pack.len + (bytes.len() + record.len()) as u64 <= max_bytes;
                has_room.then(|| record.write(&mut bytes)).is_some()
            };
            let written;
            (written, records) = records.split_at(records.iter().take_while(fits).count());
            let replaced = written.iter().map(|record| self.disk.entry(record.name));
            let replaced = replaced.collect::<io::Result<Vec<_>>>()?;
            // After a failure the pack is not taken up again: no record may follow a broken one.
            self.disk.folder.files.write(&pack.file, pack.len, &bytes)?;
            self.note_unsynced(Part::Pack(pack.serial));
            let mut state = self.disk.state.lock();
            for record in written {
                state.add_packed(pack.serial, pack.len, *record);
                pack.len += record.len() as u64;
            }
            drop(state);
            self.tail.pack = Some(pack);
            for (record, old) in written.iter().zip(replaced) {
                old.into_iter().for_each(|old| self.release(record.name, old));
            }
        }
        Ok(())
    }

    /// A pack with room for a record, and its limit. The caller puts it back.
    fn take_pack(&mut self, record_bytes: u64) -> io::Result<(OpenPack, u64)> {
        let mut state = self.disk.state.lock();
        let max_bytes = state.room.pack_bytes();
        // A pack is evicted by the age of its first record.
        let is_young = |pack: &OpenPack| {
            state.ledger.newer_bytes(pack.serial) <= (state.room.max_bytes / 16).max(max_bytes)
        };
        let open = self.tail.pack.take();
        if let Some(pack) = open.filter(|it| it.len + record_bytes <= max_bytes && is_young(it)) {
            return Ok((pack, max_bytes));
        }
        let serial = state.ledger.advance(1);
        drop(state);
        let file = Arc::new(self.disk.folder.create(&self.disk.folder.pack(serial))?);
        self.disk.state.lock().ledger.add(Part::Pack(serial), Total::default());
        Ok((OpenPack { serial, file, len: 0 }, max_bytes))
    }

    pub(super) fn note_unsynced(&mut self, part: Part) {
        if !self.tail.unsynced.iter().rev().take(2).any(|&noted| noted == part) {
            self.tail.unsynced.push(part);
        }
    }

    /// Renames a file to the back of the store. `new_bytes` is the room that it did not take before.
    pub(super) fn place_file(
        &mut self,
        from: &Path,
        (name, size_bytes): (Name, u64),
        checked: Option<Checked>,
        new_bytes: u64,
    ) -> io::Result<()> {
        let (folder, replaced) = (&self.disk.folder, self.disk.entry(name)?);
        let serial = self.disk.state.lock().ledger.advance(new_bytes.max(BLOCK_BYTES));
        let to = folder.file(FileName { name, size_bytes, serial });
        folder.making_folder(&to, || folder.files.rename(from, &to))?;
        self.note_unsynced(Part::of_file(serial));
        let mut state = self.disk.state.lock();
        state.ledger.add(Part::of_file(serial), Total::of_file(size_bytes));
        state.set(name, Some(Entry { size_bytes, serial, place: Place::File(checked) }));
        drop(state);
        replaced.into_iter().for_each(|old| self.release(name, old));
        Ok(())
    }

    pub(super) fn add_file(
        &mut self,
        from: &Path,
        key: Key,
        size_bytes: u64,
        crc: u32,
    ) -> io::Result<()> {
        let checked = Checked { run: self.disk.state.lock().run, crc };
        self.place_file(from, (key.into(), size_bytes), Some(checked), file_charge(size_bytes))
    }

    /// Gives up the place of a value whose entry has changed. A record stays until its pack goes.
    pub(super) fn release(&mut self, name: Name, old: Entry) {
        let (part, total) = match old.place {
            Place::Packed(_) => (Part::Pack(old.serial), Total { bytes: 0, values: 1 }),
            Place::File(_) => {
                self.disk.folder.remove(&self.disk.folder.path_of(name, old));
                (Part::of_file(old.serial), Total::of_file(old.size_bytes))
            }
            // The migration deletes the file, once its copy is durable.
            Place::Old(_) => (Part::Shard(name.shard()), Total::of_file(old.size_bytes)),
        };
        self.disk.state.lock().ledger.subtract(part, total);
    }

    /// Drops a damaged or vanished value, unless its entry has changed.
    pub(super) fn discard(&mut self, name: Name, entry: Entry) -> io::Result<()> {
        if self.disk.entry(name)? == Some(entry) {
            tracing::warn!(%name, "dropping a damaged or vanished value");
            self.disk.state.lock().set(name, None);
            self.release(name, entry);
        }
        Ok(())
    }

    /// Returns false, and does nothing, if the value's entry has changed.
    pub(super) fn move_to_back(&mut self, name: Name, entry: Entry) -> io::Result<bool> {
        if self.disk.entry(name)? != Some(entry) {
            return Ok(false);
        }
        let (from, file) = (self.disk.folder.path_of(name, entry), (name, entry.size_bytes));
        let moved = match entry.place {
            Place::File(checked) => if_found(self.place_file(&from, file, checked, 0))?,
            Place::Old(_) if !self.disk.packs(entry.size_bytes) => {
                if_found(self.place_file(&from, file, None, file_charge(entry.size_bytes)))?
            }
            Place::Old(_) | Place::Packed(_) => {
                let is_right =
                    |value: &_| !entry.is_old() || name.key(entry.size_bytes).matches(value);
                let value = self.disk.read_value(name, entry)?.filter(|value| is_right(&value[..]));
                value.map(|value| self.append(&[Record { name, value: &value }])).transpose()?
            }
        };
        moved.map_or_else(|| self.discard(name, entry), Ok).map(|()| true)
    }
}
