//! Bringing the index up to date with the files that were written since its last checkpoint.
//!
//! A clean stop is no different from a kill. Without an index, this reads every pack.

use std::collections::BTreeSet;
use std::io;

use super::Shared;
use super::entry::{Entry, Place};
use super::files::if_readable;
use super::folder::{FileName, group_of};
use super::ledger::{BLOCK_BYTES, Part, Total, file_charge};
use super::pack::{self, MAX_PACK_BYTES};

impl Shared {
    pub(super) fn recover(&self) -> io::Result<()> {
        let packs = self.folder.list_numbers(&self.folder.packs())?;
        let groups = self.folder.list_numbers(&self.folder.groups())?;
        let listed =
            packs.iter().copied().map(Part::Pack).chain(groups.iter().copied().map(Part::Group));
        let listed: BTreeSet<_> = listed.collect();
        let checkpointed = self.state.lock().ledger.clone();
        self.state.lock().recovering_from = Some(checkpointed.clone());
        for part in checkpointed.parts().filter(|it| !matches!(it, Part::Shard(_))) {
            if !listed.contains(&part) {
                self.state.lock().ledger.remove(part);
            }
        }
        let (tail, tail_bytes) = checkpointed.tail;
        for serial in packs {
            match checkpointed.has(Part::Pack(serial)) {
                true if serial < tail => {}
                true if serial == tail => self.replay_pack(serial, tail_bytes)?,
                false if serial < checkpointed.back => {
                    _ = self.folder.remove(&self.folder.pack(serial))
                }
                _ => self.replay_pack(serial, 0)?,
            }
            self.keep_up()?;
        }
        // Eviction may have taken from the oldest group since.
        let is_counted_afresh =
            |group| groups.first() == Some(&group) || group >= group_of(checkpointed.back);
        for &group in &groups {
            self.state.lock().ledger.add(Part::Group(group), Total::default());
            if is_counted_afresh(group) {
                self.replay_group(group, checkpointed.back, is_counted_afresh)?;
                self.keep_up()?;
            }
        }
        let mut state = self.state.lock();
        let stored_bytes = state.ledger.sum().bytes;
        state.room.add_found(stored_bytes);
        state.recovering_from = None;
        let was_long = state.checkpoints > 0;
        drop(state);
        self.checkpoint_if(|| was_long)
    }

    /// An unreadable pack counts as empty.
    pub(super) fn read_pack(&self, serial: u64, from: u64) -> io::Result<Vec<u8>> {
        let bytes = self.open_pack(serial).and_then(|pack| {
            let len = pack.metadata()?.len().min(MAX_PACK_BYTES);
            self.read_at(&pack, from, len.saturating_sub(from))
        });
        Ok(if_readable(bytes)?.unwrap_or_default())
    }

    fn replay_pack(&self, serial: u64, from: u64) -> io::Result<()> {
        let bytes = self.read_pack(serial, from)?;
        // The run that wrote it may have been killed, and the page cache is no proof.
        self.writer().note_unsynced(Part::Pack(serial));
        let mut state = self.state.lock();
        state.ledger.add(Part::Pack(serial), Total::default());
        state.ledger.back = state.ledger.back.max(serial + 1);
        for (offset, record) in pack::records(&bytes) {
            state.add_packed(serial, from + offset as u64, record);
        }
        Ok(())
    }

    /// Files are taken in unchecked, and are hashed when they are first used.
    fn replay_group(
        &self,
        group: u64,
        from_serial: u64,
        is_counted_afresh: impl Fn(u64) -> bool,
    ) -> io::Result<()> {
        let front = self.state.lock().ledger.front;
        let mut total = Total::default();
        for file in self.folder.list_group(group)?.into_iter().filter(|it| it.serial >= front) {
            let FileName { name, size_bytes, serial } = file;
            total = total.plus(Total::of_file(size_bytes));
            if serial < from_serial {
                continue;
            }
            // Its earlier name has been counted, unless that was in a group that is counted afresh.
            let is_counted = |old: &Entry| !is_counted_afresh(group_of(old.serial));
            let old = self
                .entry(name)?
                .filter(|old| !matches!(old.place, Place::File(_)) || is_counted(old));
            old.into_iter().for_each(|old| self.writer().release(name, old));
            let mut state = self.state.lock();
            state.set(name, Some(Entry { size_bytes, serial, place: Place::File(None) }));
            let end = serial.saturating_add(file_charge(size_bytes).clamp(BLOCK_BYTES, 1 << 40));
            state.ledger.back = state.ledger.back.max(end);
        }
        self.writer().note_unsynced(Part::Group(group));
        let ledger = &mut self.state.lock().ledger;
        ledger.remove(Part::Group(group));
        ledger.add(Part::Group(group), total);
        Ok(())
    }
}
