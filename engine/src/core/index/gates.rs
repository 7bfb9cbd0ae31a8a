//! Pending jobs that locks or windows can hold back.
//!
//! Jobs with the same shape and barriers stand behind one gate, and only the first behind an open
//! gate is in its shape. Taking a lock or closing a window then costs a step a gate, however many
//! jobs wait.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use headrace_wire::Windows;

use super::locks::unit;
use super::{Locks, Rank, ShapeId};
use crate::calendar::Calendar;
use crate::core::ledger::{Job, Slot};
use crate::core::store::{Alarms, Map, Table, seeded_map};

type GateId = u32;
type WindowId = u32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct GateKey {
    shape: ShapeId,
    /// Left out under a lock of one job at a time: its order is by priority and arrival alone.
    group: Option<u32>,
    lock: String,
    unit: String,
    blocked_by: Vec<String>,
    window: Option<WindowId>,
}

impl GateKey {
    fn lock_keys(&self) -> impl Iterator<Item = &String> {
        [&self.lock].into_iter().filter(|key| !key.is_empty()).chain(&self.blocked_by)
    }
}

#[derive(Clone)]
struct Gate {
    key: Arc<GateKey>,
    queue: u32,
    jobs: BTreeSet<Rank>,
    exposed: Option<Rank>,
    /// Its share of [`Gates::held_back`].
    held_back: u64,
}

#[derive(Clone)]
struct Window {
    spec: Windows,
    /// An error if the patterns no longer parse, as when a time zone has gone from this host.
    calendar: Result<Calendar, String>,
    open: bool,
    gates: BTreeSet<GateId>,
}

