//! Pending jobs that a [condition](super::conditions) can hold back.
//!
//! Jobs of one shape that have the same conditions are kept in one list. Only the first job of a list
//! that is not blocked is visible to claims. A change of a key then costs one step for each list,
//! however many jobs wait. If the lists too are many, they are brought up to date over several turns,
//! and a claim checks the job that it is about to take.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use headrace_wire::view::{Rule, RuleSet};

use super::conditions::{
    Blocker, Conditions, KEY_BYTES, KeyId, Kind, WINDOW_BYTES, WaitKeys, has_window,
};
use super::locks::unit;
use super::{Locks, Rank, ShapeId};
use crate::core::collections::{Map, Sparse, Table};
use crate::core::state::{Job, Slot, State};

/// About what a list takes, and each job in it.
const WAIT_LIST_BYTES: u64 = 560;
const MEMBER_BYTES: u64 = 48;
/// The most lists of one key that are brought up to date at once.
const REFRESHED_AT_ONCE: usize = 256;

const QUOTAS: RuleSet = RuleSet::of(&[Rule::Limits, Rule::Rates]);
const NAMED_KEYS: RuleSet =
    RuleSet::of(&[Rule::Lock, Rule::BlockedBy, Rule::Limits, Rule::Rates, Rule::Fifo]);

fn key_bytes(key: &str) -> u64 {
    KEY_BYTES + 2 * key.len() as u64
}

pub(super) type WaitListId = u32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct WaitListKey {
    shape: ShapeId,
    /// Left out under a lock of one job at a time: its order is by priority and arrival alone.
    group: Option<u32>,
    unit: Box<str>,
    conditions: Conditions,
}

#[derive(Clone)]
struct WaitList {
    key: Arc<WaitListKey>,
    queue: u32,
    /// Under an ordered key, priority does not count.
    is_ordered: bool,
    jobs: BTreeSet<Rank>,
    exposed: Option<Rank>,
    /// Its share of [`WaitLists::held_back`].
    held_back: u64,
}

impl WaitList {
    fn place_of(&self, rank: Rank) -> Rank {
        if self.is_ordered { Rank { priority: 0, ..rank } } else { rank }
    }
}

/// A change to which job of a wait list is in its shape.
#[derive(Default)]
pub(crate) struct Swap {
    pub(crate) withdraw: Option<Rank>,
    pub(crate) expose: Option<Rank>,
}

/// One round of a key's lists: from `next` to the last, and on from the first up to `end`.
/// A change during the round moves only its end, so that frequent changes leave no list out.
#[derive(Clone, Copy, Default)]
struct Round {
    next: WaitListId,
    end: WaitListId,
    has_wrapped: bool,
}

#[derive(Default)]
pub(crate) struct WaitLists {
    wait_lists: Table<WaitList>,
    ids: Map<Arc<WaitListKey>, WaitListId>,
    by_slot: Sparse<Option<WaitListId>>,
    members: u64,
    keys: WaitKeys,
    /// By queue, the jobs that are blocked.
    held_back: BTreeMap<u32, u64>,
    stale: Vec<WaitListId>,
    rounds: BTreeMap<KeyId, Round>,
    /// Whose round took the last step, so that all of them move.
    last_round: Option<KeyId>,
    lists_bytes: u64,
}

