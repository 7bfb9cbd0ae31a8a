//! Pending jobs that locks or windows can hold back.
//!
//! Jobs of one shape that depend on the same locks and windows are kept in one list. Only the first
//! job of a list that is not blocked is visible to claims. Taking a lock or closing a window then
//! costs one step for each list, however many jobs wait. If the lists too are many, they are brought
//! up to date over several turns, and a claim checks the job that it is about to take.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use headrace_wire::Windows;
use headrace_wire::view::{Rule, RuleSet};

use super::locks::unit;
use super::{Locks, Rank, ShapeId};
use crate::calendar::Calendar;
use crate::core::collections::{KeyedTimers, Map, Table};
use crate::core::state::{Job, Slot};

/// About what a list takes, each key that it waits for, and each job in it.
const WAIT_LIST_BYTES: u64 = 560;
const KEY_BYTES: u64 = 256;
const MEMBER_BYTES: u64 = 48;
const WINDOW_BYTES: u64 = 3400;
/// The most lists of one lock or window that are brought up to date at once.
const REFRESHED_AT_ONCE: usize = 256;

const WAITED_FOR: RuleSet = RuleSet::of(&[Rule::Lock, Rule::BlockedBy, Rule::Windows]);

fn key_bytes(key: &str) -> u64 {
    KEY_BYTES + 2 * key.len() as u64
}

type WaitListId = u32;
type WindowId = u32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct WaitListKey {
    shape: ShapeId,
    /// Left out under a lock of one job at a time: its order is by priority and arrival alone.
    group: Option<u32>,
    lock: String,
    unit: String,
    blocked_by: Vec<String>,
    window: Option<WindowId>,
}

impl WaitListKey {
    fn lock_keys(&self) -> impl Iterator<Item = &String> {
        [&self.lock].into_iter().filter(|key| !key.is_empty()).chain(&self.blocked_by)
    }

    fn size_bytes(&self) -> u64 {
        let keys = self.lock_keys().map(|key| key_bytes(key));
        WAIT_LIST_BYTES + self.unit.len() as u64 + keys.sum::<u64>()
    }
}

#[derive(Clone)]
struct WaitList {
    key: Arc<WaitListKey>,
    queue: u32,
    jobs: BTreeSet<Rank>,
    exposed: Option<Rank>,
    /// Its share of [`WaitLists::held_back`].
    held_back: u64,
}

#[derive(Clone)]
struct Window {
    spec: Windows,
    /// An error if the patterns no longer parse, as when a time zone has gone from this host.
    calendar: Result<Calendar, String>,
    open: bool,
    wait_lists: BTreeSet<WaitListId>,
}

/// What holds a job back.
pub(crate) enum Blocker<'a> {
    Lock(&'a str),
    Window(&'a Result<Calendar, String>),
}

/// A change to which job of a wait list is in its shape.
pub(crate) struct Swap {
    pub(crate) withdraw: Option<Rank>,
    pub(crate) expose: Option<Rank>,
}

/// A lock or window that lists wait for.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Condition {
    Lock(String),
    Window(WindowId),
}

/// One round of a condition's lists: from `next` to the last, and on from the first up to `end`.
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
    by_slot: BTreeMap<Slot, WaitListId>,
    by_lock: BTreeMap<String, BTreeSet<WaitListId>>,
    windows: Table<Window>,
    window_ids: Map<Windows, WindowId>,
    /// On the wall clock.
    window_changes: KeyedTimers<WindowId>,
    /// By queue, the jobs in blocked lists.
    held_back: BTreeMap<u32, u64>,
    stale: Vec<WaitListId>,
    rounds: BTreeMap<Condition, Round>,
    /// Whose round took the last step, so that all of them move.
    last_round: Option<Condition>,
    lists_bytes: u64,
}

