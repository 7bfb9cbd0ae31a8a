use std::collections::VecDeque;

const CHUNK: usize = 512;

/// An ordered set for queues: adding at the back and taking from the front cost what they do in a
/// ring buffer, and any other change moves part of one chunk. It takes half the memory of a B-tree.
#[derive(Clone, Debug)]
pub(crate) struct Sorted<T> {
    /// Only a lone chunk may be empty; it is kept for its buffer.
    chunks: VecDeque<VecDeque<T>>,
}

impl<T> Default for Sorted<T> {
    fn default() -> Self {
        Self { chunks: VecDeque::new() }
    }
}

impl<T: Ord + Copy> Sorted<T> {
    pub(crate) fn first(&self) -> Option<T> {
        self.chunks.front()?.front().copied()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first().is_none()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = T> {
        self.chunks.iter().flatten().copied()
    }

    /// The chunk in which `item` is, or belongs.
    fn chunk_of(&self, item: T) -> usize {
        self.chunks
            .partition_point(|chunk| chunk.front().is_some_and(|&first| first <= item))
            .max(1)
            - 1
    }

    /// Adds an item that is not in the set.
    pub(crate) fn insert(&mut self, item: T) {
        match self.chunks.back_mut() {
            Some(last) if last.back().is_some_and(|&back| item < back) => self.insert_inside(item),
            Some(last) if last.len() < CHUNK => last.push_back(item),
            _ => self.chunks.push_back(VecDeque::from([item])),
        }
    }

    fn insert_inside(&mut self, item: T) {
        let index = self.chunk_of(item);
        let chunk = &mut self.chunks[index];
        chunk.insert(chunk.partition_point(|&other| other < item), item);
        if chunk.len() > CHUNK {
            let upper = chunk.split_off(CHUNK / 2);
            chunk.shrink_to(CHUNK);
            self.chunks.insert(index + 1, upper);
        }
    }

    pub(crate) fn remove(&mut self, item: T) {
        let index = if self.first() == Some(item) {
            self.chunks[0].pop_front();
            0
        } else {
            let index = self.chunk_of(item);
            let Some(chunk) = self.chunks.get_mut(index) else { return };
            if let Ok(at) = chunk.binary_search(&item) {
                chunk.remove(at);
            }
            if chunk.len() < chunk.capacity() / 4 {
                chunk.shrink_to_fit();
            }
            index
        };
        if self.chunks[index].is_empty() && self.chunks.len() > 1 {
            self.chunks.remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_b_tree() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut sorted, mut tree) = (Sorted::default(), BTreeSet::new());
        for step in 0..60_000_u32 {
            let growing = step / 10_000 % 2 == 0;
            let item = match rng.u8(..4) {
                0 => step,
                1 if !growing => tree.first().copied().unwrap_or(0),
                _ => rng.u32(..=step),
            };
            if growing && tree.insert(item) {
                sorted.insert(item);
            } else if !growing {
                let item = tree.range(item..).next().copied().unwrap_or(item);
                tree.remove(&item);
                sorted.remove(item);
            }
            assert_eq!(sorted.first(), tree.first().copied());
            assert!(step % 500 != 0 || sorted.iter().eq(tree.iter().copied()));
        }
    }
}
