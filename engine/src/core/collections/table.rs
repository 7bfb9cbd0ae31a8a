use std::ops::{Index, IndexMut};

use super::CowVec;

/// Rows under small numbers that are reused after removal.
#[derive(Debug)]
pub(crate) struct Table<T> {
    cells: CowVec<Option<T>>,
    /// Holds every vacant number. After a replay, which picks its own, it holds taken ones too.
    free: Vec<u32>,
    len: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { cells: CowVec::default(), free: Vec::new(), len: 0 }
    }
}

impl<T: Clone> Table<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// One past the highest number ever used.
    pub(crate) fn end(&self) -> u32 {
        self.cells.len() as u32
    }

    pub(crate) fn get(&self, id: u32) -> Option<&T> {
        self.cells.get(id as usize)?.as_ref()
    }

    pub(crate) fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        self.cells.get_mut(id as usize)?.as_mut()
    }

    pub(crate) fn prefetch(&self, id: u32) {
        self.cells.get(id as usize).into_iter().for_each(super::prefetch);
    }

    /// The number that the next row should take.
    pub(crate) fn vacant(&mut self) -> u32 {
        while let Some(&id) = self.free.last() {
            if self.get(id).is_none() {
                return id;
            }
            self.free.pop();
        }
        self.end()
    }

    pub(crate) fn is_vacant(&self, id: u32) -> bool {
        id <= self.end() && self.get(id).is_none()
    }

    /// Puts a row under a number that [`Self::is_vacant`].
    pub(crate) fn put(&mut self, id: u32, row: T) {
        if id == self.end() {
            return self.push_cell(Some(row));
        }
        self.free.pop_if(|top| *top == id);
        self.cells[id as usize] = Some(row);
        self.len += 1;
    }

    pub(crate) fn insert(&mut self, row: T) -> u32 {
        let id = self.vacant();
        self.put(id, row);
        id
    }

    pub(crate) fn remove(&mut self, id: u32) -> Option<T> {
        let row = self.cells.get_mut(id as usize)?.take()?;
        self.free.push(id);
        self.len -= 1;
        Some(row)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        (0..).zip(self.cells.iter()).filter_map(|(id, cell)| Some((id, cell.as_ref()?)))
    }

    pub(crate) fn ids(&self) -> Vec<u32> {
        self.iter().map(|(id, _)| id).collect()
    }

    /// A view for a snapshot, which [`Self::push_cell`] loads again.
    pub(crate) fn cells(&self) -> CowVec<Option<T>> {
        self.cells.clone()
    }

    pub(crate) fn push_cell(&mut self, cell: Option<T>) {
        match cell {
            Some(_) => self.len += 1,
            None => self.free.push(self.end()),
        }
        self.cells.push(cell);
    }
}

impl<T: Clone> Index<u32> for Table<T> {
    type Output = T;

    fn index(&self, id: u32) -> &T {
        self.get(id).expect("an index names only rows that exist")
    }
}

impl<T: Clone> IndexMut<u32> for Table<T> {
    fn index_mut(&mut self, id: u32) -> &mut T {
        self.get_mut(id).expect("an index names only rows that exist")
    }
}
