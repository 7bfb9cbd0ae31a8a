//! Claimable jobs, indexed by what they require, then by group, then by priority and arrival.
//!
//! Jobs of one shape fit the same workers, so a claim looks at shapes and never at a job that it
//! cannot take.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use headrace_wire::{JobSpec, Properties, Size};

use super::{Demand, ProfileId, Terms, WORKER_KEY, WorkerId};
use crate::core::collections::{CowVec, Map, Sorted, Sparse, Table, seeded_map};
use crate::core::db::{Job, Slot};
use crate::policy::Policy;

pub(crate) type ShapeId = u32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ShapeKey {
    pub(crate) queue: u32,
    pub(crate) kind: String,
    pub(crate) properties: Properties,
    /// Those of the job's own that a selector can see.
    pub(crate) attrs: Properties,
    pub(crate) terms: Terms,
    pub(crate) size: Size,
}

impl ShapeKey {
    pub(crate) fn new(queue: u32, rules: &JobSpec, size: Size, policy: &Policy) -> Self {
        let (kind, properties) = (rules.kind.clone(), rules.properties.clone());
        // An enqueue refuses terms that cannot be read.
        let terms = Terms::of(&rules.attrs).unwrap_or_default();
        let (attrs, size) = (policy.visible(&rules.attrs).collect(), terms.size_or(size));
        Self { queue, kind, properties, attrs, terms, size }
    }
}

/// A job's place in its group: lower goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub(crate) priority: i32,
    pub(crate) seq: u64,
    pub(crate) slot: Slot,
}

impl Rank {
    pub(crate) fn of(slot: Slot, job: &Job) -> Self {
        Self { priority: job.priority, seq: job.seq, slot }
    }
}

/// The jobs of one group in one shape. Never empty.
#[derive(Clone, Debug)]
pub(crate) struct GroupJobs {
    pub(crate) jobs: Sorted<Rank>,
    /// Follows the group's turn, but only through claims that could have taken one of these jobs:
    /// being served by CPU workers must not cost a group its turn at the GPUs.
    turn: u64,
    /// The job at the front that claims pass over for affinity, and since when.
    pub(crate) passed: Option<(u64, u64)>,
}

/// The job that a shape would hand out next.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NextJob {
    pub(crate) turn: u64,
    pub(crate) group: u32,
    pub(crate) rank: Rank,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Shape {
    pub(crate) key: Arc<ShapeKey>,
    pub(crate) demand: Demand,
    pub(crate) pinned: bool,
    pub(crate) by_group: BTreeMap<u32, GroupJobs>,
    /// `(turn, group)` of each group.
    rotation: Sorted<(u64, u32)>,
    /// The jobs of every group in no order, for sampling.
    pub(crate) pool: CowVec<Slot>,
    /// Unfinished jobs, claimable or not.
    jobs: u64,
    unused_since_sweep: bool,
    /// Fitting profiles that may have a waiting claim.
    pub(crate) waiting: BTreeSet<ProfileId>,
    /// The profile to wake first, so that profiles take turns.
    pub(crate) wake_from: ProfileId,
    /// Since when smaller jobs have gone ahead of this shape's for want of room.
    pub(crate) passed_since_ms: Option<u64>,
    /// Workers that keep room free for this shape.
    pub(crate) drainers: Vec<WorkerId>,
    /// When a fitting worker was last known to be alive.
    pub(crate) matched_ms: u64,
    /// When the registry was last searched for one.
    pub(crate) searched_ms: Option<u64>,
}

impl Shape {
    pub(crate) fn head(&self) -> Option<NextJob> {
        let (turn, group) = self.rotation.first()?;
        Some(NextJob { turn, group, rank: self.first_of(group)? })
    }

    pub(crate) fn first_of(&self, group: u32) -> Option<Rank> {
        self.by_group.get(&group)?.jobs.first()
    }

    pub(crate) fn set_turn(&mut self, group: u32, turn: u64) {
        if let Some(group_jobs) = self.by_group.get_mut(&group) {
            self.rotation.remove((group_jobs.turn, group));
            self.rotation.insert((turn, group));
            group_jobs.turn = turn;
        }
    }
}

#[derive(Clone, Copy, Default)]
struct ShapeEntry {
    shape: ShapeId,
    pool_index: u32,
}

pub(crate) struct Shapes {
    pub(crate) table: Table<Shape>,
    ids: Map<Arc<ShapeKey>, ShapeId>,
    /// By queue, the shape of jobs that require nothing: the usual case skips building a key.
    pub(crate) plain: BTreeMap<u32, ShapeId>,
    /// By the name that they are pinned to.
    pinned: BTreeMap<String, BTreeSet<ShapeId>>,
    /// By slot. Meaningful for unfinished jobs only.
    places: Sparse<ShapeEntry>,
}

