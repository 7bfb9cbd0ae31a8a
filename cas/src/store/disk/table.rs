//! The lasting part of the index: an LSM tree from `lsm-tree`, the storage engine of fjall.
//!
//! The packs are the store's log, so the tree needs no journal. Each checkpoint adds one sorted table.

use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::{fs, io};

use headrace_wire::codec;
use lsm_tree::compaction::filter::Context;
use lsm_tree::compaction::{CompactionFilter, Factory, ItemAccessor, Leveled, Verdict};
use lsm_tree::config::{BlockSizePolicy, PartitioningPolicy, PinningPolicy, RestartIntervalPolicy};
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, SeqNo, SequenceNumberCounter,
};

use super::entry::{Entry, NAME_BYTES, Name};
use super::files::if_found;
use super::ledger::Ledger;

/// Enough for 100,000,000 entries.
const OPEN_TABLES: usize = 384;
/// A look-up reads one block, and each block takes about 45 bytes of memory.
const BLOCK_BYTES: u32 = 2 << 10;
const TABLE_BYTES: u64 = 16 << 20;
/// It sorts after every name, none of which has this kind.
const LEDGER_KEY: [u8; NAME_BYTES] = [u8::MAX; NAME_BYTES];
/// A file by this name has the next start build the index again.
const DAMAGED: &str = "DAMAGED";

pub(super) trait Table: Debug + Send + Sync + 'static {
    fn get(&self, name: Name) -> io::Result<Option<Entry>>;

    /// That of the last commit.
    fn ledger(&self) -> io::Result<Option<Ledger>>;

    /// Stores all of it durably, or none. The changes are in order. One thread at a time calls this.
    fn commit(&self, changes: &[(Name, Option<Entry>)], ledger: &Ledger) -> io::Result<()>;

    /// Does one step of merging, which drops the entries whose serial lies before `front`. Returns
    /// whether there was a step to do.
    fn compact(&self, front: u64) -> io::Result<bool>;
}

pub(super) struct LsmTable {
    path: PathBuf,
    /// Made at the first commit, which a small store may never need.
    tree: OnceLock<AnyTree>,
    seqno: SequenceNumberCounter,
    front: Arc<AtomicU64>,
}

impl Debug for LsmTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("LsmTable").field(&self.path).finish()
    }
}

impl LsmTable {
    /// A damaged index is deleted, and the store then builds it again from its files.
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let empty = || {
            let (tree, seqno, front) = Default::default();
            Self { path: path.into(), tree, seqno, front }
        };
        if !path.try_exists()? {
            return Ok(empty());
        }
        let table = empty();
        let opened = match path.join(DAMAGED).try_exists()? {
            true => Err(damage("a damaged block was met")),
            false => table.tree().and_then(|_| table.ledger()),
        };
        match opened {
            Ok(_) => Ok(table),
            Err(error) if is_damage(&error) => {
                tracing::warn!(%error, "the store's index is damaged; building it again");
                drop(table);
                if_found(fs::remove_dir_all(path)).map(|_| empty())
            }
            Err(error) => Err(error),
        }
    }

    fn tree(&self) -> io::Result<&AnyTree> {
        if let Some(tree) = self.tree.get() {
            return Ok(tree);
        }
        let tree = Config::new(&self.path, self.seqno.clone(), SequenceNumberCounter::default())
            // Neighbouring hashes are not used together, so caching their block costs more than it saves.
            .use_cache(Arc::new(Cache::with_capacity_bytes(0)))
            .use_descriptor_table(Some(Arc::new(DescriptorTable::new(OPEN_TABLES))))
            .data_block_size_policy(BlockSizePolicy::all(BLOCK_BYTES))
            .data_block_restart_interval_policy(RestartIntervalPolicy::all(4))
            // Whole and in memory, at two bytes an entry, so that a look-up reads one block at most.
            .index_block_partitioning_policy(PartitioningPolicy::all(false))
            .filter_block_partitioning_policy(PartitioningPolicy::all(false))
            .index_block_pinning_policy(PinningPolicy::all(true))
            .filter_block_pinning_policy(PinningPolicy::all(true))
            .with_compaction_filter_factory(Some(Arc::new(Evicted(self.front.clone()))))
            .open()
            .map_err(convert)?;
        self.seqno.fetch_max(tree.get_highest_seqno().map_or(1, |last| last + 1));
        Ok(self.tree.get_or_init(|| tree))
    }

    fn read<T: serde::de::DeserializeOwned>(&self, key: &[u8]) -> io::Result<Option<T>> {
        let Some(tree) = self.tree.get() else { return Ok(None) };
        let value = tree.get(key, SeqNo::MAX).map_err(convert)?;
        value.map(|value| codec::decode(&value).map_err(damage)).transpose()
    }

    /// The store goes on past damage, without the entries that it hides.
    fn unless_damaged<T>(&self, outcome: io::Result<T>) -> io::Result<Option<T>> {
        match outcome {
            Err(error) if is_damage(&error) => {
                if fs::File::create_new(self.path.join(DAMAGED)).is_ok() {
                    tracing::error!(%error, "the store's index is damaged; restart to build it again");
                }
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }
}

impl Table for LsmTable {
    fn get(&self, name: Name) -> io::Result<Option<Entry>> {
        Ok(self.unless_damaged(self.read(&name.to_bytes()))?.flatten())
    }

    fn ledger(&self) -> io::Result<Option<Ledger>> {
        self.read(&LEDGER_KEY)
    }

    fn commit(&self, changes: &[(Name, Option<Entry>)], ledger: &Ledger) -> io::Result<()> {
        // Not by ingestion, which leaves the new table's filter out of memory.
        let tree = self.tree()?;
        let flush = || tree.flush_active_memtable(SeqNo::MAX).map_err(convert);
        // What a failed commit left goes first, so that failures do not pile up in memory.
        flush()?;
        let (seqno, mut value) = (self.seqno.next(), Vec::new());
        for (name, entry) in changes {
            let key = &name.to_bytes()[..];
            value.clear();
            entry.iter().for_each(|entry| codec::encode(entry, &mut value));
            match entry {
                Some(_) => tree.insert(key, &value[..], seqno),
                None => tree.remove(key, seqno),
            };
        }
        value.clear();
        codec::encode(ledger, &mut value);
        tree.insert(&LEDGER_KEY[..], value, seqno);
        flush()
    }

    fn compact(&self, front: u64) -> io::Result<bool> {
        let Some(tree) = self.tree.get() else { return Ok(false) };
        self.front.store(front, Relaxed);
        let before = self.seqno.get();
        let strategy = Arc::new(Leveled::default().with_table_target_size(TABLE_BYTES));
        // Only the newest state is ever read, so nothing older need be kept.
        let merged = tree.compact(strategy, SeqNo::MAX).map_err(convert);
        Ok(self.unless_damaged(merged)?.is_some() && self.seqno.get() != before)
    }
}

fn damage(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, InvalidInput, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | InvalidInput | NotFound | UnexpectedEof)
}

