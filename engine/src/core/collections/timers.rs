use std::collections::{BTreeMap, BTreeSet};

/// Keys by due time, for owners that remember the time themselves.
pub(crate) struct Timers<K>(BTreeSet<(u64, K)>);

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Copy> Timers<K> {
    pub(crate) fn insert(&mut self, at_ms: u64, key: K) {
        self.0.insert((at_ms, key));
    }

    pub(crate) fn remove(&mut self, at_ms: u64, key: K) {
        self.0.remove(&(at_ms, key));
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = K> {
        self.0.iter().map(|&(_, key)| key)
    }

    pub(crate) fn next_ms(&self) -> Option<u64> {
        self.0.first().map(|&(at_ms, _)| at_ms)
    }

    pub(crate) fn pop_due(&mut self, now_ms: u64) -> Option<K> {
        self.next_ms().filter(|&at_ms| at_ms <= now_ms)?;
        self.0.pop_first().map(|(_, key)| key)
    }
}

/// [`Timers`] with at most one time a key, which can be reset or cleared by the key alone.
pub(crate) struct KeyedTimers<K> {
    timers: Timers<K>,
    set_for_ms: BTreeMap<K, u64>,
}

impl<K> Default for KeyedTimers<K> {
    fn default() -> Self {
        Self { timers: Timers::default(), set_for_ms: BTreeMap::new() }
    }
}

impl<K: Ord + Copy> KeyedTimers<K> {
    pub(crate) fn set(&mut self, key: K, at_ms: u64) {
        if let Some(old_ms) = self.set_for_ms.insert(key, at_ms) {
            self.timers.remove(old_ms, key);
        }
        self.timers.insert(at_ms, key);
    }

    pub(crate) fn set_unless_later(&mut self, key: K, at_ms: u64) {
        if self.set_for_ms.get(&key).is_none_or(|&old_ms| at_ms < old_ms) {
            self.set(key, at_ms);
        }
    }

    pub(crate) fn get(&self, key: K) -> Option<u64> {
        self.set_for_ms.get(&key).copied()
    }

    pub(crate) fn contains(&self, key: K) -> bool {
        self.set_for_ms.contains_key(&key)
    }

    pub(crate) fn clear(&mut self, key: K) {
        if let Some(at_ms) = self.set_for_ms.remove(&key) {
            self.timers.remove(at_ms, key);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.timers.len()
    }

    pub(crate) fn next_ms(&self) -> Option<u64> {
        self.timers.next_ms()
    }

    pub(crate) fn pop_due(&mut self, now_ms: u64) -> Option<K> {
        let key = self.timers.pop_due(now_ms)?;
        self.set_for_ms.remove(&key);
        Some(key)
    }
}
