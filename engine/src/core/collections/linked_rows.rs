use std::collections::BTreeMap;

use super::Sparse;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Default)]
struct Neighbours {
    newer: u32,
    older: u32,
}

/// Rows of a table, filed under ordered keys that many of them share. Only the keys are in a tree,
/// so filing and removing a row stay cheap however many rows there are.
#[derive(Default)]
pub(crate) struct LinkedRows {
    newest: BTreeMap<u64, u32>,
    neighbours: Sparse<Neighbours>,
}

impl LinkedRows {
    pub(crate) fn insert(&mut self, key: u64, row: u32) {
        let older = match self.newest.last_entry() {
            Some(mut last) if *last.key() == key => last.insert(row),
            _ => self.newest.insert(key, row).unwrap_or(NONE),
        };
        self.neighbours[row as usize] = Neighbours { newer: NONE, older };
        if older != NONE {
            self.neighbours[older as usize].newer = row;
        }
    }

    /// Removes a row that is filed under `key`.
    pub(crate) fn remove(&mut self, key: u64, row: u32) {
        let Neighbours { newer, older } = self.neighbours[row as usize];
        if older != NONE {
            self.neighbours[older as usize].newer = newer;
        }
        match (newer, older) {
            (NONE, NONE) => _ = self.newest.remove(&key),
            (NONE, _) => _ = self.newest.insert(key, older),
            _ => self.neighbours[newer as usize].older = older,
        }
    }

    /// The lowest key, and one of its rows.
    pub(crate) fn first(&self) -> Option<(u64, u32)> {
        self.newest.first_key_value().map(|(&key, &row)| (key, row))
    }

    /// The rows of a key, newest first.
    pub(crate) fn rows(&self, key: u64) -> impl Iterator<Item = u32> {
        let older =
            |&row: &u32| Some(self.neighbours[row as usize].older).filter(|&row| row != NONE);
        std::iter::successors(self.newest.get(&key).copied(), older)
    }
}