fn convert(error: lsm_tree::Error) -> io::Error {
    match error {
        lsm_tree::Error::Io(error) => error,
        other => damage(other),
    }
}

/// Drops the entries of evicted values, so that evicting a pack need not visit them.
struct Evicted(Arc<AtomicU64>);

impl Factory for Evicted {
    fn name(&self) -> &str {
        "evicted"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Self(self.0.clone()))
    }
}

impl CompactionFilter for Evicted {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        let is_evicted = |entry: Entry| !entry.is_old() && entry.serial < self.0.load(Relaxed);
        let is_gone =
            **item.key() != LEDGER_KEY && codec::decode(&item.value()?).is_ok_and(is_evicted);
        Ok(if is_gone { Verdict::Remove } else { Verdict::Keep })
    }
}

#[cfg(test)]
mod tests {
    use headrace_fixtures::{Fixtures, Serde};

    use super::*;
    use crate::store::Key;
    use crate::store::disk::entry::Place;
    use crate::{Digest, DigestFunction};

    #[test]
    fn what_the_index_holds_keeps_its_format() {
        let fixtures = Fixtures::of(env!("CARGO_MANIFEST_DIR"));
        fixtures.check("index-entry", &Serde::of::<Entry>());
        fixtures.check("index-ledger", &Serde::of::<Ledger>());
    }

    #[test]
    fn the_newest_commit_stands_across_restarts_and_merging_drops_what_is_evicted() {
        let folder = tempfile::tempdir().unwrap();
        let name = |number: u64| {
            Name::from(Key::Blob(Digest::of(DigestFunction::Sha256, &number.to_le_bytes())))
        };
        let entry = |serial| Entry { size_bytes: 8, serial, place: Place::Packed(0) };
        for round in 1..=13 {
            let table = LsmTable::open(&folder.path().join("index")).unwrap();
            assert_eq!(table.get(name(0)).unwrap(), Some(entry(round - 1)).filter(|_| round > 1));
            assert_eq!(table.ledger().unwrap().unwrap_or_default().back, round - 1);
            let (mut changes, mut ledger) =
                ([0, round].map(|it| (name(it), Some(entry(round)))), Ledger::default());
            changes.sort_by_key(|(name, _)| *name);
            ledger.back = round;
            table.commit(&changes, &ledger).unwrap();
            while table.compact(round / 2).unwrap() {}
            let tree = table.tree().unwrap();
            assert!(tree.table_count() <= 5);
            assert!(tree.pinned_filter_size() > 0, "a new table's filter is in memory");
        }
        let table = LsmTable::open(&folder.path().join("index")).unwrap();
        assert_eq!([1, 12].map(|it| table.get(name(it)).unwrap()), [None, Some(entry(12))]);
        assert!(fs::read_dir(folder.path().join("index/tables")).unwrap().count() <= 5);
    }
}
