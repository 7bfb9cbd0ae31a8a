//! A gateway's own copy of the packs' indexes. It is kept on the disk, so that memory does not follow
//! the number of blobs, and a restart reads only the end of the log again. It may be deleted.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use headrace_wire::codec;
use lsm_tree::compaction::filter::Context;
use lsm_tree::compaction::{CompactionFilter, Factory, ItemAccessor, Leveled, Verdict};
use lsm_tree::config::{BlockSizePolicy, PartitioningPolicy};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, SeqNo, SequenceNumberCounter,
};
use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::pack::Entry;
use crate::store::disk::{NAME_BYTES, Name, Shared, is_disk_full};
use crate::{Result, blocking};

/// So many entries gather in memory before they go to the disk.
const RECENT_ENTRIES: usize = if cfg!(test) { 2000 } else { 100_000 };
const CACHE_BYTES: u64 = 16 << 20;
const OPEN_TABLES: usize = 128;
/// With this many unmerged tables, reading the log waits for the merging.
const MAX_UNMERGED_TABLES: usize = 16;
const INLINE_KEYS: usize = 1024;
/// It sorts after every name, none of which has this kind.
const POSITION_KEY: [u8; NAME_BYTES] = [u8::MAX; NAME_BYTES];

/// How much of which bucket's log the index holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Position {
    pub(super) bucket_id: u64,
    /// It has every pack of the rounds before this one.
    pub(super) round: u64,
}

/// Any thread may look up, and one at a time may do the rest.
pub(super) struct Index {
    folder: PathBuf,
    /// The store on the same disk. Weak, so that merging does not keep its folder locked.
    disk: Weak<Shared>,
    recent: RwLock<HashMap<Name, Entry>>,
    /// Made by the first save, which a small bucket never needs.
    tree: RwLock<Option<Tree>>,
    merging: Mutex<()>,
    /// Merging drops the entries of generations before this.
    oldest_generation: Arc<AtomicU64>,
    is_damaged: AtomicBool,
}

struct Tree {
    entries: AnyTree,
    seqno: SequenceNumberCounter,
    /// An earlier store on this folder may still be finishing a transfer.
    _lock: File,
}

impl std::fmt::Debug for Index {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Index").field(&self.folder).finish()
    }
}

impl Index {
    pub(super) fn new(folder: PathBuf, disk: Weak<Shared>) -> Self {
        let (recent, tree, merging, oldest_generation, is_damaged) = Default::default();
        Self { folder, disk, recent, tree, merging, oldest_generation, is_damaged }
    }

    /// Runs `write` again, after evicting from the store, if the disk is full. Blocks.
    pub(super) fn with_room(&self, mut write: impl FnMut() -> io::Result<()>) -> io::Result<()> {
        write().or_else(|error| match self.disk.upgrade() {
            Some(disk) if is_disk_full(&error) => disk.evicting_if_full(write),
            _ => Err(error),
        })
    }

    /// Gives the round to read on from, after emptying an index that is damaged or is that of
    /// another bucket. Blocks.
    pub(super) fn open(&self, bucket_id: u64) -> io::Result<u64> {
        let mut tree = self.tree.write();
        *tree = None;
        self.recent.write().clear();
        if !self.folder.try_exists()? {
            return Ok(0);
        }
        let lock = self.lock_folder()?;
        if !self.is_damaged.swap(false, Relaxed)
            && let Ok(opened) = self.open_tree(lock)
            && let Ok(Some(position)) = opened.get::<Position>(&POSITION_KEY)
            && position.bucket_id == bucket_id
        {
            *tree = Some(opened);
            return Ok(position.round);
        }
        tracing::info!("reading the bucket's index anew");
        fs::remove_dir_all(&self.folder).map(|()| 0)
    }

    fn lock_folder(&self) -> io::Result<File> {
        fs::create_dir_all(&self.folder)?;
        let lock = File::open(&self.folder)?;
        lock.try_lock()?;
        Ok(lock)
    }

    fn open_tree(&self, lock: File) -> io::Result<Tree> {
        let seqno = SequenceNumberCounter::default();
        let retired = Retired(self.oldest_generation.clone());
        let entries = Config::new(&self.folder, seqno.clone(), SequenceNumberCounter::default())
            .use_cache(Arc::new(Cache::with_capacity_bytes(CACHE_BYTES)))
            .use_descriptor_table(Some(Arc::new(DescriptorTable::new(OPEN_TABLES))))
            .data_block_size_policy(BlockSizePolicy::all(2 << 10))
            // In parts, which the cache holds or not, so that memory does not follow the tables' size.
            .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
            .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
            .with_compaction_filter_factory(Some(Arc::new(retired)))
            .open()
            .map_err(convert)?;
        seqno.fetch_max(entries.get_highest_seqno().map_or(1, |last| last + 1));
        Ok(Tree { entries, seqno, _lock: lock })
    }

    /// Whether it must be [opened](Self::open) again.
    pub(super) fn is_damaged(&self) -> bool {
        self.is_damaged.load(Relaxed)
    }

