use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{CowVec, Table};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Row<T> {
    pub(crate) name: Arc<str>,
    pub(crate) value: T,
}

/// A [`Table`] whose rows can also be found by name.
#[derive(Debug)]
pub(crate) struct Named<T> {
    rows: Table<Row<T>>,
    ids: BTreeMap<Arc<str>, u32>,
}

impl<T> Default for Named<T> {
    fn default() -> Self {
        Self { rows: Table::default(), ids: BTreeMap::new() }
    }
}

impl<T: Clone + Default> Named<T> {
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    /// One past the highest id.
    pub(crate) fn end(&self) -> u32 {
        self.rows.end()
    }

    pub(crate) fn find(&self, name: &str) -> Option<u32> {
        self.ids.get(name).copied()
    }

    pub(crate) fn named(&self, name: &str) -> Option<&T> {
        Some(&self[self.find(name)?])
    }

    pub(crate) fn get(&self, id: u32) -> Option<&T> {
        Some(&self.rows.get(id)?.value)
    }

    pub(crate) fn get_mut(&mut self, id: u32) -> Option<&mut T> {
        Some(&mut self.rows.get_mut(id)?.value)
    }

    pub(crate) fn contains(&self, id: u32) -> bool {
        self.rows.get(id).is_some()
    }

    pub(crate) fn name(&self, id: u32) -> &Arc<str> {
        &self.rows[id].name
    }

    /// The row of this name, made if there is none.
    pub(crate) fn intern(&mut self, name: &str) -> u32 {
        self.find(name).unwrap_or_else(|| {
            let name = Arc::<str>::from(name);
            let id = self.rows.insert(Row { name: name.clone(), value: T::default() });
            self.ids.insert(name, id);
            id
        })
    }

    pub(crate) fn remove(&mut self, id: u32) -> Option<T> {
        let row = self.rows.remove(id)?;
        self.ids.remove(&row.name);
        Some(row.value)
    }

    /// Every row, by name.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        self.ids.values().map(|&id| (id, &self[id]))
    }

    pub(crate) fn cells(&self) -> CowVec<Option<Row<T>>> {
        self.rows.cells()
    }

    /// Loads the next cell of a snapshot. Returns its number, or `None` if its name is taken.
    pub(crate) fn push_cell(&mut self, cell: Option<Row<T>>) -> Option<u32> {
        let id = self.rows.end();
        let taken = cell.as_ref().and_then(|row| self.ids.insert(row.name.clone(), id));
        self.rows.push_cell(cell);
        taken.is_none().then_some(id)
    }
}

impl<T: Clone> Index<u32> for Named<T> {
    type Output = T;

    fn index(&self, id: u32) -> &T {
        &self.rows[id].value
    }
}

impl<T: Clone> IndexMut<u32> for Named<T> {
    fn index_mut(&mut self, id: u32) -> &mut T {
        &mut self.rows[id].value
    }
}
