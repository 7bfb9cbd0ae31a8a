//! What the disk keeps in memory. No I/O, so its lock is never held for long.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;

use super::entry::{Entry, Name, Place};
use super::ledger::{Ledger, Part, Total, file_charge, packed_charge};
use super::pack::Record;
use super::room::Room;
use crate::store::{MAX_SMALL_BYTES, Usage};

const MAX_HOT_BYTES: usize = 24 << 20;
const HOT_ENTRY_BYTES: usize = 160;

/// `None` for a value that was removed.
pub(super) type Changes = HashMap<Name, Option<Entry>>;

#[derive(Debug)]
pub(super) struct State {
    pub(super) ledger: Ledger,
    pub(super) room: Room,
    /// Tells this run from the others.
    pub(super) run: u64,
    /// The index's changes since the last checkpoint began.
    pub(super) pending: Changes,
    /// And those of a checkpoint that has yet to succeed.
    pub(super) committing: Option<Arc<Changes>>,
    pub(super) checkpoints: u64,
    /// What a checkpoint records during recovery, so that a recovery that is cut short starts over.
    pub(super) recovering_from: Option<Ledger>,
    /// Written to packs since the last checkpoint began.
    pub(super) tail_bytes: u64,
    /// What lies before this serial is evicted, or about to be.
    pub(super) evicting_before: u64,
    /// Rises before anything is evicted.
    pub(super) evictions: u64,
    pub(super) evicted_values: u64,
    /// Folders of format 1 whose files the index does not have yet.
    pub(super) unlisted: BTreeSet<u8>,
    /// What small calls have lately used, so that the next one needs no other thread.
    hot: LruCache<Name, (Entry, Option<Bytes>)>,
    hot_bytes: usize,
}

fn hot_bytes(value: &Option<Bytes>) -> usize {
    HOT_ENTRY_BYTES + value.as_ref().map_or(0, Bytes::len)
}

impl State {
    pub(super) fn new(ledger: Ledger, room: Room) -> Self {
        Self {
            evicting_before: ledger.front,
            ledger,
            room,
            run: fastrand::u64(..),
            pending: Changes::new(),
            committing: None,
            checkpoints: 0,
            recovering_from: None,
            tail_bytes: 0,
            evictions: 0,
            evicted_values: 0,
            unlisted: BTreeSet::new(),
            hot: LruCache::unbounded(),
            hot_bytes: 0,
        }
    }

    pub(super) fn usage(&self) -> Usage {
        let Total { bytes, values } = self.ledger.sum();
        Usage {
            max_bytes: self.room.max_bytes,
            used_bytes: bytes.saturating_add(self.room.reserved_bytes),
            held_bytes: self.room.pinned_bytes,
            files: values,
            evicted_files: self.evicted_values,
        }
    }

    pub(super) fn is_over_limit(&self) -> bool {
        self.usage().used_bytes > self.room.max_bytes
    }

    /// The entry of `name` or its absence, unless only the table knows.
    pub(super) fn known(&mut self, name: Name) -> Option<Option<Entry>> {
        let hot = self.hot.get(&name).map(|(entry, _)| Some(*entry));
        let entry = hot.or_else(|| self.changed(name))?;
        Some(entry.filter(|entry| self.is_stored(name, entry)))
    }

    fn changed(&self, name: Name) -> Option<Option<Entry>> {
        self.pending.get(&name).or_else(|| self.committing.as_ref()?.get(&name)).copied()
    }

    /// Eviction leaves the entries of its values behind.
    pub(super) fn is_stored(&self, name: Name, entry: &Entry) -> bool {
        match entry.place {
            Place::Packed(_) => self.ledger.has(Part::Pack(entry.serial)),
            Place::File(_) => entry.serial >= self.ledger.front,
            Place::Old(_) => self.ledger.has(Part::Shard(name.shard())),
        }
    }

    pub(super) fn is_trusted(&self, entry: &Entry) -> bool {
        match entry.place {
            Place::Packed(_) => true,
            Place::File(checked) => checked.is_some_and(|checked| checked.run == self.run),
            Place::Old(_) => false,
        }
    }

    /// Whether a use should move the value to the back. That is a rename for a file, but a copy
    /// for a packed value, which therefore waits until eviction is near.
    pub(super) fn is_due_to_move(&self, entry: &Entry) -> bool {
        let (newer, max_bytes) = (self.ledger.newer_bytes(entry.serial), self.room.max_bytes);
        entry.serial < self.evicting_before
            || match entry.place {
                Place::Packed(_) => newer > max_bytes / 3 * 2,
                Place::File(_) => {
                    newer.saturating_sub(file_charge(entry.size_bytes)) > max_bytes / 16
                }
                Place::Old(_) => true,
            }
    }

    /// Whether a use of it leaves nothing to do.
    pub(super) fn is_settled(&self, entry: &Entry) -> bool {
        self.is_trusted(entry) && !self.is_due_to_move(entry)
    }

    pub(super) fn set(&mut self, name: Name, entry: Option<Entry>) {
        self.pending.insert(name, entry);
        self.hot_bytes -= self.hot.pop(&name).map_or(0, |(_, value)| hot_bytes(&value));
    }

    /// Takes in a record that lies at the end of the newest pack.
    pub(super) fn add_packed(&mut self, serial: u64, offset: u64, record: Record<'_>) {
        let (size_bytes, len) = (record.value.len() as u64, record.len() as u64);
        self.ledger.add(Part::Pack(serial), Total { bytes: packed_charge(size_bytes), values: 1 });
        self.ledger.advance(packed_charge(size_bytes));
        self.ledger.tail = (serial, offset + len);
        self.tail_bytes += len;
        let place = Place::Packed(offset as u32);
        self.set(record.name, Some(Entry { size_bytes, serial, place }));
    }

    pub(super) fn hot_value(&mut self, name: Name) -> Option<Bytes> {
        self.hot.get(&name)?.1.clone()
    }

    /// `checkpoints` is that count from before `entry` was looked up. With it and the changes in
    /// memory, this can tell that the entry still stands.
    pub(super) fn keep_hot(
        &mut self,
        name: Name,
        entry: Entry,
        value: Option<&[u8]>,
        checkpoints: u64,
    ) {
        let stands =
            self.changed(name).map_or(checkpoints == self.checkpoints, |it| it == Some(entry));
        if !stands || self.hot.peek(&name).is_some_and(|(_, kept)| kept.is_some()) {
            return;
        }
        // A copy, since a slice could keep a whole request alive.
        let value =
            value.filter(|it| it.len() as u64 <= MAX_SMALL_BYTES).map(Bytes::copy_from_slice);
        self.hot_bytes += hot_bytes(&value);
        self.hot_bytes -= self.hot.put(name, (entry, value)).map_or(0, |(_, old)| hot_bytes(&old));
        while self.hot_bytes > MAX_HOT_BYTES
            && let Some((_, (_, cold))) = self.hot.pop_lru()
        {
            self.hot_bytes -= hot_bytes(&cold);
        }
    }
}
