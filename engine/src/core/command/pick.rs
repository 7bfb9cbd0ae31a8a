//! Which job a worker gets next: the group whose turn it is, then priority, then arrival, with
//! bounded exceptions for a starved large job and for affinity.

use crate::core::Core;
use crate::core::db::Slot;
use crate::core::index::{Claimant, NextJob, Rank, Resource, Shape, ShapeId, WORKER_KEY, WorkerId};

/// Jobs at the front of a group among which affinity may choose.
const AFFINITY_LOOKAHEAD: usize = 8;

/// Whether `a` would be handed out before `b`, were there room for both.
fn precedes(a: NextJob, b: NextJob) -> bool {
    if a.group == b.group { a.rank < b.rank } else { a.turn < b.turn }
}

impl Core {
    pub(super) fn pick(&mut self, claimant: Claimant) -> Option<Slot> {
        let (shape, head) = loop {
            let (shape, head, too_big) = self.next_in_order(claimant)?;
            if !self.starts_draining(claimant.worker, head, too_big) {
                break (shape, head);
            }
        };
        Some(self.choose_by_affinity(claimant.worker, shape, head))
    }

    /// The first job that has room, and the shapes that have none.
    fn next_in_order(&self, claimant: Claimant) -> Option<(ShapeId, NextJob, Vec<ShapeId>)> {
        let offered = || self.offered_shapes(claimant);
        if let Some((id, shape)) = self.starved_shape(claimant)
            && self.has_room(claimant, id)
        {
            return Some((id, shape.head()?, Vec::new()));
        }
        let (mut best, mut with_room, mut too_big) = (None::<(ShapeId, NextJob)>, 0, Vec::new());
        for (id, shape) in offered() {
            if !self.has_room(claimant, id) {
                too_big.push(id);
                continue;
            }
            with_room += 1;
            let head = shape.head()?;
            if best.is_none_or(|(_, best)| head.turn < best.turn) {
                best = Some((id, head));
            }
        }
        let (mut id, mut head) = best?;
        if with_room > 1 {
            let firsts =
                offered().filter_map(|(id, shape)| Some((shape.first_of(head.group)?, id)));
            let fitting = firsts.filter(|&(_, id)| self.has_room(claimant, id));
            (head.rank, id) = fitting.min()?;
        }
        Some((id, head, too_big))
    }

    /// The shapes for which [`Self::fits`] holds. Those pinned to other workers cost nothing.
    pub(super) fn fitting_shapes(&self, claimant: Claimant) -> impl Iterator<Item = ShapeId> {
        let profile = &self.profiles.table[claimant.profile];
        let pinned = self.shapes.pinned_to(self.workers.name(claimant.worker));
        let own = pinned.filter(move |&id| !profile.names_itself && self.fits(claimant, id));
        profile.common_shapes.iter().copied().chain(own)
    }

    /// The shapes that have a job for the worker, room aside.
    fn offered_shapes(&self, claimant: Claimant) -> impl Iterator<Item = (ShapeId, &Shape)> {
        let shapes = self.fitting_shapes(claimant).map(|id| (id, &self.shapes.table[id]));
        shapes.filter(|(_, shape)| self.is_on_offer(shape))
    }

    fn is_on_offer(&self, shape: &Shape) -> bool {
        !shape.pool.is_empty() && !self.db.queues[shape.key.queue].paused
    }

    /// The shape that the worker keeps room free for.
    fn starved_shape(&self, claimant: Claimant) -> Option<(ShapeId, &Shape)> {
        let id = self.workers[claimant.worker].draining_for?;
        let shape = self.shapes.table.get(id)?;
        (self.fits(claimant, id) && self.is_on_offer(shape)).then_some((id, shape))
    }

    fn pin_allows(&self, shape: &Shape, claimant: Claimant) -> bool {
        !shape.pinned
            || self.profiles.table[claimant.profile].names_itself
            || shape
                .key
                .properties
                .values(WORKER_KEY)
                .all(|name| *name == **self.workers.name(claimant.worker))
    }

    /// Whether the worker could hold a job of this shape with nothing else running.
    pub(super) fn fits(&self, claimant: Claimant, id: ShapeId) -> bool {
        self.profiles.table[claimant.profile].shapes.binary_search(&id).is_ok()
            && self.pin_allows(&self.shapes.table[id], claimant)
    }

    /// Whether the worker could take a job of this shape now, out of turn.
    pub(super) fn can_take(&self, claimant: Claimant, id: ShapeId) -> bool {
        self.fits(claimant, id)
            && self.is_on_offer(&self.shapes.table[id])
            && self.has_room(claimant, id)
    }

    fn has_room(&self, claimant: Claimant, id: ShapeId) -> bool {
        self.shortfall(claimant, id).is_none()
    }

