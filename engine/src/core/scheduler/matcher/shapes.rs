//! Unfinished jobs by what they require. A shape holds its claimable jobs by group, and then by
//! priority and arrival.

use std::collections::{BTreeMap, BTreeSet};

use headrace_wire::view::{Pairs, Rule};
use headrace_wire::{Properties, Size, codec};

use super::demand::{Footprint, counted};
use super::{ClassId, Demand, Resource, Terms, WorkerId};
use crate::core::collections::{Map, Owner, Shares, SlotIndex, Sorted, Sparse, Table};
use crate::core::state::{Job, Slot, State};
use crate::policy::Policy;

pub(crate) type ShapeId = u32;

/// About what the jobs of one group in one shape take, beyond what each job does.
pub(crate) const GROUP_JOBS_BYTES: u64 = 400;

/// And a queue that has a shape, here and in the state.
pub(crate) const QUEUE_BYTES: u64 = 800;

/// Appends bytes that are the same for all jobs of one shape, and for no others.
#[inline]
pub(crate) fn write_shape_key<'a>(
    (queue, learned, kind): (u32, Size, &str),
    properties: Pairs<'_>,
    attrs: impl Iterator<Item = (&'a str, &'a str)>,
    policy: &Policy,
    out: &mut Vec<u8>,
) {
    codec::encode(&(queue, learned, kind, properties), out);
    let deciding = attrs.filter(|(key, _)| policy.is_visible(key) || Terms::may_read(key));
    deciding.for_each(|pair| codec::encode(&pair, out));
}

/// A job's place in its group: lower goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub(crate) priority: i32,
    pub(crate) seq: u64,
    pub(crate) slot: Slot,
}

impl Rank {
    #[inline]
    pub(crate) fn of(slot: Slot, job: Job<'_>) -> Self {
        Self { priority: job.priority, seq: job.seq, slot }
    }
}

/// The jobs of one group in one shape. Never empty.
#[derive(Clone, Debug, Default)]
pub(crate) struct GroupJobs {
    pub(crate) jobs: Sorted<Rank>,
    /// The job at the front that claims pass over for affinity, and since when.
    pub(super) passed: Option<(u64, u64)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Shape {
    key: Box<[u8]>,
    pub(crate) queue: u32,
    pub(crate) kind: String,
    pub(crate) properties: Properties,
    /// Those of the job's own that a selector can see.
    pub(crate) attrs: Properties,
    pub(crate) terms: Terms,
    pub(super) demand: Demand,
    pub(super) footprint: Footprint,
    pub(crate) class: ClassId,
    pub(crate) by_group: BTreeMap<u32, GroupJobs>,
    pub(crate) claimable: usize,
    pub(super) is_paused: bool,
    /// Its queue has a limit or a rate, and has reached it.
    pub(super) is_limited: bool,
    pub(super) is_full: bool,
    /// Its first job had no rule and no learned size.
    requires_nothing: bool,
    /// Unfinished jobs, claimable or not.
    jobs: u64,
    pub(super) has_timer: bool,
    owner: Owner,
    /// Since when smaller jobs have gone ahead of this shape's for want of room.
    pub(super) passed_since_ms: Option<u64>,
    /// Workers that keep room free for this shape.
    pub(super) drainers: Vec<WorkerId>,
    /// When a fitting worker was last known to be alive.
    pub(super) matched_ms: u64,
    /// When the registry was last searched for one.
    pub(super) searched_ms: Option<u64>,
}

impl Shape {
    /// An estimate of the memory that a shape takes, from its key's length and pairs.
    pub(crate) fn size_bytes(key_bytes: usize, pairs: usize) -> u64 {
        (size_of::<Self>() + 900 + 3 * key_bytes + 160 * pairs) as u64
    }

    fn own_size_bytes(&self) -> u64 {
        Self::size_bytes(self.key.len(), self.properties.len() + self.attrs.len())
    }

    pub(super) fn is_unused(&self) -> bool {
        self.jobs == 0
    }