/// What holds a job back.
pub(crate) enum Barrier<'a> {
    Lock(&'a str),
    Window(&'a Result<Calendar, String>),
}

/// A change to which job of a gate is in its shape.
pub(crate) struct Swap {
    pub(crate) withdraw: Option<Rank>,
    pub(crate) expose: Option<Rank>,
}

pub(crate) struct Gates {
    gates: Table<Gate>,
    ids: Map<Arc<GateKey>, GateId>,
    by_slot: BTreeMap<Slot, GateId>,
    by_lock: BTreeMap<String, BTreeSet<GateId>>,
    windows: Table<Window>,
    window_ids: Map<Windows, WindowId>,
    /// On the wall clock.
    window_changes: Alarms<WindowId>,
    /// By queue, the jobs behind closed gates.
    held_back: BTreeMap<u32, u64>,
    stale: Vec<GateId>,
}

impl Gates {
    pub(crate) fn new(seed: u64) -> Self {
        let (gates, by_slot, by_lock, windows, window_changes, held_back, stale) =
            Default::default();
        let (ids, window_ids) = (seeded_map(seed), seeded_map(seed));
        Self { gates, ids, by_slot, by_lock, windows, window_ids, window_changes, held_back, stale }
    }

    fn has_window(job: &Job) -> bool {
        !job.rules().windows.is_empty() && !job.progress().forced
    }

    pub(crate) fn applies_to(job: &Job) -> bool {
        job.rules.as_deref().is_some_and(|rules| {
            !rules.lock.is_empty() || !rules.blocked_by.is_empty() || Self::has_window(job)
        })
    }

    pub(crate) fn held_back(&self, queue: u32) -> u64 {
        self.held_back.get(&queue).copied().unwrap_or(0)
    }

    pub(crate) fn add(&mut self, slot: Slot, job: &Job, shape: ShapeId, wall_ms: u64) {
        let rules = job.rules();
        let key = GateKey {
            shape,
            group: (rules.lock.is_empty() || rules.share_lock).then_some(job.group),
            lock: rules.lock.clone(),
            unit: unit(job).into(),
            blocked_by: rules.blocked_by.clone(),
            window: Self::has_window(job).then(|| self.intern_window(&rules.windows, wall_ms)),
        };
        let id = self.ids.get(&key).copied().unwrap_or_else(|| self.create(key, job.queue));
        self.gates[id].jobs.insert(Rank::of(slot, job));
        self.by_slot.insert(slot, id);
        self.stale.push(id);
    }

    /// Returns whether the job was the one in its shape.
    pub(crate) fn remove(&mut self, rank: Rank) -> bool {
        let id = self.by_slot.remove(&rank.slot).expect("a gated job has a gate");
        self.stale.push(id);
        let gate = &mut self.gates[id];
        gate.jobs.remove(&rank);
        gate.exposed.take_if(|exposed| *exposed == rank).is_some()
    }

    /// What holds back a pending job, if anything does.
    pub(crate) fn barrier(&self, slot: Slot, locks: &Locks) -> Option<Barrier<'_>> {
        self.barrier_of(&self.gates[*self.by_slot.get(&slot)?].key, locks)
    }

    fn barrier_of<'a>(&'a self, key: &'a GateKey, locks: &Locks) -> Option<Barrier<'a>> {
        let admitted =
            |lock: &String| locks.admits(lock, if *lock == key.lock { &key.unit } else { "" });
        let held = key.lock_keys().find(|lock| !admitted(lock)).map(|lock| Barrier::Lock(lock));
        let closed = key.window.map(|id| &self.windows[id]).filter(|window| !window.open);
        held.or(closed.map(|window| Barrier::Window(&window.calendar)))
    }

    pub(crate) fn next_window_change_ms(&self) -> Option<u64> {
        self.window_changes.next_ms()
    }

    /// Opens and closes the windows whose time has come.
    pub(crate) fn turn_windows(&mut self, wall_ms: u64) {
        while let Some(id) = self.window_changes.pop_due(wall_ms) {
            self.read_window(id, wall_ms);
            self.stale.extend(&self.windows[id].gates);
        }
    }

    pub(crate) fn may_be_stale(&self, locks: &Locks) -> bool {
        locks.has_changed() || !self.stale.is_empty()
    }

    /// Brings one stale gate up to date. Call it until it returns `None`.
    pub(crate) fn refresh_next(&mut self, locks: &mut Locks) -> Option<Swap> {
        while let Some(key) = locks.pop_changed() {
            self.stale.extend(self.by_lock.get(&key).into_iter().flatten());
        }
        let id =
            std::iter::from_fn(|| self.stale.pop()).find(|&id| self.gates.get(id).is_some())?;
        let open = self.barrier_of(&self.gates[id].key, locks).is_none();
        let gate = &mut self.gates[id];
        let held_back = if open { 0 } else { gate.jobs.len() as u64 };
        let total = self.held_back.entry(gate.queue).or_default();
        *total = *total + held_back - std::mem::replace(&mut gate.held_back, held_back);
        let expose = gate.jobs.first().copied().filter(|_| open);
        let withdraw = std::mem::replace(&mut gate.exposed, expose);
        if gate.jobs.is_empty() {
            self.destroy(id);
        }
        Some(if expose == withdraw {
            Swap { withdraw: None, expose: None }
        } else {
            Swap { withdraw, expose }
        })
    }

    fn create(&mut self, key: GateKey, queue: u32) -> GateId {
        let key = Arc::new(key);
        let gate =
            Gate { key: key.clone(), queue, jobs: BTreeSet::new(), exposed: None, held_back: 0 };
        let id = self.gates.insert(gate);
        for lock in key.lock_keys() {
            self.by_lock.entry(lock.clone()).or_default().insert(id);
        }
        if let Some(window) = key.window {
            self.windows[window].gates.insert(id);
        }
        self.ids.insert(key, id);
        id
    }

    fn destroy(&mut self, id: GateId) {
        let Some(Gate { key, .. }) = self.gates.remove(id) else { return };
        self.ids.remove(&key);
        for lock in key.lock_keys() {
            if self.by_lock.get_mut(lock).is_some_and(|gates| gates.remove(&id) && gates.is_empty())
            {
                self.by_lock.remove(lock);
            }
        }
        if let Some(window) = key.window {
            self.windows[window].gates.remove(&id);
            if self.windows[window].gates.is_empty() {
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
        let window = Window { spec: spec.clone(), calendar, open: false, gates: BTreeSet::new() };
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
