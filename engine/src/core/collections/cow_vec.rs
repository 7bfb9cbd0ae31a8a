use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

/// Small enough that copying one chunk is brief, large enough that a clone has few to share.
const CHUNK: usize = 256;

/// A vector in shared chunks. It grows without moving its items, and a clone is a consistent view
/// that costs one pointer a chunk: a chunk is copied only when it is written while shared.
#[derive(Clone, Debug)]
pub(crate) struct CowVec<T> {
    chunks: Vec<Arc<Vec<T>>>,
    len: usize,
}

/// [`Arc::make_mut`] without its atomic write, which it needs only to rule out weak pointers.
#[inline(always)]
fn unshare<T: Clone>(chunk: &mut Arc<Vec<T>>) -> &mut Vec<T> {
    if Arc::strong_count(chunk) > 1 {
        return copy_shared(chunk);
    }
    // Orders this after the reads of the view that last dropped the chunk.
    fence(Ordering::Acquire);
    // SAFETY: this is the only strong pointer and it is borrowed mutably, so no other can be made,
    // and no weak pointer to a chunk ever is.
    unsafe { &mut *Arc::as_ptr(chunk).cast_mut() }
}

#[cold]
#[inline(never)]
fn copy_shared<T: Clone>(chunk: &mut Arc<Vec<T>>) -> &mut Vec<T> {
    Arc::make_mut(chunk)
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
            // The first chunk starts empty, because many of these vectors stay tiny.
            self.chunks.push(Arc::new(Vec::with_capacity(self.len.min(CHUNK))));
        }
        unshare(&mut self.chunks[self.len / CHUNK]).push(item);
        self.len += 1;
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // An emptied chunk stays until its neighbour shrinks, so a steady length allocates nothing.
        self.chunks.truncate(self.len / CHUNK + 1);
        unshare(&mut self.chunks[self.len / CHUNK]).pop()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }
}

impl<T: Clone> Index<usize> for CowVec<T> {
    type Output = T;

    fn index(&self, index: usize) -> &T {
        &self.chunks[index / CHUNK][index % CHUNK]
    }
}

impl<T: Clone> IndexMut<usize> for CowVec<T> {
    fn index_mut(&mut self, index: usize) -> &mut T {
        &mut unshare(&mut self.chunks[index / CHUNK])[index % CHUNK]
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
            let growing = step / 4000 % 2 == 0;
            match rng.u8(..10) {
                0..6 if growing => {
                    cow.push(step);
                    plain.push(step);
                }
                0..8 => assert_eq!(cow.pop(), plain.pop()),
                _ if plain.is_empty() => {}
                _ => {
                    let at = rng.usize(..plain.len());
                    (cow[at], plain[at]) = (step, step);
                }
            }
            if step % 500 == 0 {
                views.push((cow.clone(), plain.clone()));
            }
        }
        for (view, expected) in views {
            assert_eq!(view.iter().copied().collect::<Vec<_>>(), expected);
        }
    }
}
