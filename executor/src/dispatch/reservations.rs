//! The offers that an executor keeps until it has a slot for them.

use std::collections::{HashSet, VecDeque};

use headrace_client::Offer;

/// A short queue in the engine's order: groups take turns, and within one the lower priority
/// number goes first, then the earlier offer.
#[derive(Debug)]
pub(super) struct Reservations {
    /// The group whose turn it is comes first. None is empty.
    groups: VecDeque<VecDeque<Offer>>,
    ids: HashSet<String>,
    capacity: usize,
}

impl Reservations {
    pub(super) fn new(capacity: usize) -> Self {
        Self { groups: VecDeque::new(), ids: HashSet::new(), capacity }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub(super) fn contains(&self, id: &str) -> bool {
        self.ids.contains(id)
    }

    pub(super) fn ids(&self) -> Vec<String> {
        self.ids.iter().cloned().collect()
    }

    /// When full, the longest group loses its last offer, so a large build cannot keep a small one
    /// out. The job stays with the engine for a later sample to find.
    pub(super) fn push(&mut self, offer: Offer) {
        if !self.ids.insert(offer.id.clone()) {
            return;
        }
        match self.groups.iter_mut().find(|group| group[0].group == offer.group) {
            Some(group) => {
                group
                    .insert(group.partition_point(|other| other.priority <= offer.priority), offer);
            }
            None => self.groups.push_back([offer].into()),
        }
        if self.ids.len() > self.capacity
            && let Some(last) =
                self.groups.iter_mut().max_by_key(|it| it.len()).and_then(VecDeque::pop_back)
        {
            self.ids.remove(&last.id);
            self.groups.retain(|group| !group.is_empty());
        }
    }

    pub(super) fn pop(&mut self) -> Option<Offer> {
        let mut group = self.groups.pop_front()?;
        let offer = group.pop_front()?;
        if !group.is_empty() {
            self.groups.push_back(group);
        }
        self.ids.remove(&offer.id);
        Some(offer)
    }

    /// Drops those of `asked` that are not among the `pending`.
    pub(super) fn trim(&mut self, asked: Vec<String>, pending: Vec<String>) {
        let pending = HashSet::<String>::from_iter(pending);
        for id in asked.iter().filter(|id| !pending.contains(*id)) {
            self.ids.remove(id);
        }
        self.groups.retain_mut(|group| {
            group.retain(|offer| self.ids.contains(&offer.id));
            !group.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first letter of an id is its group.
    fn filled(capacity: usize, offers: &[(&str, i32)]) -> Reservations {
        let mut queue = Reservations::new(capacity);
        for (id, priority) in offers {
            queue.push(Offer::default().id(*id).group(&id[..1]).priority(*priority));
        }
        queue
    }

    fn order(mut queue: Reservations) -> Vec<String> {
        std::iter::from_fn(|| queue.pop()).map(|offer| offer.id).collect()
    }

    #[test]
    fn groups_take_turns_and_priority_orders_each() {
        let queue = filled(9, &[("a1", 0), ("a2", 0), ("a3", -1), ("b1", 5), ("a1", 0), ("b2", 5)]);
        assert_eq!(order(queue), ["a3", "b1", "a1", "b2", "a2"]);
    }

    #[test]
    fn a_full_queue_makes_room_at_the_cost_of_its_longest_group() {
        let queue = filled(3, &[("a1", 0), ("a2", 0), ("a3", 0), ("a4", 0), ("b1", 0)]);
        assert_eq!(order(queue), ["a1", "b1", "a2"]);
    }

    #[test]
    fn trimming_spares_offers_that_came_after_the_question() {
        let mut queue = filled(9, &[("a1", 0), ("b1", 0), ("c1", 0)]);
        queue.trim(vec!["a1".into(), "b1".into()], vec!["b1".into()]);
        assert_eq!(order(queue), ["b1", "c1"]);
    }
}
