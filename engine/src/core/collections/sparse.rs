use std::ops::{Index, IndexMut};

const CHUNK: usize = 256;

/// Items by number, in chunks that are made when first written. A first write at ten million costs
/// one chunk and a pointer for each before it.
#[derive(Default)]
pub(crate) struct Sparse<T> {
    chunks: Vec<Option<Box<[T; CHUNK]>>>,
}

impl<T: Copy + Default> Sparse<T> {
    /// An item that was never written is absent or the default.
    pub(crate) fn get(&self, index: usize) -> Option<&T> {
        Some(&self.chunks.get(index / CHUNK)?.as_ref()?[index % CHUNK])
    }

    #[cold]
    fn make_chunk(&mut self, number: usize) {
        self.chunks.resize(self.chunks.len().max(number + 1), None);
        self.chunks[number] = Some(Box::new([T::default(); CHUNK]));
    }
}

impl<T: Copy + Default> Index<usize> for Sparse<T> {
    type Output = T;

    fn index(&self, index: usize) -> &T {
        self.get(index).expect("an item is written before it is read")
    }
}

impl<T: Copy + Default> IndexMut<usize> for Sparse<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        if self.get(index).is_none() {
            self.make_chunk(index / CHUNK);
        }
        &mut self.chunks[index / CHUNK].as_mut().expect("it was just made")[index % CHUNK]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_makes_only_its_own_chunk() {
        let mut items = Sparse::default();
        for index in [10_000_000, 3, 10_000_001, 255] {
            items[index] = index;
        }
        assert_eq!(items.chunks.iter().flatten().count(), 2);
        let read = [3, 4, 255, 256, 10_000_000, 10_000_001, 20_000_000].map(|at| items.get(at));
        let (far, next) = (Some(&10_000_000), Some(&10_000_001));
        assert_eq!(read, [Some(&3), Some(&0), Some(&255), None, far, next, None]);
    }
}