    /// What the worker lacks for a job of this shape, beside the room it keeps for a starved one.
    pub(in crate::core) fn shortfall(
        &self,
        claimant: Claimant,
        id: ShapeId,
    ) -> Option<(&Resource, u64)> {
        let starved = self.starved_shape(claimant).filter(|&(starved, _)| starved != id);
        let reserved = starved.map(|(_, shape)| &shape.demand);
        let capacity = &self.profiles.table[claimant.profile].capacity;
        let demand = &self.shapes.table[id].demand;
        self.workers[claimant.worker].shortfall(capacity, demand, reserved)
    }

    /// The shapes for which [`Self::can_take`] holds.
    pub(super) fn takeable_shapes(&self, claimant: Claimant) -> impl Iterator<Item = ShapeId> {
        self.offered_shapes(claimant)
            .map(|(id, _)| id)
            .filter(move |&id| self.has_room(claimant, id))
    }

    /// Whether the worker may have this pending job. Claims by id must not starve large jobs either.
    pub(super) fn may_take_out_of_turn(&mut self, claimant: Claimant, slot: Slot) -> bool {
        let (id, job) = (self.shapes.id_of(slot), &self.db.jobs[slot]);
        if !self.can_take(claimant, id) {
            return false;
        }
        let turn = self.db.groups[job.group].turn;
        let chosen = NextJob { turn, group: job.group, rank: Rank::of(slot, job) };
        let offered = self.offered_shapes(claimant).map(|(id, _)| id);
        let too_big = offered.filter(|&id| !self.has_room(claimant, id)).collect();
        !self.starts_draining(claimant.worker, chosen, too_big) || self.has_room(claimant, id)
    }

    /// Notes that `chosen` goes ahead of jobs that have no room. Returns whether one of them has
    /// been passed for so long that this worker now keeps room free for it.
    fn starts_draining(
        &mut self,
        worker: WorkerId,
        chosen: NextJob,
        too_big: Vec<ShapeId>,
    ) -> bool {
        let now_ms = self.clock.mono_ms;
        for id in too_big {
            let shape = &mut self.shapes.table[id];
            if !shape.head().is_some_and(|head| precedes(head, chosen)) {
                continue;
            }
            let passed_ms = now_ms - *shape.passed_since_ms.get_or_insert(now_ms);
            if passed_ms >= self.policy.tuning().starvation_ms
                && self.workers[worker].draining_for.is_none()
            {
                // The clock starts over, so another worker joins only if this one is slow to drain.
                shape.passed_since_ms = Some(now_ms);
                shape.drainers.push(worker);
                self.workers[worker].draining_for = Some(id);
                return true;
            }
        }
        false
    }

    /// Runs when a shape is served or has no job left.
    pub(in crate::core) fn stop_draining_for(&mut self, id: ShapeId) {
        if self.shapes.table[id].passed_since_ms.is_none() {
            return;
        }
        let shape = &mut self.shapes.table[id];
        shape.passed_since_ms = None;
        for drainer in shape.drainers.drain(..) {
            if self
                .workers
                .get_mut(drainer)
                .is_some_and(|w| w.draining_for.take_if(|other| *other == id).is_some())
            {
                self.pending_work.workers.insert(drainer);
            }
        }
    }

    /// The live worker that last completed a job like this one.
    pub(super) fn preferred_worker(&self, slot: Slot) -> Option<Claimant> {
        let key = &self.db.jobs[slot].rules.as_deref()?.affinity;
        let claimant = self.live_worker(self.workers.find(self.db.affinities.get(key)?)?)?;
        self.fits(claimant, self.shapes.id_of(slot)).then_some(claimant)
    }

    /// A worker takes a job that prefers it first, and leaves one that prefers another while it
    /// has an equally urgent one to take. It never leaves empty-handed, and the front job is passed
    /// for a bounded time.
    fn choose_by_affinity(&mut self, worker: WorkerId, shape: ShapeId, head: NextJob) -> Slot {
        let front = head.rank;
        if self.db.jobs[front.slot].rules().affinity.is_empty() {
            return front.slot;
        }
        let group_jobs = &self.shapes.table[shape].by_group[&head.group];
        let now_ms = self.clock.mono_ms;
        let since_ms = group_jobs
            .passed
            .filter(|&(seq, _)| seq == front.seq)
            .map_or(now_ms, |(_, since)| since);
        if now_ms - since_ms >= self.policy.tuning().affinity_wait_ms {
            return front.slot;
        }
        let peers = group_jobs
            .jobs
            .iter()
            .take(AFFINITY_LOOKAHEAD)
            .take_while(|rank| rank.priority == front.priority);
        let distaste = |rank: &Rank| match self.preferred_worker(rank.slot) {
            Some(preferred) if preferred.worker == worker => 0,
            None => 1,
            Some(_) => 2,
        };
        let chosen = peers.min_by_key(distaste).map_or(front.slot, |rank| rank.slot);
        if chosen != front.slot
            && let Some(group_jobs) = self.shapes.table[shape].by_group.get_mut(&head.group)
        {
            group_jobs.passed = Some((front.seq, since_ms));
        }
        chosen
    }
}