    /// Whether it has a job for a worker, room aside.
    #[inline]
    pub(crate) fn is_on_offer(&self) -> bool {
        self.claimable > 0 && !self.is_paused && !self.is_full
    }

    /// The first job of each group.
    pub(super) fn heads(&self) -> impl Iterator<Item = (u32, Rank)> {
        self.by_group.iter().filter_map(|(&group, of_group)| Some((group, of_group.jobs.first()?)))
    }

    /// The counted resource that its footprint has: the first that it asks for as such.
    pub(super) fn sized_resource(&self) -> Option<Resource> {
        let name = self.properties.iter().find_map(|(key, _)| counted(key))?;
        Some(Resource::Counted(name.into()))
    }
}

#[derive(Default)]
struct QueueShapes {
    ids: BTreeSet<ShapeId>,
    /// How many of them have a job.
    used: u64,
    /// Who brought the queue into use.
    owner: Owner,
    is_full: bool,
}

#[derive(Default)]
pub(crate) struct Shapes {
    pub(crate) table: Table<Shape>,
    ids: SlotIndex,
    /// The key that was last looked for, and the shape that was last found.
    key: Vec<u8>,
    last: ShapeId,
    pub(super) of_slot: Sparse<ShapeId>,
    by_queue: Map<u32, QueueShapes>,
    pub(crate) shares: Shares,
    /// Of the queues that have an unfinished job.
    pub(crate) queue_shares: Shares,
    size_bytes: u64,
}

impl Shapes {
    pub(super) fn memory_bytes(&self) -> u64 {
        self.size_bytes + self.by_queue.len() as u64 * QUEUE_BYTES
    }

    pub(crate) fn with_key(&self, key: &[u8]) -> Option<ShapeId> {
        self.ids.find(key, |id| *self.table[id].key == *key)
    }

    pub(crate) fn of_queue(&self, queue: u32) -> impl Iterator<Item = ShapeId> {
        self.by_queue.get(&queue).into_iter().flat_map(|of_queue| of_queue.ids.iter().copied())
    }

    pub(crate) fn is_full(&self, queue: u32) -> bool {
        self.by_queue.get(&queue).is_some_and(|of_queue| of_queue.is_full)
    }

    /// Gives the shapes that this changes.
    pub(super) fn set_full(
        &mut self,
        queue: u32,
        is_full: bool,
    ) -> impl Iterator<Item = (ShapeId, &Shape)> {
        let changed = self.by_queue.get_mut(&queue).filter(|it| it.is_full != is_full).map(|it| {
            it.is_full = is_full;
            it.ids.iter().for_each(|&id| self.table[id].is_full = is_full);
            &it.ids
        });
        changed.into_iter().flatten().map(|&id| (id, &self.table[id]))
    }

    #[inline]
    pub(super) fn find(&mut self, job: Job<'_>, policy: &Policy) -> Option<ShapeId> {
        // A job with no rule and no progress has nothing in its key but its queue.
        let is_last = |last: &Shape| last.requires_nothing && last.queue == job.queue();
        if job.rules().is_empty()
            && job.progress_bytes() == 0
            && self.table.get(self.last).is_some_and(is_last)
        {
            return Some(self.last);
        }
        self.key.clear();
        let head = (job.queue(), job.progress().size, job.text(Rule::Kind));
        let attrs = job.has(Rule::Attrs).then(|| job.attrs()).into_iter().flatten();
        write_shape_key(head, job.properties(), attrs, policy, &mut self.key);
        if self.table.get(self.last).is_none_or(|last| *last.key != self.key) {
            self.last = self.with_key(&self.key)?;
        }
        Some(self.last)
    }

