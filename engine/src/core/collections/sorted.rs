use std::collections::VecDeque;

/// What a search may rule an item of a [`Sorted`] out by, such as the memory that a job needs.
pub(crate) trait Bound: Copy {
    /// Items in a chunk. A search looks at each chunk, and at the items of few.
    const CHUNK: usize;
    /// No bound is above it.
    const HIGHEST: Self;

    /// The highest bound that is above neither.
    fn lowest(self, other: Self) -> Self;
    fn is_within(self, limit: Self) -> bool;
}

impl Bound for () {
    const CHUNK: usize = 512;
    const HIGHEST: Self = ();

    fn lowest(self, (): Self) {}

    fn is_within(self, (): Self) -> bool {
        true
    }
}

#[derive(Clone, Debug)]
struct Chunk<T, B> {
    items: VecDeque<(T, B)>,
    /// Not above any item's. A removal leaves it too low until a search has been through.
    lowest: B,
}

/// An ordered set for queues: adding at the back and taking from the front cost what they do in a
/// ring buffer, and any other change moves part of one chunk. It takes half the memory of a B-tree.
#[derive(Clone, Debug)]
pub(crate) struct Sorted<T, B = ()> {
    /// Only a lone chunk may be empty; it is kept for its buffer.
    chunks: VecDeque<Chunk<T, B>>,
}

impl<T, B> Default for Sorted<T, B> {
    fn default() -> Self {
        Self { chunks: VecDeque::new() }
    }
}

impl<T: Ord + Copy, B: Bound> Sorted<T, B> {
    #[inline]
    pub(crate) fn first(&self) -> Option<T> {
        Some(self.chunks.front()?.items.front()?.0)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.first().is_none()
    }

    /// The item that so many come before, unless that is past the first chunk.
    #[inline]
    pub(crate) fn near_front(&self, before: usize) -> Option<T> {
        Some(self.chunks.front()?.items.get(before)?.0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = T> {
        self.chunks().flatten().map(|&(item, _)| item)
    }

    /// For finding an item by its number in few steps.
    pub(crate) fn chunks(&self) -> impl Iterator<Item = &VecDeque<(T, B)>> {
        self.chunks.iter().map(|chunk| &chunk.items)
    }

    /// The chunk in which `item` is, or belongs.
    fn chunk_of(&self, item: T) -> usize {
        let starts_by = |chunk: &Chunk<T, B>| chunk.items.front().is_some_and(|it| it.0 <= item);
        self.chunks.partition_point(starts_by).max(1) - 1
    }

    /// Adds an item that is not in the set.
    #[inline]
    pub(crate) fn insert(&mut self, item: T, bound: B) {
        match self.chunks.back_mut() {
            Some(last)
                if last.items.len() < B::CHUNK
                    && last.items.back().is_none_or(|it| it.0 < item) =>
            {
                last.items.push_back((item, bound));
                last.lowest = last.lowest.lowest(bound);
            }
            _ => self.insert_elsewhere(item, bound),
        }
    }

    fn insert_elsewhere(&mut self, item: T, bound: B) {
        if self.chunks.back().and_then(|last| last.items.back()).is_none_or(|it| it.0 < item) {
            // Many of these sets never have a second chunk.
            self.chunks.reserve_exact(usize::from(self.chunks.is_empty()));
            return self.chunks.push_back(Chunk { items: [(item, bound)].into(), lowest: bound });
        }
        let index = self.chunk_of(item);
        let Chunk { items, lowest } = &mut self.chunks[index];
        items.insert(items.partition_point(|other| other.0 < item), (item, bound));
        *lowest = lowest.lowest(bound);
        if items.len() > B::CHUNK {
            let upper = Chunk { items: items.split_off(B::CHUNK / 2), lowest: *lowest };
            items.shrink_to(B::CHUNK);
            self.chunks.insert(index + 1, upper);
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, item: T) -> Option<B> {
        let is_lone = self.chunks.len() == 1;
        let front = &mut self.chunks.front_mut()?.items;
        if (is_lone || front.len() > 1) && front.front()?.0 == item {
            return Some(front.pop_front()?.1);
        }
        self.remove_elsewhere(item)
    }

    fn remove_elsewhere(&mut self, item: T) -> Option<B> {
        let index = self.chunk_of(item);
        let items = &mut self.chunks[index].items;
        let removed = items.remove(items.binary_search_by_key(&item, |other| other.0).ok()?)?;
        if items.len() < items.capacity() / 4 {
            items.shrink_to_fit();
        }
        if items.is_empty() && self.chunks.len() > 1 {
            self.chunks.remove(index);
        }
        Some(removed.1)
    }

    /// Makes an item's bound no higher than `bound`.
    pub(crate) fn lower(&mut self, item: T, bound: B) {
        let index = self.chunk_of(item);
        if let Some(Chunk { items, lowest }) = self.chunks.get_mut(index)
            && let Ok(at) = items.binary_search_by_key(&item, |other| other.0)
        {
            items[at].1 = items[at].1.lowest(bound);
            *lowest = lowest.lowest(bound);
        }
    }

    /// Offers `take` the items whose bounds are within `limit`, in order, until it accepts one. For
    /// an item that it declines it gives the bound to keep. The error is the lowest of all bounds.
    #[inline]
    pub(crate) fn search<R>(
        &mut self,
        limit: B,
        mut take: impl FnMut(T, B) -> Result<R, B>,
    ) -> Result<R, B> {
        let mut of_all = B::HIGHEST;
        for Chunk { items, lowest } in &mut self.chunks {
            if lowest.is_within(limit) {
                let mut of_chunk = B::HIGHEST;
                for (item, bound) in items {
                    if bound.is_within(limit) {
                        match take(*item, *bound) {
                            Ok(found) => return Ok(found),
                            Err(kept) => *bound = kept,
                        }
                    }
                    of_chunk = of_chunk.lowest(*bound);
                }
                *lowest = of_chunk;
            }
            of_all = of_all.lowest(*lowest);
        }
        Err(of_all)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    impl Bound for u16 {
        const CHUNK: usize = 16;
        const HIGHEST: Self = Self::MAX;

        fn lowest(self, other: Self) -> Self {
            self.min(other)
        }

        fn is_within(self, limit: Self) -> bool {
            self <= limit
        }
    }

    #[test]
    fn it_agrees_with_a_b_tree() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut sorted, mut tree) = (Sorted::default(), BTreeMap::new());
        for step in 0..30_000_u32 {
            let (growing, bound) = (step / 2500 % 2 == 0, rng.u16(..1000));
            let item = match rng.u8(..4) {
                0 => step,
                1 if !growing => tree.keys().next().copied().unwrap_or(0),
                _ => rng.u32(..=step),
            };
            if !growing {
                let item = tree.range(item..).next().map_or(item, |(&item, _)| item);
                assert_eq!(sorted.remove(item), tree.remove(&item));
            } else if let Some(old) = tree.get_mut(&item) {
                *old = bound.min(*old);
                sorted.lower(item, bound);
            } else {
                tree.insert(item, bound);
                sorted.insert(item, bound);
            }
            let limit = rng.u16(..20);
            let first = tree.iter().find(|(_, bound)| **bound <= limit).map(|(&item, _)| item);
            assert_eq!(sorted.search(limit, |item, _| Ok(item)).ok(), first);
            assert!(step % 500 != 0 || sorted.iter().eq(tree.keys().copied()));
        }
    }
}
