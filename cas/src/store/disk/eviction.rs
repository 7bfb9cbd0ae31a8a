//! Making room, by deleting from the front of the store.

use std::{fs, io};

use super::Shared;
use super::entry::{Entry, Name, Place};
use super::folder::{FileName, group_of};
use super::ledger::{Part, Total};
use super::state::State;
use super::writing::Writer;
use crate::Result;

/// How often the store gives up a share of itself for one write that finds the disk full.
const DISK_FULL_TRIES: usize = 4;

pub(in crate::store) fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl Shared {
    /// Sets room aside, and evicts what that takes. The caller gives it back.
    pub(super) fn reserve(&self, bytes: u64) -> Result<()> {
        let reserve = || self.state.lock().room.reserve(bytes);
        reserve().or_else(|_| {
            self.recent_trees.clear();
            reserve()
        })?;
        let is_over = self.state.lock().is_over_limit();
        let evicted = if is_over { self.writer().evict() } else { Ok(()) };
        Ok(evicted.inspect_err(|_| self.release(bytes))?)
    }

    pub(super) fn release(&self, bytes: u64) {
        self.state.lock().room.reserved_bytes -= bytes;
    }

    /// Makes a change that takes up to `bytes`. It may be run again after it has failed.
    pub(super) fn with_room<T>(
        &self,
        bytes: u64,
        mut change: impl FnMut(&mut Writer<'_>) -> io::Result<T>,
    ) -> Result<T> {
        self.keep_up()?;
        if bytes > 0 {
            self.reserve(bytes)?;
        }
        let mut reserved_bytes = bytes;
        let changed = self.evicting_if_full(|| {
            let mut writer = self.writer();
            // Given back in the same turn, or another writer would evict for it twice.
            change(&mut writer).inspect(|_| self.release(std::mem::take(&mut reserved_bytes)))
        });
        self.release(reserved_bytes);
        // A move makes its room afterwards, or that could evict the very value that it is to save.
        changed.map_err(Into::into).and_then(|changed| self.reserve(0).map(|()| changed))
    }

    /// Runs `write` again, after evicting, if the disk is fuller than the store's limit foresaw.
    pub(crate) fn evicting_if_full<T>(
        &self,
        mut write: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 0..DISK_FULL_TRIES {
            let evictions = self.evictions();
            match write() {
                Err(error) if is_disk_full(&error) => self.give_way(evictions)?,
                outcome => return outcome,
            }
        }
        write()
    }

    fn give_way(&self, evictions: u64) -> io::Result<()> {
        self.recent_trees.clear();
        let mut writer = self.writer();
        // Writers that met the full disk together make room once.
        if self.evictions() != evictions {
            return Ok(());
        }
        let stored_bytes = self.state.lock().ledger.sum().bytes;
        tracing::warn!(
            stored_bytes,
            "the disk is full before the store is, so a sixteenth of the store is evicted; lower \
             gateway.max_store_size"
        );
        writer.evict_while(|state| state.ledger.sum().bytes > stored_bytes / 16 * 15)
    }
}

impl Writer<'_> {
    /// Evicts until the store is within its limit.
    pub(super) fn evict(&mut self) -> io::Result<()> {
        self.evict_while(State::is_over_limit)
    }

    /// It also stops once it has been through all that the store held, since the rest is pinned.
    fn evict_while(&mut self, is_too_full: impl Fn(&State) -> bool) -> io::Result<()> {
        let (state, end) = (&self.disk.state, self.disk.state.lock().ledger.back);
        while is_too_full(&state.lock()) {
            if self.evict_old()? {
                continue;
            }
            let (file, pack) = (self.oldest_file()?, state.lock().ledger.oldest_pack());
            match (file.filter(|it| it.serial < end), pack.filter(|&it| it < end)) {
                (Some(file), pack) if pack.is_none_or(|it| file.serial < it) => {
                    self.evict_file(file)?
                }
                (_, Some(pack)) => self.evict_pack(pack)?,
                (_, None) => break,
            }
        }
        Ok(())
    }

    fn oldest_file(&mut self) -> io::Result<Option<FileName>> {
        while self.tail.oldest_files.is_empty() {
            let (group, front, newest) = {
                let ledger = &self.disk.state.lock().ledger;
                (ledger.oldest_group(), ledger.front, group_of(ledger.back))
            };
            let Some(group) = group else { break };
            let (evicted, files) =
                self.disk.folder.list_group(group)?.into_iter().partition(|it| it.serial < front);
            self.tail.oldest_files = files;
            // A power cut can bring them back.
            evicted
                .into_iter()
                .for_each(|it| _ = self.disk.folder.remove(&self.disk.folder.file(it)));
            if self.tail.oldest_files.is_empty() {
                self.disk.state.lock().ledger.remove(Part::Group(group));
                if group < newest {
                    let _ = fs::remove_dir(self.disk.folder.group(group));
                }
            }
        }
        Ok(self.tail.oldest_files.front().copied())
    }

    /// From here on, whoever finds a value before `serial` waits for the writer and looks again.
    fn begin_evicting(&self, serial: u64) {
        let mut state = self.disk.state.lock();
        state.evicting_before = state.evicting_before.max(serial + 1);
        state.evictions += 1;
    }

    fn end_evicting(&self, serial: u64, values: u64) {
        let mut state = self.disk.state.lock();
        state.ledger.front = state.ledger.front.max(serial + 1);
        state.evicted_values += values;
    }

    fn evict_file(&mut self, file: FileName) -> io::Result<()> {
        let FileName { name, size_bytes, serial } = file;
        self.begin_evicting(serial);
        let is_its = |it: &Entry| it.serial == serial && matches!(it.place, Place::File(_));
        let mut evicted = 0;
        match self.disk.entry(name)?.filter(is_its) {
            Some(entry) if self.is_pinned(name, size_bytes) => {
                _ = self.move_to_back(name, entry)?
            }
            entry => {
                evicted = u64::from(entry.is_some());
                // A file that was moved since the listing has been counted out already.
                if self.disk.folder.remove(&self.disk.folder.file(file)) || entry.is_some() {
                    let ledger = &mut self.disk.state.lock().ledger;
                    ledger.subtract(Part::of_file(serial), Total::of_file(size_bytes));
                }
            }
        }
        self.end_evicting(serial, evicted);
        self.tail.oldest_files.pop_front();
        Ok(())
    }

    pub(super) fn is_pinned(&self, name: Name, size_bytes: u64) -> bool {
        self.disk.state.lock().room.is_pinned(name, size_bytes)
    }

    fn evict_pack(&mut self, serial: u64) -> io::Result<()> {
        self.begin_evicting(serial);
        self.tail.pack.take_if(|pack| pack.serial == serial);
        let has_pins = self.disk.state.lock().room.has_pins();
        let bytes = if has_pins { self.disk.read_pack(serial, 0)? } else { Vec::new() };
        let mut pinned = Vec::new();
        for (offset, record) in super::pack::records(&bytes) {
            let is_its =
                |it: Entry| it.serial == serial && it.place == Place::Packed(offset as u32);
            if self.is_pinned(record.name, record.value.len() as u64)
                && self.disk.entry(record.name)?.is_some_and(is_its)
            {
                pinned.push(record);
            }
        }
        let moved = self.append(&pinned);
        // On a full disk, the room for the copies is that of the pack itself.
        let is_full = moved.as_ref().is_err_and(is_disk_full);
        moved.or_else(|error| if is_full { Ok(()) } else { Err(error) })?;
        let values = self.drop_pack(serial);
        self.end_evicting(serial, values);
        if is_full { self.append(&pinned) } else { Ok(()) }
    }

    /// Returns how many values went with it.
    pub(super) fn drop_pack(&mut self, serial: u64) -> u64 {
        self.tail.pack.take_if(|pack| pack.serial == serial);
        let total = self.disk.state.lock().ledger.remove(Part::Pack(serial));
        self.disk.folder.remove(&self.disk.folder.pack(serial));
        self.disk.open_packs.lock().pop(&serial);
        total.values
    }
}