impl Shapes {
    pub(crate) fn new(seed: u64) -> Self {
        let (table, plain, pinned, places) = Default::default();
        Self { table, ids: seeded_map(seed), plain, pinned, places }
    }

    pub(crate) fn contains(&self, key: &ShapeKey) -> bool {
        self.ids.contains_key(key)
    }

    pub(crate) fn pinned_to(&self, worker: &str) -> impl Iterator<Item = ShapeId> + use<'_> {
        self.pinned.get(worker).into_iter().flatten().copied()
    }

    /// The shape with this key, and whether it is new.
    pub(crate) fn intern(&mut self, key: ShapeKey) -> (ShapeId, bool) {
        if let Some(&id) = self.ids.get(&key) {
            return (id, false);
        }
        let key = Arc::new(key);
        let id = self.table.insert(Shape {
            // An enqueue refuses properties that state no demand; the keep rules match none.
            demand: Demand::of(&key.properties, key.size).unwrap_or_default(),
            pinned: key.properties.get(WORKER_KEY).is_some(),
            key: key.clone(),
            ..Shape::default()
        });
        if let Some(worker) = key.properties.get(WORKER_KEY) {
            self.pinned.entry(worker.into()).or_default().insert(id);
        }
        self.ids.insert(key, id);
        (id, true)
    }

    pub(crate) fn assign(&mut self, slot: Slot, shape: ShapeId) {
        self.places[slot as usize].shape = shape;
        let shape = &mut self.table[shape];
        shape.jobs += 1;
        shape.unused_since_sweep = false;
    }

    pub(crate) fn unassign(&mut self, slot: Slot) {
        let shape = self.id_of(slot);
        self.table[shape].jobs -= 1;
    }

    pub(crate) fn id_of(&self, slot: Slot) -> ShapeId {
        self.places[slot as usize].shape
    }

    pub(crate) fn of(&self, slot: Slot) -> &Shape {
        &self.table[self.id_of(slot)]
    }

    /// Makes a job claimable. Returns its shape if that had no such job before.
    pub(crate) fn expose(&mut self, rank: Rank, group: u32, turn: u64) -> Option<ShapeId> {
        let place = &mut self.places[rank.slot as usize];
        let shape = &mut self.table[place.shape];
        let group_jobs = shape.by_group.entry(group).or_insert_with(|| {
            shape.rotation.insert((turn, group));
            GroupJobs { jobs: Sorted::default(), turn, passed: None }
        });
        group_jobs.jobs.insert(rank);
        place.pool_index = shape.pool.len() as u32;
        shape.pool.push(rank.slot);
        (place.pool_index == 0).then_some(place.shape)
    }

    /// Undoes [`Self::expose`]. Returns the shape if it has no claimable job left.
    pub(crate) fn withdraw(&mut self, rank: Rank, group: u32) -> Option<ShapeId> {
        let place = self.places[rank.slot as usize];
        let shape = &mut self.table[place.shape];
        let group_jobs =
            shape.by_group.get_mut(&group).expect("an exposed job has its group in its shape");
        group_jobs.jobs.remove(rank);
        if group_jobs.jobs.is_empty() {
            shape.rotation.remove((group_jobs.turn, group));
            shape.by_group.remove(&group);
        }
        if let Some(last) = shape.pool.pop().filter(|&last| last != rank.slot) {
            shape.pool[place.pool_index as usize] = last;
            self.places[last as usize].pool_index = place.pool_index;
        }
        shape.pool.is_empty().then_some(place.shape)
    }

    /// Removes the shapes that no job has used since the last sweep. Returns whether there were any.
    pub(crate) fn sweep(&mut self) -> bool {
        let unused: Vec<_> =
            self.table.iter().filter(|(_, shape)| shape.jobs == 0).map(|(id, _)| id).collect();
        let before = self.table.len();
        for id in unused {
            if std::mem::replace(&mut self.table[id].unused_since_sweep, true) {
                let key = &self.table[id].key;
                if let Some(worker) = key.properties.get(WORKER_KEY)
                    && self
                        .pinned
                        .get_mut(worker)
                        .is_some_and(|ids| ids.remove(&id) && ids.is_empty())
                {
                    self.pinned.remove(worker);
                }
                self.ids.remove(key);
                self.table.remove(id);
            }
        }
        self.plain.retain(|_, &mut id| self.table.get(id).is_some());
        self.table.len() < before
    }
}