impl WaitLists {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.by_slot.is_empty()
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.lists_bytes
            + self.by_slot.len() as u64 * MEMBER_BYTES
            + self.windows.len() as u64 * WINDOW_BYTES
    }

    /// What a list of its own would take for a job with these rules, and windows of its own.
    pub(crate) fn worst_bytes<'a>(rules: RuleSet, lock_keys: impl Iterator<Item = &'a str>) -> u64 {
        if rules.among(WAITED_FOR).is_empty() {
            return 0;
        }
        let keys = lock_keys.filter(|key| !key.is_empty()).map(key_bytes).sum::<u64>();
        WAIT_LIST_BYTES + keys + if rules.has(Rule::Windows) { WINDOW_BYTES } else { 0 }
    }

    /// A waiting job cannot be refused when it comes to need a list, so it is charged for one before.
    pub(super) fn reserve(&mut self, job: Job<'_>, is_waiting: bool) {
        let lock_keys = job.texts(Rule::BlockedBy).chain([job.text(Rule::Lock)]);
        let bytes = Self::worst_bytes(job.rules(), lock_keys);
        self.lists_bytes =
            if is_waiting { self.lists_bytes + bytes } else { self.lists_bytes - bytes };
    }

    fn has_window(job: Job<'_>) -> bool {
        job.has(Rule::Windows)
            && !job.progress().forced
            && !job.value::<Windows>(Rule::Windows).is_empty()
    }

    #[inline]
    pub(super) fn applies_to(job: Job<'_>) -> bool {
        const LOCKS: RuleSet = RuleSet::of(&[Rule::Lock, Rule::BlockedBy]);
        let rules = job.rules();
        !rules.among(LOCKS).is_empty() || (rules.has(Rule::Windows) && Self::has_window(job))
    }

    pub(crate) fn held_back(&self, queue: u32) -> u64 {
        self.held_back.get(&queue).copied().unwrap_or(0)
    }

    pub(crate) fn add(&mut self, slot: Slot, job: Job<'_>, shape: ShapeId, wall_ms: u64) {
        let key = WaitListKey {
            shape,
            group: (!job.has(Rule::Lock) || job.has(Rule::ShareLock)).then_some(job.group),
            lock: job.text(Rule::Lock).into(),
            unit: unit(job).into(),
            blocked_by: job.value(Rule::BlockedBy),
            window: Self::has_window(job)
                .then(|| self.intern_window(&job.value(Rule::Windows), wall_ms)),
        };
        let id = self.ids.get(&key).copied().unwrap_or_else(|| self.create(key, job.queue()));
        self.wait_lists[id].jobs.insert(Rank::of(slot, job));
        self.by_slot.insert(slot, id);
        self.stale.push(id);
    }

    /// Returns whether the job was the one in its shape.
    pub(crate) fn remove(&mut self, rank: Rank) -> bool {
        let id = self.by_slot.remove(&rank.slot).expect("a listed job has a wait list");
        self.stale.push(id);
        let wait_list = &mut self.wait_lists[id];
        wait_list.jobs.remove(&rank);
        wait_list.exposed.take_if(|exposed| *exposed == rank).is_some()
    }

    /// What holds back a pending job, if anything does.
    pub(crate) fn blocker(&self, slot: Slot, locks: &Locks) -> Option<Blocker<'_>> {
        self.blocker_of(&self.wait_lists[*self.by_slot.get(&slot)?].key, locks)
    }

    fn blocker_of<'a>(&'a self, key: &'a WaitListKey, locks: &Locks) -> Option<Blocker<'a>> {
        let admitted =
            |lock: &String| locks.admits(lock, if *lock == key.lock { &key.unit } else { "" });
        let held = key.lock_keys().find(|lock| !admitted(lock)).map(|lock| Blocker::Lock(lock));
        let closed = key.window.map(|id| &self.windows[id]).filter(|window| !window.open);
        held.or(closed.map(|window| Blocker::Window(&window.calendar)))
    }

    pub(crate) fn next_window_change_ms(&self) -> Option<u64> {
        self.window_changes.next_ms()
    }

    /// Opens and closes the windows whose time has come.
    pub(crate) fn turn_windows(&mut self, wall_ms: u64) {
        while let Some(id) = self.window_changes.pop_due(wall_ms) {
            self.read_window(id, wall_ms);
            self.follow(Condition::Window(id));
        }
    }

    pub(super) fn reread_windows(&mut self, wall_ms: u64) {
        self.windows.ids().into_iter().for_each(|id| self.window_changes.set(id, wall_ms));
    }

    fn lists_of(&self, condition: &Condition) -> Option<&BTreeSet<WaitListId>> {
        match condition {
            Condition::Lock(key) => self.by_lock.get(key),
            Condition::Window(id) => Some(&self.windows.get(*id)?.wait_lists),
        }
    }

    /// Has the lists of a condition that changed looked at again.
    fn follow(&mut self, condition: Condition) {
        let mut stale = std::mem::take(&mut self.stale);
        match self.lists_of(&condition) {
            Some(lists) if lists.len() > REFRESHED_AT_ONCE => {
                let round = self.rounds.entry(condition).or_default();
                (round.end, round.has_wrapped) = (round.next, false);
            }
            lists => stale.extend(lists.into_iter().flatten()),
        }
        self.stale = stale;
    }

    /// Whether some lists are left for [`Self::step_round`].
    #[inline]
    pub(crate) fn has_round(&self) -> bool {
        !self.rounds.is_empty()
    }

    /// Whether some lists that wait for this lock may not show their first jobs yet.
    pub(crate) fn has_round_for(&self, key: &str) -> bool {
        self.rounds.contains_key(&Condition::Lock(key.into()))
    }

    /// Makes one more list of a round stale, or ends a round.
    pub(crate) fn step_round(&mut self) {
        let after = self.last_round.take().map_or(Bound::Unbounded, Bound::Excluded);
        let mut rounds = self.rounds.range((after, Bound::Unbounded)).chain(&self.rounds);
        let Some((condition, mut round)) = rounds.next().map(|(key, round)| (key.clone(), *round))
        else {
            return;
        };
        let next = self.lists_of(&condition).and_then(|lists| lists.range(round.next..).next());
        match next.copied().filter(|&id| !round.has_wrapped || id < round.end) {
            Some(id) => {
                self.stale.push(id);
                round.next = id + 1;
            }
            None if round.has_wrapped => {
                self.rounds.remove(&condition);
                return;
            }
            None => (round.next, round.has_wrapped) = (0, true),
        }
        self.rounds.insert(condition.clone(), round);
        self.last_round = Some(condition);
    }

    /// Has a job's list looked at ahead of its round.
    pub(crate) fn make_stale(&mut self, slot: Slot) {
        self.stale.extend(self.by_slot.get(&slot));
    }

    #[inline]
    pub(crate) fn may_be_stale(&self, locks: &Locks) -> bool {
        locks.has_changed() || !self.stale.is_empty()
    }

    /// Brings one stale wait list up to date. Call it until it returns `None`.
    pub(crate) fn refresh_next(&mut self, locks: &mut Locks) -> Option<Swap> {
        while let Some(key) = locks.pop_changed() {
            self.follow(Condition::Lock(key));
        }
        let id = std::iter::from_fn(|| self.stale.pop())
            .find(|&id| self.wait_lists.get(id).is_some())?;
        let open = self.blocker_of(&self.wait_lists[id].key, locks).is_none();
        let wait_list = &mut self.wait_lists[id];
        let held_back = if open { 0 } else { wait_list.jobs.len() as u64 };
        let total = self.held_back.entry(wait_list.queue).or_default();
        *total = *total + held_back - std::mem::replace(&mut wait_list.held_back, held_back);
        if *total == 0 {
            self.held_back.remove(&wait_list.queue);
        }
        let expose = wait_list.jobs.first().copied().filter(|_| open);
        let withdraw = std::mem::replace(&mut wait_list.exposed, expose);
        if wait_list.jobs.is_empty() {
            self.destroy(id);
        }
        Some(if expose == withdraw {
            Swap { withdraw: None, expose: None }
        } else {
            Swap { withdraw, expose }
        })
    }

    fn create(&mut self, key: WaitListKey, queue: u32) -> WaitListId {
        self.lists_bytes += key.size_bytes();
        let key = Arc::new(key);
        let wait_list = WaitList {
            key: key.clone(),
            queue,
            jobs: BTreeSet::new(),
            exposed: None,
            held_back: 0,
        };
        let id = self.wait_lists.insert(wait_list);
        for lock in key.lock_keys() {
            self.by_lock.entry(lock.clone()).or_default().insert(id);
        }
        if let Some(window) = key.window {
            self.windows[window].wait_lists.insert(id);
        }
        self.ids.insert(key, id);
        id
    }

    fn destroy(&mut self, id: WaitListId) {
        let Some(WaitList { key, .. }) = self.wait_lists.remove(id) else { return };
        self.ids.remove(&key);
        self.lists_bytes -= key.size_bytes();
        for lock in key.lock_keys() {
            if self
                .by_lock
                .get_mut(lock)
                .is_some_and(|wait_lists| wait_lists.remove(&id) && wait_lists.is_empty())
            {
                self.by_lock.remove(lock);
            }
        }
        if let Some(window) = key.window {
            self.windows[window].wait_lists.remove(&id);
            if self.windows[window].wait_lists.is_empty() {
                self.window_ids.remove(&self.windows[window].spec);
                self.window_changes.clear(window);
                self.windows.remove(window);
            }
        }
    }

    fn intern_window(&mut self, spec: &Windows, wall_ms: u64) -> WindowId {
        if let Some(&id) = self.window_ids.get(spec) {
            return id;
        }
        let calendar = Calendar::parse(spec).map_err(|error| error.to_string());
        let window =
            Window { spec: spec.clone(), calendar, open: false, wait_lists: BTreeSet::new() };
        let id = self.windows.insert(window);
        self.window_ids.insert(spec.clone(), id);
        self.read_window(id, wall_ms);
        id
    }

    fn read_window(&mut self, id: WindowId, wall_ms: u64) {
        let window = &mut self.windows[id];
        if let Ok(calendar) = &window.calendar {
            window.open = calendar.is_open(wall_ms);
            self.window_changes.set(id, calendar.next_change(wall_ms).max(wall_ms + 1));
        }
    }
}