impl WaitLists {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.members == 0
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.lists_bytes + self.members * MEMBER_BYTES + self.keys.memory_bytes()
    }

    /// What a list of its own would take for a job with these rules and keys, and windows of its own.
    pub(crate) fn worst_bytes<'a>(rules: RuleSet, keys: impl Iterator<Item = &'a str>) -> u64 {
        if rules.among(NAMED_KEYS).is_empty() && !rules.has(Rule::Windows) {
            return 0;
        }
        let keys = keys.map(key_bytes).sum::<u64>();
        WAIT_LIST_BYTES + keys + if rules.has(Rule::Windows) { WINDOW_BYTES } else { 0 }
    }

    /// A waiting job cannot be refused when it comes to need a list, so it is charged for one before.
    pub(super) fn reserve(&mut self, job: Job<'_>, is_waiting: bool) {
        let bytes = Self::worst_bytes(job.rules(), job.wait_keys());
        self.lists_bytes =
            if is_waiting { self.lists_bytes + bytes } else { self.lists_bytes - bytes };
    }

    #[inline]
    pub(super) fn applies_to(job: Job<'_>) -> bool {
        !job.rules().among(NAMED_KEYS).is_empty() || has_window(job)
    }

    pub(crate) fn held_back(&self, queue: u32) -> u64 {
        self.held_back.get(&queue).copied().unwrap_or(0)
    }

    fn list_of(&self, slot: Slot) -> Option<WaitListId> {
        *self.by_slot.get(slot as usize)?
    }

    pub(crate) fn add(&mut self, slot: Slot, job: Job<'_>, shape: ShapeId) {
        let key = WaitListKey {
            shape,
            group: (!job.has(Rule::Lock) || job.has(Rule::ShareLock)).then_some(job.group),
            unit: unit(job).into(),
            conditions: self.keys.conditions_of(job),
        };
        let id = self.ids.get(&key).copied().unwrap_or_else(|| self.create(key, job));
        let wait_list = &mut self.wait_lists[id];
        wait_list.jobs.insert(wait_list.place_of(Rank::of(slot, job)));
        self.by_slot[slot as usize] = Some(id);
        self.members += 1;
        self.stale.push(id);
    }

    /// Returns whether the job was the one in its shape.
    pub(crate) fn remove(&mut self, rank: Rank) -> bool {
        let id = self.by_slot[rank.slot as usize].take().expect("a listed job has a wait list");
        self.members -= 1;
        self.stale.push(id);
        let wait_list = &mut self.wait_lists[id];
        wait_list.jobs.remove(&wait_list.place_of(rank));
        wait_list.exposed.take_if(|exposed| *exposed == rank).is_some()
    }

    /// Follows the start or the end of a job's lease.
    #[inline]
    pub(super) fn count_running(&mut self, state: &State, job: Job<'_>, is_running: bool) {
        if !job.rules().among(QUOTAS).is_empty() {
            self.keys.count_running(state, job, is_running);
        }
    }

    /// Follows the arrival or the end of a job.
    #[inline]
    pub(super) fn set_unfinished(&mut self, slot: Slot, job: Job<'_>, is_unfinished: bool) {
        if job.has(Rule::Fifo)
            && let Some(other) = self.keys.set_ordered(slot, job, is_unfinished)
        {
            self.make_stale(other);
        }
    }

    /// What holds back a pending job, if anything does.
    pub(crate) fn blocker(&self, slot: Slot, state: &State, locks: &Locks) -> Option<Blocker<'_>> {
        Some(self.first_blocker(self.list_of(slot)?, slot, (state, locks))?.1)
    }

    fn first_blocker(
        &self,
        id: WaitListId,
        slot: Slot,
        holders: (&State, &Locks),
    ) -> Option<(KeyId, Blocker<'_>)> {
        let WaitListKey { conditions, unit, .. } = &*self.wait_lists[id].key;
        conditions
            .iter()
            .find_map(|&it| Some((it.key, self.keys.blocker(it, (slot, unit), holders)?)))
    }

    /// When a window or a rate next changes by itself.
    pub(crate) fn next_change_ms(&self) -> Option<u64> {
        self.keys.next_change_ms()
    }

    /// When a rate that holds a list back next admits a job.
    pub(crate) fn rate_changes_ms(&self, key: &str) -> Option<u64> {
        self.keys.rate_changes_ms(key)
    }

    pub(crate) fn set_time(&mut self, wall_ms: u64) {
        self.keys.set_time(wall_ms);
    }

    /// Has the lists of a key that changed looked at again.
    fn follow(&mut self, key: KeyId) {
        match self.keys.get(key).map(|key| &key.lists) {
            Some(lists) if lists.len() > REFRESHED_AT_ONCE => {
                let round = self.rounds.entry(key).or_default();
                (round.end, round.has_wrapped) = (round.next, false);
            }
            Some(lists) if !lists.is_empty() => self.stale.extend(lists),
            _ => self.keys.remove_if_unused(key),
        }
    }

    /// Whether some lists are left for [`Self::step_round`].
    #[inline]
    pub(crate) fn has_round(&self) -> bool {
        !self.rounds.is_empty()
    }

    /// Whether some lists that wait for this lock may not show their first jobs yet.
    pub(crate) fn has_round_for(&self, lock: &str) -> bool {
        self.keys.find(Kind::Lock, lock).is_some_and(|key| self.rounds.contains_key(&key))
    }

    /// Makes one more list of a round stale, or ends a round.
    pub(crate) fn step_round(&mut self) {
        let after = self.last_round.take().map_or(Bound::Unbounded, Bound::Excluded);
        let mut rounds = self.rounds.range((after, Bound::Unbounded)).chain(&self.rounds);
        let Some((key, mut round)) = rounds.next().map(|(key, round)| (*key, *round)) else {
            return;
        };
        let next = self.keys.get(key).and_then(|key| key.lists.range(round.next..).next());
        match next.copied().filter(|&id| !round.has_wrapped || id < round.end) {
            Some(id) => {
                self.stale.push(id);
                round.next = id + 1;
            }
            None if round.has_wrapped => {
                self.rounds.remove(&key);
                return;
            }
            None => (round.next, round.has_wrapped) = (0, true),
        }
        self.rounds.insert(key, round);
        self.last_round = Some(key);
    }

    /// Has a job's list looked at ahead of its round.
    pub(crate) fn make_stale(&mut self, slot: Slot) {
        self.stale.extend(self.list_of(slot));
    }

    #[inline]
    pub(crate) fn may_be_stale(&self, locks: &Locks) -> bool {
        locks.has_changed() || !self.stale.is_empty() || !self.keys.changed.is_empty()
    }

    /// Brings one stale wait list up to date. Call it until it returns `None`.
    pub(crate) fn refresh_next(&mut self, state: &State, locks: &mut Locks) -> Option<Swap> {
        while let Some(lock) = locks.pop_changed() {
            self.keys.changed.extend(self.keys.find(Kind::Lock, &lock));
        }
        while let Some(key) = self.keys.changed.pop() {
            self.follow(key);
        }
        let id = std::iter::from_fn(|| self.stale.pop())
            .find(|&id| self.wait_lists.get(id).is_some())?;
        let first = self.wait_lists[id].jobs.first().map(|first| first.slot);
        let blocker = first.and_then(|slot| self.first_blocker(id, slot, (state, locks)));
        let open = first.filter(|_| blocker.is_none());
        if let Some((key, Blocker::Rate { until_ms, .. })) = blocker {
            self.keys.await_rate(key, until_ms);
        }
        let wait_list = &mut self.wait_lists[id];
        let held_back = match open {
            Some(_) if !wait_list.is_ordered => 0,
            _ => wait_list.jobs.len() as u64 - u64::from(open.is_some()),
        };
        let before = std::mem::replace(&mut wait_list.held_back, held_back);
        if held_back != before {
            let total = self.held_back.entry(wait_list.queue).or_default();
            *total = *total + held_back - before;
            if *total == 0 {
                self.held_back.remove(&wait_list.queue);
            }
        }
        let expose = open.map(|slot| Rank::of(slot, state.job(slot)));
        let withdraw = std::mem::replace(&mut wait_list.exposed, expose);
        if first.is_none() {
            self.destroy(id);
        }
        Some(if expose == withdraw { Swap::default() } else { Swap { withdraw, expose } })
    }

    fn size_bytes(&self, key: &WaitListKey) -> u64 {
        let named = key.conditions.iter().filter(|it| it.key.0 != Kind::Window);
        let keys_bytes: u64 = named.map(|it| key_bytes(self.keys.name(it.key))).sum();
        WAIT_LIST_BYTES + key.unit.len() as u64 + keys_bytes
    }

    fn create(&mut self, key: WaitListKey, job: Job<'_>) -> WaitListId {
        self.lists_bytes += self.size_bytes(&key);
        let key = Arc::new(key);
        let id = self.wait_lists.insert(WaitList {
            key: key.clone(),
            queue: job.queue(),
            is_ordered: job.has(Rule::Fifo),
            jobs: BTreeSet::new(),
            exposed: None,
            held_back: 0,
        });
        key.conditions.iter().for_each(|&condition| self.keys.add_list(condition, id));
        self.ids.insert(key, id);
        id
    }

    fn destroy(&mut self, id: WaitListId) {
        let Some(WaitList { key, .. }) = self.wait_lists.remove(id) else { return };
        self.ids.remove(&key);
        self.lists_bytes -= self.size_bytes(&key);
        // Apart, since two conditions can have one key.
        key.conditions.iter().for_each(|it| _ = self.keys[it.key].lists.remove(&id));
        key.conditions.iter().for_each(|it| self.keys.remove_if_unused(it.key));
    }
}
