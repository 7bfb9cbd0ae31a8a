//! What a pending job can wait for: locks, limits, rates, ordered keys and windows.
//!
//! Each is a *key*, and a *condition* is what a job asks of one. A job starts only when all of its
//! conditions hold at once, so a job that waits takes nothing.

use std::collections::BTreeSet;
use std::ops::{Index, IndexMut};

use headrace_wire::Windows;
use headrace_wire::view::Rule;
use smallvec::SmallVec;

use super::Locks;
use super::arrival_order::Arrival;
use super::wait_lists::WaitListId;
use crate::calendar::Calendar;
use crate::core::clock::millis;
use crate::core::collections::{KeyedTimers, Named};
use crate::core::state::{Job, Slot, State};

/// About what a key takes, each job in the order of one, and a window.
pub(super) const KEY_BYTES: u64 = 256;
const ORDER_BYTES: u64 = 48;
pub(super) const WINDOW_BYTES: u64 = 3400;
/// Rates that admit jobs again in one turn. Being late with the rest breaks no rule.
const RATES_PER_TURN: usize = 2048;

/// Each has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Kind {
    Lock,
    Limit,
    Rate,
    Fifo,
    Window,
}

pub(super) type KeyId = (Kind, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Condition {
    pub(super) key: KeyId,
    /// Of a limit or a rate. For a lock it is 1 if the job takes it, and 0 if it must only be free.
    max: u32,
    span_ms: u64,
}

pub(super) type Conditions = SmallVec<[Condition; 2]>;

#[derive(Clone)]
struct Window {
    /// An error if the patterns no longer parse, as when a time zone has gone from this host.
    calendar: Result<Calendar, String>,
    is_open: bool,
}

#[derive(Clone, Default)]
pub(super) struct Key {
    pub(super) lists: BTreeSet<WaitListId>,
    /// No condition of those lists allows fewer jobs, so below this a change concerns none of them.
    lowest_max: u32,
    /// Of a limit.
    running: u32,
    /// The unfinished jobs of an ordered key. Only the first may run.
    order: BTreeSet<Arrival>,
    window: Option<Box<Window>>,
}

/// What holds a job back.
pub(crate) enum Blocker<'a> {
    Lock(&'a str),
    Limit { key: &'a str, max: u32 },
    Rate { key: &'a str, until_ms: u64 },
    Fifo { key: &'a str, first: Slot },
    Window(&'a Result<Calendar, String>),
}

#[derive(Default)]
pub(super) struct WaitKeys {
    by_kind: [Named<Key>; 5],
    /// Keys whose lists need another look, or that may be unused.
    pub(super) changed: Vec<KeyId>,
    /// These three are on the wall clock.
    now_ms: u64,
    window_changes: KeyedTimers<u32>,
    rate_changes: KeyedTimers<u32>,
    ordered_jobs: u64,
}

pub(super) fn has_window(job: Job<'_>) -> bool {
    job.has(Rule::Windows)
        && !job.progress().forced
        && !job.value::<Windows>(Rule::Windows).is_empty()
}

impl WaitKeys {
    pub(super) fn memory_bytes(&self) -> u64 {
        let count = |kind| self.by_kind[kind as usize].len() as u64;
        (count(Kind::Limit) + count(Kind::Fifo)) * KEY_BYTES
            + count(Kind::Window) * WINDOW_BYTES
            + self.ordered_jobs * ORDER_BYTES
    }

    pub(super) fn get(&self, (kind, id): KeyId) -> Option<&Key> {
        self.by_kind[kind as usize].get(id)
    }

    pub(super) fn name(&self, (kind, id): KeyId) -> &str {
        self.by_kind[kind as usize].name(id)
    }

    pub(super) fn find(&self, kind: Kind, name: &str) -> Option<KeyId> {
        Some((kind, self.by_kind[kind as usize].find(name)?))
    }

    fn intern(&mut self, kind: Kind, name: &str) -> KeyId {
        (kind, self.by_kind[kind as usize].intern(name))
    }

    /// A list must take up the keys that this makes.
    pub(super) fn conditions_of(&mut self, job: Job<'_>) -> Conditions {
        let (mut conditions, own_lock) = (Conditions::new(), job.text(Rule::Lock));
        let mut add = |key, max, span_ms| conditions.push(Condition { key, max, span_ms });
        for lock in [own_lock].into_iter().chain(job.texts(Rule::BlockedBy)) {
            if !lock.is_empty() {
                add(self.intern(Kind::Lock, lock), (lock == own_lock).into(), 0);
            }
        }
        if job.has(Rule::Fifo) {
            add(self.intern(Kind::Fifo, job.text(Rule::Fifo)), 1, 0);
        }
        for (rule, kind) in [(Rule::Limits, Kind::Limit), (Rule::Rates, Kind::Rate)] {
            for quota in job.quotas(rule) {
                add(self.intern(kind, quota.key), quota.max, millis(quota.span));
            }
        }
        if has_window(job) {
            let spec: Windows = job.value(Rule::Windows);
            let key = self.intern(Kind::Window, &format!("{spec:?}"));
            if self[key].window.is_none() {
                let calendar = Calendar::parse(&spec).map_err(|error| error.to_string());
                self[key].window = Some(Box::new(Window { calendar, is_open: false }));
                self.read_window(key.1);
            }
            add(key, 0, 0);
        }
        conditions
    }

    pub(super) fn add_list(&mut self, Condition { key, max, .. }: Condition, list: WaitListId) {
        let key = &mut self[key];
        key.lowest_max = if key.lists.is_empty() { max } else { key.lowest_max.min(max) };
        key.lists.insert(list);
    }

    pub(super) fn remove_if_unused(&mut self, id: KeyId) {
        let is_unused =
            |key: &Key| key.lists.is_empty() && key.running == 0 && key.order.is_empty();
        if self.get(id).is_some_and(is_unused) {
            self.by_kind[id.0 as usize].remove(id.1);
            match id.0 {
                Kind::Window => self.window_changes.clear(id.1),
                Kind::Rate => self.rate_changes.clear(id.1),
                _ => {}
            }
        }
    }

    /// `unit` is the set with which the job in `slot` shares its lock.
    #[inline]
    pub(super) fn blocker(
        &self,
        Condition { key: id, max, span_ms }: Condition,
        (slot, unit): (Slot, &str),
        (state, locks): (&State, &Locks),
    ) -> Option<Blocker<'_>> {
        let (row, key) = (&self[id], self.name(id));
        match id.0 {
            Kind::Lock => {
                (!locks.admits(key, if max > 0 { unit } else { "" })).then_some(Blocker::Lock(key))
            }
            Kind::Limit => (row.running >= max).then_some(Blocker::Limit { key, max }),
            Kind::Rate => {
                let until_ms = state.starts.by_key.named(key)?.next_start_ms(max, span_ms)?;
                (until_ms > self.now_ms).then_some(Blocker::Rate { key, until_ms })
            }
            Kind::Fifo => {
                let &(_, first) = row.order.first()?;
                (first != slot).then_some(Blocker::Fifo { key, first })
            }
            Kind::Window => {
                let closed = row.window.as_ref().filter(|window| !window.is_open);
                closed.map(|window| Blocker::Window(&window.calendar))
            }
        }
    }

    /// Follows the start or the end of a lease of a job that has limits or rates.
    pub(super) fn count_running(&mut self, state: &State, job: Job<'_>, is_running: bool) {
        for (name, ..) in job.distinct_quotas(Rule::Limits) {
            let id = self.intern(Kind::Limit, name);
            let key = &mut self[id];
            let higher = key.running + u32::from(is_running);
            key.running = higher - u32::from(!is_running);
            if if key.lists.is_empty() { key.running == 0 } else { higher >= key.lowest_max } {
                self.changed.push(id);
            }
        }
        for (name, ..) in job.distinct_quotas(Rule::Rates).filter(|_| is_running) {
            let (id, starts) = (self.find(Kind::Rate, name), state.starts.by_key.named(name));
            // A start can also push out an older one for which a list waits.
            let may_be_full = |&id: &KeyId| {
                self.rate_changes.contains(id.1)
                    || starts.is_some_and(|it| it.next_start_ms(self[id].lowest_max, 0).is_some())
            };
            self.changed.extend(id.filter(may_be_full));
        }
    }

    /// Adds an unfinished job to the order of its key, or takes it out. Gives the first job of the
    /// others, whose turn may have come or gone.
    pub(super) fn set_ordered(&mut self, slot: Slot, job: Job<'_>, is_in: bool) -> Option<Slot> {
        let id = self.intern(Kind::Fifo, job.text(Rule::Fifo));
        let order = &mut self[id].order;
        order.remove(&(job.seq, slot));
        let other = order.first().map(|&(_, other)| other);
        order.extend(is_in.then_some((job.seq, slot)));
        self.ordered_jobs = self.ordered_jobs + u64::from(is_in) - u64::from(!is_in);
        self.changed.extend((other.is_none() && !is_in).then_some(id));
        other
    }
}

/// Time.
impl WaitKeys {
    pub(super) fn next_change_ms(&self) -> Option<u64> {
        self.window_changes.next_ms().into_iter().chain(self.rate_changes.next_ms()).min()
    }

    pub(super) fn rate_changes_ms(&self, name: &str) -> Option<u64> {
        self.rate_changes.get(self.find(Kind::Rate, name)?.1)
    }

    pub(super) fn await_rate(&mut self, (_, id): KeyId, until_ms: u64) {
        self.rate_changes.set_unless_later(id, until_ms);
    }

    pub(super) fn set_time(&mut self, wall_ms: u64) {
        if std::mem::replace(&mut self.now_ms, wall_ms) > wall_ms {
            let ids = |kind| self.by_kind[kind as usize].table().ids();
            ids(Kind::Window).into_iter().for_each(|id| self.window_changes.set(id, wall_ms));
            self.changed.extend(ids(Kind::Rate).into_iter().map(|id| (Kind::Rate, id)));
        }
        while let Some(id) = self.window_changes.pop_due(wall_ms) {
            self.read_window(id);
            self.changed.push((Kind::Window, id));
        }
        let due = std::iter::from_fn(|| self.rate_changes.pop_due(wall_ms));
        self.changed.extend(due.take(RATES_PER_TURN).map(|id| (Kind::Rate, id)));
    }

    fn read_window(&mut self, id: u32) {
        let window = self.by_kind[Kind::Window as usize][id].window.as_deref_mut();
        if let Some(Window { calendar: Ok(calendar), is_open }) = window {
            *is_open = calendar.is_open(self.now_ms);
            self.window_changes.set(id, calendar.next_change(self.now_ms).max(self.now_ms + 1));
        }
    }
}

impl Index<KeyId> for WaitKeys {
    type Output = Key;

    fn index(&self, (kind, id): KeyId) -> &Key {
        &self.by_kind[kind as usize][id]
    }
}

impl IndexMut<KeyId> for WaitKeys {
    fn index_mut(&mut self, (kind, id): KeyId) -> &mut Key {
        &mut self.by_kind[kind as usize][id]
    }
}
