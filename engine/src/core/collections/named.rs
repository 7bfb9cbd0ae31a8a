use std::ops::{Index, IndexMut};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{SlotIndex, Table};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Row<T> {
    pub(crate) name: Arc<str>,
    pub(crate) value: T,
}

/// A [`Table`] whose rows can also be found by name.
pub(crate) struct Named<T> {
    rows: Table<Row<T>>,
    ids: SlotIndex,
    /// The row that was last interned. Neighbouring requests mostly name the same one.
    last: u32,
}

impl<T> Default for Named<T> {
    fn default() -> Self {
        Self { rows: Table::default(), ids: SlotIndex::default(), last: 0 }
    }
}

impl<T: Clone + Default> Named<T> {
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    /// Its rows by number.
    pub(crate) fn table(&self) -> &Table<Row<T>> {
        &self.rows
    }

    #[inline]
    pub(crate) fn find(&self, name: &str) -> Option<u32> {
        // Comparing two empty texts takes a slow path in the processor.
        let is_named = |id| {
            let own = self.rows.get(id).map(|row| &*row.name);
            own.is_some_and(|own| own.len() == name.len() && (own.is_empty() || own == name))
        };
        match self.len() {
            0 => None,
            _ if is_named(self.last) => Some(self.last),
            _ => self.ids.find(name.as_bytes(), is_named),
        }
    }

    #[inline]
    pub(crate) fn named(&self, name: &str) -> Option<&T> {
        Some(&self[self.find(name)?])
    }

    #[inline]
    pub(crate) fn get(&self, id: u32) -> Option<&T> {
        Some(&self.rows.get(id)?.value)
    }

    pub(crate) fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        Some(&mut self.rows.get_mut(id)?.value)
    }

    pub(crate) fn contains(&self, id: u32) -> bool {
        self.rows.get(id).is_some()
    }

    #[inline]
    pub(crate) fn name(&self, id: u32) -> &Arc<str> {
        &self.rows[id].name
    }

    /// The row of this name, made if there is none.
    #[inline]
    pub(crate) fn intern(&mut self, name: &str) -> u32 {
        self.last = self.find(name).unwrap_or_else(|| self.add(name));
        self.last
    }

    #[cold]
    fn add(&mut self, name: &str) -> u32 {
        let id = self.rows.insert(Row { name: name.into(), value: T::default() });
        self.ids.insert(name.as_bytes(), id);
        id
    }

    pub(crate) fn remove(&mut self, id: u32) -> Option<T> {
        let row = self.rows.remove(id)?;
        self.ids.remove(row.name.as_bytes(), id);
        Some(row.value)
    }

    /// Every row, by number.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        self.rows.iter().map(|(id, row)| (id, &row.value))
    }

    pub(crate) fn ids_by_name(&self) -> Vec<u32> {
        let mut rows: Vec<_> = self.rows.iter().map(|(id, row)| (&*row.name, id)).collect();
        rows.sort_unstable();
        rows.into_iter().map(|(_, id)| id).collect()
    }

    /// Loads the next cell of a snapshot. Returns its number, or `None` if its name is taken.
    pub(crate) fn push_cell(&mut self, cell: Option<Row<T>>) -> Option<u32> {
        let id = self.rows.end();
        if let Some(row) = &cell {
            if self.find(&row.name).is_some() {
                return None;
            }
            self.ids.insert(row.name.as_bytes(), id);
        }
        self.rows.push_cell(cell);
        Some(id)
    }
}

impl<T: Clone> Index<u32> for Named<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, id: u32) -> &T {
        &self.rows[id].value
    }
}

impl<T: Clone> IndexMut<u32> for Named<T> {
    #[inline(always)]
    fn index_mut(&mut self, id: u32) -> &mut T {
        &mut self.rows[id].value
    }
}
