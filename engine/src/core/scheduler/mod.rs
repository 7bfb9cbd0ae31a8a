//! What is derived from the state and from the workers. None of it is stored: it is built again at
//! each start.

mod arrival_order;
mod conditions;
mod index;
mod leases;
mod locks;
mod matcher;
mod wait_lists;
mod wait_times;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use headrace_wire::view::Rule;
use headrace_wire::{Lease, State as JobState};

pub(super) use self::conditions::Blocker;
pub(super) use self::leases::Leases;
pub(super) use self::locks::{LOCK_BYTES, Lock, Locks, UNIT_BYTES, unit};
pub(super) use self::matcher::*;
pub(super) use self::wait_lists::WaitLists;
use self::wait_times::WaitTimes;
use super::collections::{KeyedTimers, SlotIndex, Timers};
use super::command::Schedules;
use super::state::{Slot, State};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum WallTimer {
    Deadline,
    Due,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Grace {
    Unwatched,
    Unmatched,
    /// Of a running attempt.
    Timeout,
    /// Stands in for a wall timer that was set while the wall clock was ahead.
    Corrected(WallTimer),
}

/// Finds retained jobs.
#[derive(Default)]
pub(super) struct Keys {
    pub(super) ids: SlotIndex,
    /// Unfinished jobs by unique key.
    pub(super) uniques: SlotIndex,
    /// `(set, seq, slot)` of every retained job that is in a set.
    pub(super) set_members: BTreeSet<(u32, u64, Slot)>,
    /// `(slot, seq)` in the order of finishing. A rerun leaves its old entry behind.
    pub(super) finished: VecDeque<(Slot, u64)>,
    /// What the definitions and results of finished jobs take in a snapshot.
    pub(super) finished_bytes: u64,
}

impl Keys {
    /// Starts to bring the places of a job's id and unique key into the cache.
    #[inline]
    pub(super) fn prefetch(&self, id: &str, unique: &str) {
        self.ids.prefetch(id.as_bytes());
        if !unique.is_empty() {
            self.uniques.prefetch(unique.as_bytes());
        }
    }
}

#[derive(Default)]
pub(super) struct Deadlines {
    pub(super) wall: Timers<(Slot, WallTimer)>,
    /// On the timers' clock.
    pub(super) graces: KeyedTimers<(Slot, Grace)>,
    /// `(time, session, request)`: when to trim a session's mark, and up to where. Oldest first.
    pub(super) marks: VecDeque<(u64, u64, u64)>,
    pub(super) schedules: Schedules,
    /// On the wall clock: when a queue's rate admits a job again, and when to forget a rate's starts.
    pub(super) queue_rates: KeyedTimers<u32>,
    pub(super) starts: Timers<u32>,
}

/// What commands leave for the sessions to hear of.
#[derive(Default)]
pub(super) struct News {
    pub(super) watched: BTreeSet<Slot>,
    /// Watched jobs that have changed.
    pub(super) touched: BTreeSet<Slot>,
    /// How many more jobs that become claimable belong in `claimable`.
    pub(super) wanted_offers: usize,
    pub(super) claimable: Vec<Slot>,
    /// Leases that the engine ended, with the session to tell and the reason.
    pub(super) revoked: Vec<(u64, Lease, String)>,
}

impl News {
    #[inline]
    pub(super) fn touch(&mut self, slot: Slot) {
        if self.watched.contains(&slot) {
            self.touched.insert(slot);
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.touched.is_empty() && self.claimable.is_empty() && self.revoked.is_empty()
    }
}

/// How far the work that is spread over turns has got.
#[derive(Default)]
pub(super) struct Backlog {
    /// Sets under a sweep, and the sequence number that each has reached.
    pub(super) sweeps: BTreeMap<Arc<str>, u64>,
    /// What is left of the turn's share.
    pub(super) steps_left: usize,
    /// The finished jobs and the queues that there were after the last turn's forgetting.
    pub(super) finished_before: usize,
    pub(super) queues_before: usize,
    /// The queue to look at next, while there are too many.
    pub(super) next_queue: u32,
    /// Leases that have expired since one was last warned of, and when the next may be.
    pub(super) unlogged_expiries: u64,
    pub(super) next_warning_ms: u64,
}

impl Backlog {
    /// Takes one step from the turn's share, if any is left.
    pub(super) fn spend(&mut self) -> bool {
        let allowed = self.steps_left > 0;
        self.steps_left -= usize::from(allowed);
        allowed
    }
}

pub(super) struct Scheduler {
    pub(super) keys: Keys,
    pub(super) matcher: Matcher,
    pub(super) wait_lists: WaitLists,
    pub(super) locks: Locks,
    pub(super) leases: Leases,
    pub(super) wait_times: WaitTimes,
    pub(super) deadlines: Deadlines,
    pub(super) backlog: Backlog,
    pub(super) news: News,
    pub(super) rng: fastrand::Rng,
    /// Steps taken so far, each about as long as an enqueue. They measure a connection's turn.
    pub(super) steps: usize,
}

impl Scheduler {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (keys, wait_lists, locks, leases, wait_times, deadlines, backlog, news) =
            Default::default();
        let (matcher, steps) = (Matcher::new(rng.fork()), 0);
        Self {
            keys,
            matcher,
            wait_lists,
            locks,
            leases,
            wait_times,
            deadlines,
            backlog,
            news,
            rng,
            steps,
        }
    }

    #[inline]
    pub(super) fn find(&self, state: &State, id: &str) -> Option<Slot> {
        self.keys.ids.find(id.as_bytes(), |slot| state.job(slot).id() == id)
    }

    /// The unfinished job that has this unique key.
    #[inline]
    pub(super) fn twin(&self, state: &State, key: &str) -> Option<Slot> {
        self.keys.uniques.find(key.as_bytes(), |slot| state.job(slot).text(Rule::Unique) == key)
    }

    /// The stored state, but waiting where one of its conditions holds a pending job back.
    #[inline]
    pub(super) fn state_of(&self, state: &State, slot: Slot) -> JobState {
        match state.job(slot).state {
            JobState::Pending if self.is_held_back(state, slot) => JobState::Waiting,
            state => state,
        }
    }

    #[inline]
    pub(super) fn is_held_back(&self, state: &State, slot: Slot) -> bool {
        !self.wait_lists.is_empty() && self.wait_lists.blocker(slot, state, &self.locks).is_some()
    }

    /// A set's retained jobs from sequence number `from` on, as `(seq, slot)`.
    pub(super) fn members(&self, set: u32, from: u64) -> impl Iterator<Item = (u64, Slot)> {
        let range = (set, from, 0)..=(set, u64::MAX, Slot::MAX);
        self.keys.set_members.range(range).map(|&(_, seq, slot)| (seq, slot))
    }

    /// An estimate of the memory that jobs take here, beyond what every job does.
    pub(super) fn memory_bytes(&self) -> u64 {
        const TREE_ENTRY_BYTES: usize = 40;
        let Deadlines { wall, graces, .. } = &self.deadlines;
        let entries = self.keys.set_members.len() + wall.len() + 2 * graces.len();
        (entries * TREE_ENTRY_BYTES) as u64
            + self.matcher.memory_bytes()
            + self.wait_lists.memory_bytes()
            + self.locks.memory_bytes()
            + self.leases.memory_bytes()
    }
}