    /// Adds the shape that [`Self::find`] has just missed. It has no class yet.
    #[cold]
    pub(super) fn add(
        &mut self,
        job: Job<'_>,
        state: &State,
        policy: &Policy,
        owner: Owner,
    ) -> ShapeId {
        let (properties, attrs): (Properties, Properties) =
            (job.value(Rule::Properties), job.attrs().collect());
        // An enqueue refuses terms and demands that cannot be read.
        let terms = Terms::of(&attrs).unwrap_or_default();
        let demand =
            Demand::of(&properties, terms.size_or(job.progress().size)).unwrap_or_default();
        let mut shape = Shape {
            key: self.key.as_slice().into(),
            queue: job.queue(),
            kind: job.text(Rule::Kind).into(),
            attrs: attrs.iter().filter(|(key, _)| policy.is_visible(key)).collect(),
            is_paused: state.queues[job.queue()].paused,
            is_limited: policy.queue_limits(state.queue_of(job)).is_some(),
            is_full: self.is_full(job.queue()),
            requires_nothing: job.rules().is_empty() && job.progress().size == Size::default(),
            properties,
            terms,
            demand,
            owner,
            ..Shape::default()
        };
        let resources = [Some(Resource::Cpu), Some(Resource::Memory), shape.sized_resource()];
        shape.footprint =
            Footprint(resources.map(|it| it.and_then(|it| shape.demand.0.get(&it)).unwrap_or(0)));
        self.size_bytes += shape.own_size_bytes();
        self.shares.take(owner, 1);
        let id = self.table.insert(shape);
        self.ids.insert(&self.key, id);
        self.by_queue.entry(job.queue()).or_default().ids.insert(id);
        id
    }

    pub(super) fn delete(&mut self, id: ShapeId) {
        let Some(shape) = self.table.remove(id) else { return };
        self.ids.remove(&shape.key, id);
        self.size_bytes -= shape.own_size_bytes();
        self.shares.give_back(shape.owner, 1);
        let of_queue = self.by_queue.get_mut(&shape.queue);
        if of_queue.is_some_and(|of_queue| of_queue.ids.remove(&id) && of_queue.ids.is_empty()) {
            self.by_queue.remove(&shape.queue);
        }
    }

    #[inline]
    pub(super) fn add_job(&mut self, id: ShapeId, producer: Owner) {
        let shape = &mut self.table[id];
        shape.jobs += 1;
        if shape.jobs == 1
            && let Some(of_queue) = self.by_queue.get_mut(&shape.queue)
        {
            of_queue.used += 1;
            if of_queue.used == 1 {
                of_queue.owner = producer;
                self.queue_shares.take(producer, 1);
            }
        }
    }

    /// Returns whether that was the shape's last.
    #[inline]
    pub(super) fn remove_job(&mut self, id: ShapeId) -> bool {
        let shape = &mut self.table[id];
        shape.jobs -= 1;
        if shape.jobs == 0
            && let Some(of_queue) = self.by_queue.get_mut(&shape.queue)
        {
            of_queue.used -= 1;
            if of_queue.used == 0 {
                self.queue_shares.give_back(of_queue.owner, 1);
            }
        }
        shape.jobs == 0
    }

    /// Adds a claimable job, and returns the job that was first in its group before.
    #[inline]
    pub(super) fn insert(&mut self, id: ShapeId, rank: Rank, group: u32) -> Option<Rank> {
        let shape = &mut self.table[id];
        shape.claimable += 1;
        let jobs = &mut shape.by_group.entry(group).or_default().jobs;
        let old_head = jobs.first();
        jobs.insert(rank, ());
        self.size_bytes += if old_head.is_none() { GROUP_JOBS_BYTES } else { 0 };
        old_head
    }

    /// Removes a claimable job, and returns the job that is first in its group now.
    #[inline]
    pub(super) fn remove(&mut self, id: ShapeId, rank: Rank, group: u32) -> Option<Rank> {
        let shape = &mut self.table[id];
        shape.claimable -= 1;
        let of_group = shape.by_group.get_mut(&group).expect("a claimable job is in its shape");
        of_group.jobs.remove(rank);
        let new_head = of_group.jobs.first();
        if new_head.is_none() {
            shape.by_group.remove(&group);
            self.size_bytes -= GROUP_JOBS_BYTES;
        }
        new_head
    }
}
