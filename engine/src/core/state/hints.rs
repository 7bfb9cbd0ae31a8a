//! Bounded tables of what past runs taught.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::core::collections::{Named, Row, Table};

const CAPACITY: usize = 1 << 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Hint<T> {
    stamp: u64,
    value: T,
}

/// Values by key. Past its capacity it forgets the key that was written longest ago.
#[derive(Default)]
pub(crate) struct Hints<T> {
    rows: Named<Hint<T>>,
    by_age: BTreeMap<u64, u32>,
}

impl<T: Clone + Default> Hints<T> {
    pub(crate) fn get(&self, key: &str) -> Option<&T> {
        self.rows.named(key).map(|hint| &hint.value)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_age.is_empty()
    }

    pub(super) fn put(&mut self, key: &str, value: T) {
        let stamp = self.by_age.last_key_value().map_or(1, |(newest, _)| newest.saturating_add(1));
        let id = self.rows.intern(key);
        let old = std::mem::replace(&mut self.rows[id], Hint { stamp, value });
        self.by_age.remove(&old.stamp);
        self.by_age.insert(stamp, id);
        if self.rows.len() > CAPACITY
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.rows.remove(oldest);
        }
    }

    pub(super) fn remove(&mut self, key: &str) {
        if let Some(hint) = self.rows.find(key).and_then(|id| self.rows.remove(id)) {
            self.by_age.remove(&hint.stamp);
        }
    }

    pub(super) fn table(&self) -> &Table<Row<Hint<T>>> {
        self.rows.table()
    }

    /// Loads a row of a snapshot. `None` if its key is taken.
    pub(super) fn load(&mut self, row: Row<Hint<T>>) -> Option<u32> {
        let stamp = row.value.stamp;
        let id = self.rows.push_cell(Some(row))?;
        self.by_age.insert(stamp, id);
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_written_longest_ago_goes_first() {
        let mut hints = Hints::default();
        for key in 0..CAPACITY {
            hints.put(&key.to_string(), key);
        }
        hints.put("0", 7);
        hints.put("new", 8);
        assert_eq!((hints.get("0"), hints.get("1"), hints.get("new")), (Some(&7), None, Some(&8)));
        assert_eq!(hints.rows.len(), CAPACITY);
    }
}
