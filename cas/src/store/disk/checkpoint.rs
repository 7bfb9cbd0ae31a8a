//! Making the index's recent changes durable, which bounds both their memory and the next start.
//!
//! Packs are synced before the entries that point into them. An entry of the table can therefore be
//! believed without reading its record.

use std::io;
use std::sync::Arc;

use super::Shared;
use super::files::if_found;
use super::ledger::Part;
use super::state::State;

/// A checkpoint is due after so many changes, or so many bytes in packs. A start reads up to four
/// times as much.
pub(super) const CHANGES: usize = 50_000;
const TAIL_BYTES: u64 = 64 << 20;

#[derive(Debug, Default)]
pub(super) struct Checkpointing {
    /// Packs and groups that a checkpoint has yet to sync.
    unsynced: Vec<Part>,
    /// The number of checkpoints when the table last had nothing to merge.
    pub(super) merged_after: Option<u64>,
}

impl Shared {
    fn is_due(&self, state: &State, times: usize) -> bool {
        state.pending.len() >= times * self.checkpoint_changes
            || state.tail_bytes >= times as u64 * TAIL_BYTES
    }

    pub(super) fn is_checkpoint_due(&self) -> bool {
        self.is_due(&self.state.lock(), 1)
    }

    /// Call it before a change, holding no lock. It waits if the checkpoints have fallen behind.
    pub(super) fn keep_up(&self) -> io::Result<()> {
        if self.is_checkpoint_due() {
            self.signal.wake();
            if self.is_due(&self.state.lock(), 2) {
                self.checkpoint_if(|| self.is_due(&self.state.lock(), 2))?;
            }
        }
        Ok(())
    }

    /// `is_wanted` is asked once no other checkpoint is under way.
    pub(super) fn checkpoint_if(&self, is_wanted: impl FnOnce() -> bool) -> io::Result<()> {
        let mut checkpointing = self.checkpointing.lock();
        if !is_wanted() {
            return Ok(());
        }
        // Merging comes first, so that writers cannot pile up tables for every look-up to search.
        while self.merge_step(&checkpointing)? {}
        self.evicting_if_full(|| self.checkpoint(&mut checkpointing.unsynced))
    }

    /// Returns whether there was anything to merge. The argument shows that its lock is held.
    pub(super) fn merge_step(&self, _: &Checkpointing) -> io::Result<bool> {
        let front = self.state.lock().ledger.front;
        self.evicting_if_full(|| self.table.compact(front))
    }

    fn checkpoint(&self, unsynced: &mut Vec<Part>) -> io::Result<()> {
        let (changes, ledger, tail_bytes) = {
            let mut writer = self.writer();
            unsynced.append(&mut writer.tail.unsynced);
            let mut state = self.state.lock();
            let changes = Arc::new(std::mem::take(&mut state.pending));
            state.committing = Some(changes.clone());
            let ledger = state.recovering_from.as_ref().unwrap_or(&state.ledger).clone();
            (changes, ledger, std::mem::take(&mut state.tail_bytes))
        };
        let mut sorted: Vec<_> = changes.iter().map(|(name, entry)| (*name, *entry)).collect();
        sorted.sort_unstable_by_key(|(name, _)| *name);
        let committed = self.sync(unsynced).and_then(|()| self.table.commit(&sorted, &ledger));
        let mut state = self.state.lock();
        if committed.is_err() {
            sorted
                .into_iter()
                .for_each(|(name, entry)| _ = state.pending.entry(name).or_insert(entry));
            state.tail_bytes += tail_bytes;
        }
        state.committing = None;
        state.checkpoints += 1;
        committed
    }

    fn sync(&self, unsynced: &mut Vec<Part>) -> io::Result<()> {
        let (folder, files) = (&self.folder, &self.folder.files);
        unsynced.sort_unstable();
        unsynced.dedup();
        while let Some(&part) = unsynced.last() {
            match part {
                // A second sync would succeed, whatever the first has lost.
                Part::Pack(serial) => {
                    if_found(files.sync(&folder.pack(serial))).inspect_err(|error| {
                        tracing::warn!(%error, serial, "dropping a pack that cannot be synced");
                        self.writer().drop_pack(serial);
                    })?
                }
                Part::Group(group) => if_found(files.sync(&folder.group(group)))?,
                Part::Shard(_) => None,
            };
            unsynced.pop();
        }
        let folders = [folder.packs(), folder.groups(), folder.root.clone()];
        folders.iter().try_for_each(|path| if_found(files.sync(path)).map(drop))
    }
}
