//! Taking over the files of format 1, while the store serves them.
//!
//! Their names hold a serial that only a listing tells. So each of their 256 folders, or *shards*,
//! is first listed into the index: in the background, or when a look-up needs it. Then each value
//! moves to the back of the store as if it had been used. Until then, they are the first to be evicted.

use std::collections::{BTreeSet, HashSet};
use std::time::{Duration, Instant};
use std::{fs, io};

use super::Shared;
use super::entry::{Entry, Name, Place};
use super::files::if_found;
use super::folder::FileName;
use super::ledger::{Part, Total};
use super::writing::Writer;
use crate::Result;

#[derive(Debug, Default)]
pub(super) struct Migration {
    /// Those that have values left to move. The first is under way.
    shards: BTreeSet<u8>,
    /// What is left of the first shard's listing, newest first.
    files: Option<Vec<FileName>>,
    /// Shards whose files can go after a checkpoint, and how many files they had.
    moved: Vec<u8>,
    moved_files: usize,
}

impl Shared {
    pub(super) fn begin_migration(&self, listing_time: Duration) -> io::Result<()> {
        let parse =
            |text: &str| u8::from_str_radix(text, 16).ok().filter(|it| format!("{it:02x}") == text);
        let shards: BTreeSet<_> = self.folder.list(&self.folder.root, parse)?.into_iter().collect();
        let mut state = self.state.lock();
        for shard in (0..=u8::MAX).filter(|shard| !shards.contains(shard)) {
            state.ledger.remove(Part::Shard(shard));
        }
        state.unlisted =
            shards.iter().copied().filter(|&it| !state.ledger.has(Part::Shard(it))).collect();
        drop(state);
        if !shards.is_empty() {
            tracing::info!("moving the store's files to format 2; it serves them meanwhile");
        }
        self.writer().tail.migration.shards = shards;
        let began = Instant::now();
        while began.elapsed() < listing_time && self.list_next_shard()? {}
        Ok(())
    }

    pub(super) fn list_shard_of(&self, name: Name) -> io::Result<()> {
        let is_unlisted = self.state.lock().unlisted.contains(&name.shard());
        if is_unlisted { self.list_shard(name.shard()) } else { Ok(()) }
    }

    fn list_next_shard(&self) -> io::Result<bool> {
        let next = self.state.lock().unlisted.first().copied();
        next.map_or(Ok(false), |shard| self.list_shard(shard).map(|()| true))
    }

    fn list_shard(&self, shard: u8) -> io::Result<()> {
        self.keep_up()?;
        self.writer().list_shard(shard)
    }

    /// Does a little of the migration. Returns whether any is left.
    pub(super) fn migrate(&self) -> Result<bool> {
        if self.list_next_shard()? {
            return Ok(true);
        }
        let has_more = self.with_room(0, |writer| match writer.next_old()? {
            Some((name, entry)) => writer.move_to_back(name, entry),
            None => Ok(false),
        })?;
        let (shards, files) = {
            let Migration { moved, moved_files, .. } = &self.writer().tail.migration;
            (moved.clone(), *moved_files)
        };
        if !shards.is_empty() && (!has_more || files >= self.checkpoint_changes) {
            self.checkpoint_if(|| true)?;
            shards.iter().try_for_each(|&shard| self.delete_shard(shard))?;
            let migration = &mut self.writer().tail.migration;
            migration.moved.drain(..shards.len());
            migration.moved_files -= files;
            if !has_more {
                tracing::info!("the store's files are all in format 2");
            }
        }
        Ok(has_more)
    }

    fn delete_shard(&self, shard: u8) -> io::Result<()> {
        for file in self.folder.list_shard(shard)? {
            if_found(self.folder.files.remove(&self.folder.old_file(file)))?;
        }
        // It stays if it holds a file that is not the store's.
        let _ = fs::remove_dir(self.folder.shard(shard));
        self.state.lock().ledger.remove(Part::Shard(shard));
        Ok(())
    }
}

impl Writer<'_> {
    fn files_newest_first(&self, shard: u8) -> io::Result<Vec<FileName>> {
        let mut files = self.disk.folder.list_shard(shard)?;
        files.sort_unstable_by_key(|file| std::cmp::Reverse(file.serial));
        Ok(files)
    }

    fn list_shard(&mut self, shard: u8) -> io::Result<()> {
        if !self.disk.state.lock().unlisted.contains(&shard) {
            return Ok(());
        }
        let (mut entries, mut seen) = (Vec::new(), HashSet::new());
        for file in self.files_newest_first(shard)? {
            let FileName { name, size_bytes: named_bytes, serial } = file;
            if !seen.insert(name) || self.disk.entry(name)?.is_some() {
                continue;
            }
            // A result's name has the size of its key.
            let size_bytes = match name.is_result() {
                true => if_found(fs::metadata(self.disk.folder.old_file(file)))?
                    .map_or(0, |it| it.len()),
                false => named_bytes,
            };
            entries.push((name, Entry { size_bytes, serial, place: Place::Old(named_bytes) }));
        }
        let total = entries
            .iter()
            .map(|(_, it)| Total::of_file(it.size_bytes))
            .fold(Total::default(), Total::plus);
        let mut state = self.disk.state.lock();
        entries.into_iter().for_each(|(name, entry)| state.set(name, Some(entry)));
        state.ledger.add(Part::Shard(shard), total);
        state.room.add_found(total.bytes);
        state.unlisted.remove(&shard);
        Ok(())
    }

    /// The next value that is still in format 1.
    fn next_old(&mut self) -> io::Result<Option<(Name, Entry)>> {
        while let Some(&shard) = self.tail.migration.shards.first() {
            if self.tail.migration.files.is_none() {
                self.list_shard(shard)?;
                self.tail.migration.files = Some(self.files_newest_first(shard)?);
            }
            let Migration { shards, files, moved, moved_files } = &mut self.tail.migration;
            while let Some(file) = files.as_ref().and_then(|files| files.last()) {
                if let Some(entry) = self.disk.entry(file.name)?.filter(Entry::is_old) {
                    return Ok(Some((file.name, entry)));
                }
                files.as_mut().and_then(Vec::pop);
                *moved_files += 1;
            }
            *files = None;
            moved.extend(shards.pop_first());
        }
        Ok(None)
    }

    /// Returns false if no value is left in format 1.
    pub(super) fn evict_old(&mut self) -> io::Result<bool> {
        let Some((name, entry)) = self.next_old()? else { return Ok(false) };
        self.disk.state.lock().evictions += 1;
        if self.is_pinned(name, entry.size_bytes) {
            return self.move_to_back(name, entry);
        }
        let mut state = self.disk.state.lock();
        state.set(name, None);
        state.evicted_values += 1;
        drop(state);
        self.release(name, entry);
        self.disk.folder.remove(&self.disk.folder.path_of(name, entry));
        Ok(true)
    }
}
