use std::ops::{Index, IndexMut};
use std::sync::Arc;

use super::unshare;

/// One less than a power of two, so that a chunk and its reference counts fill one of the
/// allocator's sizes.
const CHUNK: usize = 63;
const FULL: u64 = (1 << CHUNK) - 1;

/// Rows under small numbers. A new row takes the lowest free number, so the rows stay close
/// together, and a chunk goes back to the allocator with its last row.
///
/// A clone is a consistent view that costs little for each chunk: a chunk is copied only when it is
/// written while shared.
#[derive(Clone, Debug)]
pub(crate) struct Table<T> {
    chunks: Vec<Option<Arc<[Option<T>; CHUNK]>>>,
    /// For each chunk, a bit for each row.
    used: Vec<u64>,
    /// A bit for each chunk that is full.
    full: Vec<u64>,
    /// The words of `full` before this one are all ones.
    first_with_room: usize,
    len: usize,
    end: u32,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        let (chunks, used, full) = Default::default();
        Self { chunks, used, full, first_with_room: 0, len: 0, end: 0 }
    }
}

#[inline(always)]
fn locate(id: u32) -> (usize, usize) {
    ((id / CHUNK as u32) as usize, (id % CHUNK as u32) as usize)
}

impl<T: Clone> Table<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// One past the highest number ever used.
    pub(crate) fn end(&self) -> u32 {
        self.end
    }

    #[inline(always)]
    pub(crate) fn get(&self, id: u32) -> Option<&T> {
        let (chunk, cell) = locate(id);
        self.chunks.get(chunk)?.as_ref()?[cell].as_ref()
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        let (chunk, cell) = locate(id);
        unshare(self.chunks.get_mut(chunk)?.as_mut()?)[cell].as_mut()
    }

    #[inline]
    pub(crate) fn prefetch(&self, id: u32) {
        let (chunk, cell) = locate(id);
        if let Some(Some(cells)) = self.chunks.get(chunk) {
            super::prefetch(&cells[cell]);
        }
    }

    /// The number that the next row should take.
    #[inline]
    pub(crate) fn vacant(&self) -> u32 {
        let ones = |word: Option<&u64>| word.map_or(0, |word| word.trailing_ones() as usize);
        let chunk = 64 * self.first_with_room + ones(self.full.get(self.first_with_room));
        (CHUNK * chunk + ones(self.used.get(chunk))) as u32
    }

    /// Whether a row may be put there. The numbers in use grow by one at a time.
    pub(crate) fn is_vacant(&self, id: u32) -> bool {
        id <= self.end && self.get(id).is_none()
    }

    /// Puts a row under a number that has none.
    #[inline]
    pub(crate) fn put(&mut self, id: u32, row: T) -> &mut T {
        let (chunk, cell) = locate(id);
        if self.used.get(chunk).is_none_or(|&used| used == 0) {
            self.make_chunk(chunk);
        }
        self.used[chunk] |= 1 << cell;
        if self.used[chunk] == FULL {
            self.full[chunk / 64] |= 1 << (chunk % 64);
            while self.full.get(self.first_with_room) == Some(&u64::MAX) {
                self.first_with_room += 1;
            }
        }
        (self.len, self.end) = (self.len + 1, self.end.max(id + 1));
        unshare(self.chunks[chunk].as_mut().expect("it was just made"))[cell].insert(row)
    }

    #[cold]
    fn make_chunk(&mut self, chunk: usize) {
        if self.chunks.len() <= chunk {
            self.chunks.resize(chunk + 1, None);
            self.used.resize(chunk + 1, 0);
            self.full.resize(chunk / 64 + 1, 0);
        }
        // Collected, since `Arc::new` would build the cells on the stack and copy them.
        let cells: Arc<[Option<T>]> = std::iter::repeat_n((), CHUNK).map(|()| None).collect();
        self.chunks[chunk] = cells.try_into().ok();
    }

    #[inline]
    pub(crate) fn insert(&mut self, row: T) -> u32 {
        let id = self.vacant();
        self.put(id, row);
        id
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: u32) -> Option<T> {
        let (chunk, cell) = locate(id);
        let row = unshare(self.chunks.get_mut(chunk)?.as_mut()?)[cell].take()?;
        self.used[chunk] &= !(1 << cell);
        if self.used[chunk] == 0 {
            self.chunks[chunk] = None;
        }
        self.full[chunk / 64] &= !(1 << (chunk % 64));
        self.first_with_room = self.first_with_room.min(chunk / 64);
        self.len -= 1;
        Some(row)
    }

    /// The rows from a number on.
    pub(crate) fn iter_from(&self, from: u32) -> impl Iterator<Item = (u32, &T)> {
        let chunks = self.chunks.iter().enumerate().skip(locate(from).0);
        let chunks = chunks.filter_map(|(number, cells)| Some((number, cells.as_ref()?)));
        let cells = chunks.flat_map(|(number, cells)| ((CHUNK * number) as u32..).zip(&**cells));
        cells.filter_map(move |(id, cell)| Some((id, cell.as_ref().filter(|_| id >= from)?)))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        self.iter_from(0)
    }

    pub(crate) fn ids(&self) -> Vec<u32> {
        self.iter().map(|(id, _)| id).collect()
    }

    /// One past the highest number in use.
    pub(crate) fn used_end(&self) -> u32 {
        let last = self.used.iter().enumerate().rfind(|(_, used)| **used != 0);
        last.map_or(0, |(chunk, used)| (CHUNK * chunk) as u32 + used.ilog2() + 1)
    }

    /// Loads the next cell of a snapshot.
    pub(crate) fn push_cell(&mut self, cell: Option<T>) {
        match cell {
            Some(row) => _ = self.put(self.end, row),
            None => self.end += 1,
        }
    }
}

impl<T: Clone> Index<u32> for Table<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: u32) -> &T {
        self.get(id).expect("an index names only rows that exist")
    }
}

impl<T: Clone> IndexMut<u32> for Table<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: u32) -> &mut T {
        self.get_mut(id).expect("an index names only rows that exist")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    #[test]
    fn rows_take_the_lowest_number_and_clones_keep_their_view() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut table, mut rows) = (Table::default(), BTreeMap::new());
        let (mut free, mut views) = ((0..20_000).collect::<BTreeSet<u32>>(), Vec::new());
        for step in 0..60_000_u32 {
            if rng.u8(..10) < if step / 15_000 % 2 == 0 { 9 } else { 1 } {
                assert_eq!(Some(table.insert(step)), free.first().copied());
                rows.insert(free.pop_first().unwrap(), step);
            } else if let Some((&id, _)) = rows.range(..=rng.u32(..=table.end())).next_back() {
                assert_eq!(table.remove(id), rows.remove(&id));
                free.insert(id);
            }
            if step % 2000 == 0 {
                views.push((table.clone(), rows.clone()));
            }
        }
        for (view, rows) in views {
            assert!(view.iter_from(70).eq(rows.range(70..).map(|(&id, row)| (id, row))));
            assert_eq!(view.used_end(), rows.keys().last().map_or(0, |id| id + 1));
        }
        rows.into_keys().for_each(|id| _ = table.remove(id));
        assert!(table.chunks.iter().all(Option::is_none));
    }
}
