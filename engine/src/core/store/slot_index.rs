use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use hashbrown::HashTable;

/// With this many, growing one shard of ten million keys moves only ten thousand.
const SHARDS: usize = 1024;

#[derive(Clone, Copy)]
struct Entry {
    slot: u32,
    /// Kept so that growing a shard reads no key.
    hash: u32,
}

/// Finds a job's slot by a key that the job itself stores.
pub(crate) struct SlotIndex {
    shards: Vec<HashTable<Entry>>,
    hasher: FixedState,
}

/// hashbrown reads both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl SlotIndex {
    /// `seed` keeps users from choosing keys that collide.
    pub(crate) fn new(seed: u64) -> Self {
        Self { shards: vec![HashTable::new(); SHARDS], hasher: FixedState::with_seed(seed) }
    }

    fn locate(&self, key: &[u8]) -> (usize, u32) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 32) as usize % SHARDS, hash as u32)
    }

    pub(crate) fn find(&self, key: &[u8], has_key: impl Fn(u32) -> bool) -> Option<u32> {
        let (shard, hash) = self.locate(key);
        let found = self.shards[shard].find(widen(hash), |e| e.hash == hash && has_key(e.slot));
        found.map(|entry| entry.slot)
    }

    pub(crate) fn insert(&mut self, key: &[u8], slot: u32) {
        let (shard, hash) = self.locate(key);
        self.shards[shard].insert_unique(widen(hash), Entry { slot, hash }, |e| widen(e.hash));
    }

    pub(crate) fn remove(&mut self, key: &[u8], slot: u32) {
        let (shard, hash) = self.locate(key);
        if let Ok(entry) = self.shards[shard].find_entry(widen(hash), |e| e.slot == slot) {
            entry.remove();
        }
    }
}