    fn noting_damage<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        use io::ErrorKind::{InvalidData, InvalidInput, NotFound, UnexpectedEof};
        outcome.inspect_err(|error| {
            if matches!(error.kind(), InvalidData | InvalidInput | NotFound | UnexpectedEof) {
                self.is_damaged.store(true, Relaxed);
            }
        })
    }

    /// The entry that holds for each name. It may be a removal, or of a retired generation.
    pub(super) async fn get(self: &Arc<Self>, names: Vec<Name>) -> Result<Vec<Option<Entry>>> {
        if names.len() <= INLINE_KEYS
            && let Some(tree) = self.tree.try_read()
            && tree.is_none()
        {
            return Ok(self.look_up(&names, None)?);
        }
        let index = self.clone();
        blocking(move || Ok(index.look_up(&names, index.tree.read().as_ref())?)).await
    }

    fn look_up(&self, names: &[Name], tree: Option<&Tree>) -> io::Result<Vec<Option<Entry>>> {
        let look_up = |&name: &Name| {
            // In this order, since a save moves entries the same way.
            let recent = self.recent.read().get(&name).copied();
            let saved = tree.map_or(Ok(None), |tree| tree.get::<Entry>(&name.to_bytes()))?;
            Ok(recent.filter(|it| saved.is_none_or(|saved| it.outranks(&saved, name))).or(saved))
        };
        self.noting_damage(names.iter().map(look_up).collect())
    }

    pub(super) fn add(&self, entries: Vec<(Name, Entry)>) {
        let mut recent = self.recent.write();
        for (name, entry) in entries {
            let known = recent.entry(name).or_insert(entry);
            if entry.outranks(known, name) {
                *known = entry;
            }
        }
    }

    pub(super) fn is_save_due(&self) -> bool {
        self.recent.read().len() >= RECENT_ENTRIES
    }

    /// Moves the entries in memory to the disk, all or none. Blocks.
    pub(super) fn save(&self, position: Position) -> io::Result<()> {
        if self.tree.read().is_none() {
            let opened = self.open_tree(self.lock_folder()?);
            *self.tree.write() = Some(self.noting_damage(opened)?);
        }
        let mut recent: Vec<_> = self.recent.read().iter().map(|(name, it)| (*name, *it)).collect();
        recent.sort_unstable_by_key(|(name, _)| *name);
        let mut is_behind = false;
        if let Some(tree) = &*self.tree.read() {
            self.noting_damage(tree.add(&recent, position))?;
            is_behind = tree.entries.l0_run_count() > MAX_UNMERGED_TABLES;
        }
        self.recent.write().clear();
        if is_behind {
            drop(self.merging.lock());
        }
        Ok(())
    }

    /// Merges the tree's tables, unless another thread is at it. Blocks.
    pub(super) fn merge(&self, oldest_generation: u64) -> io::Result<()> {
        let Some(_merging) = self.merging.try_lock() else { return Ok(()) };
        self.oldest_generation.store(oldest_generation, Relaxed);
        let strategy = Arc::new(Leveled::default().with_table_target_size(32 << 20));
        while let Some(Tree { entries, seqno, .. }) = &*self.tree.read() {
            let before = seqno.get();
            // Only the newest state is ever read, so nothing older need be kept.
            self.noting_damage(entries.compact(strategy.clone(), SeqNo::MAX).map_err(convert))?;
            if seqno.get() == before {
                break;
            }
        }
        Ok(())
    }
}

impl Tree {
    fn get<T: DeserializeOwned>(&self, key: &[u8]) -> io::Result<Option<T>> {
        let value = self.entries.get(key, SeqNo::MAX).map_err(convert)?;
        value.map(|value| codec::decode(&value).map_err(damage)).transpose()
    }

    fn add(&self, sorted: &[(Name, Entry)], position: Position) -> io::Result<()> {
        let (mut table, mut value) = (self.entries.ingestion().map_err(convert)?, Vec::new());
        for (name, entry) in sorted {
            let key = &name.to_bytes()[..];
            if self.get(key)?.is_none_or(|saved| entry.outranks(&saved, *name)) {
                codec::encode(entry, &mut value);
                table.write(key, &value[..]).map_err(convert)?;
                value.clear();
            }
        }
        codec::encode(&position, &mut value);
        table.write(&POSITION_KEY[..], value).and_then(|()| table.finish()).map_err(convert)
    }
}

fn damage(cause: impl std::fmt::Display) -> io::Error {
    let cause = format!("the copy of the bucket's index is damaged: {cause}");
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

fn convert(error: lsm_tree::Error) -> io::Error {
    match error {
        lsm_tree::Error::Io(error) => error,
        other => damage(other),
    }
}

/// Drops the entries of generations before this one.
struct Retired(Arc<AtomicU64>);

impl Factory for Retired {
    fn name(&self) -> &str {
        "retired"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Self(self.0.clone()))
    }
}

impl CompactionFilter for Retired {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        let is_retired = |entry: Entry| entry.generation < self.0.load(Relaxed);
        let is_gone =
            **item.key() != POSITION_KEY && codec::decode(&item.value()?).is_ok_and(is_retired);
        Ok(if is_gone { Verdict::Remove } else { Verdict::Keep })
    }
}
