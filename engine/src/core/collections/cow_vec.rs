use std::ops::Index;
use std::sync::Arc;

use super::unshare;

/// Small enough that copying one chunk is brief, large enough that a clone has few to share.
const CHUNK: usize = 256;

/// A vector in shared chunks. It grows without moving its items, and a clone is a consistent view
/// that costs one pointer a chunk: a chunk is copied only when it is written while shared.
#[derive(Clone, Debug)]
pub(crate) struct CowVec<T> {
    chunks: Vec<Arc<Vec<T>>>,
    len: usize,
}

impl<T> Default for CowVec<T> {
    fn default() -> Self {
        Self { chunks: Vec::new(), len: 0 }
    }
}

impl<T: Clone> CowVec<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn get(&self, index: usize) -> Option<&T> {
        self.chunks.get(index / CHUNK)?.get(index % CHUNK)
    }

    pub(crate) fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        unshare(self.chunks.get_mut(index / CHUNK)?).get_mut(index % CHUNK)
    }

    pub(crate) fn push(&mut self, item: T) {
        if self.len == self.chunks.len() * CHUNK {
            self.chunks.push(Arc::new(Vec::with_capacity(CHUNK)));
        }
        unshare(&mut self.chunks[self.len / CHUNK]).push(item);
        self.len += 1;
    }
}

impl<T: Clone> Index<usize> for CowVec<T> {
    type Output = T;

    fn index(&self, index: usize) -> &T {
        &self.chunks[index / CHUNK][index % CHUNK]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clones_keep_their_view_while_the_original_changes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut cow, mut plain) = (CowVec::default(), Vec::new());
        let mut views = Vec::new();
        for step in 0..20_000_u32 {
            match rng.u8(..10) {
                0..3 => {
                    cow.push(step);
                    plain.push(step);
                }
                _ if plain.is_empty() => {}
                _ => {
                    let at = rng.usize(..plain.len());
                    (*cow.get_mut(at).unwrap(), plain[at]) = (step, step);
                }
            }
            if step % 500 == 0 {
                views.push((cow.clone(), plain.clone()));
            }
        }
        for (view, expected) in views {
            assert_eq!((0..view.len()).map(|at| view[at]).collect::<Vec<_>>(), expected);
        }
    }
}
