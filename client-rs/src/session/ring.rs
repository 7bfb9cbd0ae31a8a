//! A map for keys that rise by one and mostly leave in that order.
//!
//! With thousands of requests in flight, a hash table costs a cache miss at each step of each. Here
//! neighbouring ids are neighbours in memory.

use foldhash::HashMap;

pub(super) struct Ring<T> {
    /// A power of two in length. An id's place is its low bits.
    places: Vec<Option<(u64, T)>>,
    in_place: usize,
    /// Those that were still there when the ring came round, such as streams and long polls.
    lapped: HashMap<u64, T>,
}

impl<T> Ring<T> {
    pub(super) fn new() -> Self {
        Self { places: Vec::from([None]), in_place: 0, lapped: HashMap::default() }
    }

    pub(super) fn len(&self) -> usize {
        self.in_place + self.lapped.len()
    }

    fn place(&self, id: u64) -> usize {
        id as usize & (self.places.len() - 1)
    }

    /// `id` must be new.
    #[inline]
    pub(super) fn insert(&mut self, id: u64, value: T) {
        if self.places[self.place(id)].is_some() {
            self.vacate(id);
        }
        let place = self.place(id);
        self.places[place] = Some((id, value));
        self.in_place += 1;
    }

    #[cold]
    fn vacate(&mut self, id: u64) {
        if 2 * self.in_place > self.places.len() {
            let len = self.places.len();
            self.places.resize_with(2 * len, || None);
            for place in 0..len {
                if let Some((id, _)) = self.places[place] {
                    let to = self.place(id);
                    self.places.swap(place, to);
                }
            }
        }
        let place = self.place(id);
        if let Some((id, value)) = self.places[place].take() {
            self.in_place -= 1;
            self.lapped.insert(id, value);
        }
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: u64) -> Option<&mut T> {
        let place = self.place(id);
        match &mut self.places[place] {
            Some((found, value)) if *found == id => Some(value),
            _ => self.lapped.get_mut(&id),
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, id: u64) -> Option<T> {
        let place = self.place(id);
        let Some((_, value)) = self.places[place].take_if(|(found, _)| *found == id) else {
            return self.lapped.remove(&id);
        };
        self.in_place -= 1;
        Some(value)
    }

    /// Removes a value without moving it.
    #[inline]
    pub(super) fn discard(&mut self, id: u64) {
        let place = self.place(id);
        match &mut self.places[place] {
            held if held.as_ref().is_some_and(|(found, _)| *found == id) => {
                *held = None;
                self.in_place -= 1;
            }
            _ => drop(self.lapped.remove(&id)),
        }
    }

    /// In no order.
    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (u64, &mut T)> {
        let in_place = self.places.iter_mut().flatten().map(|(id, value)| (*id, value));
        in_place.chain(self.lapped.iter_mut().map(|(id, value)| (*id, value)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_holds_exactly_what_was_put_in_and_not_removed() {
        let (mut rng, mut ring, mut held) =
            (fastrand::Rng::with_seed(1), Ring::new(), BTreeSet::new());
        for id in 0..20_000_u64 {
            ring.insert(id, id);
            held.insert(id);
            for _ in 0..id / 1000 % 4 {
                let old = id.saturating_sub(rng.u64(..300));
                assert_eq!(ring.get_mut(old).copied(), held.get(&old).copied());
                if rng.bool() {
                    assert_eq!(ring.remove(old), held.take(&old));
                } else {
                    ring.discard(old);
                    held.remove(&old);
                }
            }
            assert_eq!(ring.len(), held.len());
        }
        assert_eq!(ring.iter_mut().map(|(id, _)| id).collect::<BTreeSet<_>>(), held);
    }
}
