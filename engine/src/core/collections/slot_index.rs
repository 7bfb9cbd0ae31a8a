use std::hash::{BuildHasher, Hasher};

use foldhash::quality::RandomState;

/// With this many, growing one shard of ten million keys moves only forty thousand.
const SHARDS: usize = 256;
/// A smaller shard is not worth shrinking.
const MIN_SHRUNK: usize = 64;
const VACANT: Entry = Entry { slot: u32::MAX, hash: 0 };

#[derive(Clone, Copy, PartialEq)]
struct Entry {
    slot: u32,
    /// Kept so that growing a shard reads no key.
    hash: u32,
}

/// Linear probing, rather than a stock table: a large index is all cache misses, and here a key
/// lies on one cache line whose address is known early enough to fetch it ahead.
#[derive(Clone, Default)]
struct Shard {
    /// Empty, or a power of two in length and never full.
    entries: Box<[Entry]>,
    len: usize,
}

impl Shard {
    fn wrap(&self, place: usize) -> usize {
        place & self.entries.len().wrapping_sub(1)
    }

    /// The first place from the hash's own that is vacant or that `wanted` accepts.
    fn probe(&self, hash: u32, wanted: impl Fn(Entry) -> bool) -> usize {
        let mut place = self.wrap(hash as usize);
        while self.entries[place] != VACANT && !wanted(self.entries[place]) {
            place = self.wrap(place + 1);
        }
        place
    }

    fn put(&mut self, entry: Entry) {
        self.entries[self.probe(entry.hash, |_| false)] = entry;
    }

    #[cold]
    fn resize(&mut self, len: usize) {
        let old = std::mem::replace(&mut self.entries, vec![VACANT; len].into());
        old.iter().filter(|&&entry| entry != VACANT).for_each(|&entry| self.put(entry));
    }

    /// Empties a place, and moves back the entries that it had displaced.
    fn vacate(&mut self, mut hole: usize) {
        let mut place = self.wrap(hole + 1);
        while self.entries[place] != VACANT {
            let displaced = self.wrap(place.wrapping_sub(self.entries[place].hash as usize));
            if displaced >= self.wrap(place.wrapping_sub(hole)) {
                self.entries[hole] = self.entries[place];
                hole = place;
            }
            place = self.wrap(place + 1);
        }
        self.entries[hole] = VACANT;
        self.len -= 1;
        if self.entries.len() > MIN_SHRUNK && 8 * self.len < self.entries.len() {
            self.resize(self.entries.len() / 2);
        }
    }
}

/// Finds a row's number by a key that the row itself stores.
pub(crate) struct SlotIndex {
    shards: Vec<Shard>,
    /// Random, so that users cannot choose keys that collide. No result depends on it.
    hasher: RandomState,
}

impl Default for SlotIndex {
    fn default() -> Self {
        Self { shards: vec![Shard::default(); SHARDS], hasher: RandomState::default() }
    }
}

impl SlotIndex {
    #[inline(always)]
    fn locate(&self, key: &[u8]) -> (usize, u32) {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        let hash = hasher.finish();
        ((hash >> 32) as usize % SHARDS, hash as u32)
    }

    /// Starts to bring a key's place into the cache.
    #[inline]
    pub(crate) fn prefetch(&self, key: &[u8]) {
        let (shard, hash) = self.locate(key);
        let shard = &self.shards[shard];
        shard.entries.get(shard.wrap(hash as usize)).into_iter().for_each(super::prefetch);
    }

    #[inline]
    pub(crate) fn find(&self, key: &[u8], has_key: impl Fn(u32) -> bool) -> Option<u32> {
        let (shard, hash) = self.locate(key);
        let shard = Some(&self.shards[shard]).filter(|shard| shard.len > 0)?;
        let entry =
            shard.entries[shard.probe(hash, |entry| entry.hash == hash && has_key(entry.slot))];
        (entry != VACANT).then_some(entry.slot)
    }

    pub(crate) fn insert(&mut self, key: &[u8], slot: u32) {
        let (shard, hash) = self.locate(key);
        let shard = &mut self.shards[shard];
        shard.len += 1;
        if 10 * shard.len > 7 * shard.entries.len() {
            shard.resize(2 * shard.entries.len().max(2));
        }
        shard.put(Entry { slot, hash });
    }

    pub(crate) fn remove(&mut self, key: &[u8], slot: u32) {
        let (shard, hash) = self.locate(key);
        let shard = &mut self.shards[shard];
        if shard.len > 0 {
            let place = shard.probe(hash, |entry| entry.slot == slot);
            if shard.entries[place] != VACANT {
                shard.vacate(place);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_found_exactly_while_they_are_in() {
        let (mut rng, mut index) = (fastrand::Rng::with_seed(1), SlotIndex::default());
        let mut present = vec![false; 40_000];
        // The second part takes every key out, so that the shards shrink.
        let random: Vec<_> = (0..100_000).map(|_| rng.u32(..40_000)).collect();
        for slot in random.iter().chain(&random).copied() {
            let (key, is_in) = (slot.to_le_bytes(), &mut present[slot as usize]);
            assert_eq!(index.find(&key, |other| other == slot), is_in.then_some(slot));
            if *is_in {
                index.remove(&key, slot)
            } else {
                index.insert(&key, slot)
            }
            *is_in = !*is_in;
        }
    }
}
