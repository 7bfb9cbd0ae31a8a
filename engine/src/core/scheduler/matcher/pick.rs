//! Which job a worker gets next: the group whose turn it is, then priority, then arrival, with
//! bounded exceptions for a starved large job and for affinity.

use headrace_wire::view::Rule;

use super::classes::NextJob;
use super::workers::Room;
use super::{Claimant, ClassId, Matcher, Rank, Resource, ShapeId, WorkerId};
use crate::core::Env;
use crate::core::state::{Slot, State};

/// Jobs at the front of a group among which affinity may choose.
const AFFINITY_LOOKAHEAD: usize = 8;
/// Jobs at the front of a class that note when they are passed for want of room.
const PASSED_PER_CLASS: usize = 16;

/// Whether `a` would be handed out before `b`, were there room for both.
fn precedes(a: NextJob, b: NextJob) -> bool {
    if a.group == b.group { a.rank < b.rank } else { a.turn < b.turn }
}

/// Who fits what.
impl Matcher {
    /// The classes that fit a worker because of its name.
    #[inline]
    pub(super) fn pinned_classes(&self, claimant: Claimant) -> impl Iterator<Item = ClassId> {
        let profile = &self.profiles.table[claimant.profile];
        let may_have = !self.classes.pinned.is_empty() && !profile.names_itself;
        let pinned = may_have.then(|| self.classes.pinned.get(self.workers.name(claimant.worker)));
        pinned.flatten().into_iter().flatten().copied().filter(|id| profile.classes.contains(id))
    }

    /// Those pinned to other workers cost nothing. Those of a full queue are left out.
    #[inline]
    fn fitting_classes(&self, claimant: Claimant) -> impl Iterator<Item = ClassId> {
        let common = &self.profiles.table[claimant.profile].common_classes;
        common.iter().copied().chain(self.pinned_classes(claimant)).filter(|&id| {
            !self.classes.table[id].key.limited_queue.is_some_and(|it| self.shapes.is_full(it))
        })
    }

    /// Whether the worker could hold a job of this shape with nothing else running.
    pub(crate) fn fits(&self, claimant: Claimant, shape: ShapeId) -> bool {
        let (profile, id) =
            (&self.profiles.table[claimant.profile], self.shapes.table[shape].class);
        let class = &self.classes.table[id];
        profile.classes.contains(&id)
            && (profile.is_common(class)
                || class.key.pin.as_ref() == Some(self.workers.name(claimant.worker)))
    }

    /// Whether the worker could take a job of this shape now, out of turn.
    pub(crate) fn can_take(&self, claimant: Claimant, id: ShapeId) -> bool {
        self.fits(claimant, id)
            && self.shapes.table[id].is_on_offer()
            && self.has_room(claimant, id)
    }

    /// The shapes for which [`Self::can_take`] holds.
    pub(crate) fn takeable_shapes(&self, claimant: Claimant) -> impl Iterator<Item = ShapeId> {
        let shapes = self.fitting_classes(claimant).flat_map(|id| &self.classes.table[id].shapes);
        shapes
            .copied()
            .filter(move |&id| self.shapes.table[id].is_on_offer() && self.has_room(claimant, id))
    }

    fn has_room(&self, claimant: Claimant, id: ShapeId) -> bool {
        self.shortfall(claimant, id).is_none()
    }

    /// What the worker lacks for a job of this shape, beside the room it keeps for a starved one.
    pub(crate) fn shortfall(&self, claimant: Claimant, id: ShapeId) -> Option<(&Resource, u64)> {
        let starved = self.starved_shape(claimant).filter(|&starved| starved != id);
        let room = Room {
            worker: &self.workers[claimant.worker],
            capacity: &self.profiles.table[claimant.profile].capacity,
            reserved: starved.map(|starved| &self.shapes.table[starved].demand),
        };
        room.shortfall(&self.shapes.table[id].demand)
    }

    /// The shape that the worker keeps room free for.
    #[inline]
    fn starved_shape(&self, claimant: Claimant) -> Option<ShapeId> {
        let id = self.workers[claimant.worker].draining_for?;
        (self.shapes.table.get(id)?.is_on_offer() && self.fits(claimant, id)).then_some(id)
    }

    /// The job that a shape would hand out next.
    pub(crate) fn head_of(&self, id: ShapeId) -> Option<NextJob> {
        let shape = &self.shapes.table[id];
        let class = &self.classes.table[shape.class];
        class.heads().next().filter(|head| head.shape == id).or_else(|| {
            let with_turn = |(group, rank)| {
                Some(NextJob { turn: class.turn_of(group)?, group, rank, shape: id })
            };
            shape.heads().filter_map(with_turn).min_by_key(|head| head.turn)
        })
    }
}

/// Choosing.
impl Matcher {
    #[inline]
    pub(crate) fn pick(&mut self, state: &State, env: &Env, claimant: Claimant) -> Option<Slot> {
        let next = loop {
            if let Some(starved) =
                self.starved_shape(claimant).filter(|&id| self.has_room(claimant, id))
            {
                let head = self.head_of(starved)?;
                break self.take_out_of_turn(claimant, head);
            }
            let next = self.next_in_order(claimant, None)?;
            if !self.starts_draining(env, claimant, next) {
                break next;
            }
        };
        let has_affinity = state.job(next.rank.slot).has(Rule::Affinity);
        Some(if has_affinity {
            self.choose_by_affinity(state, env, claimant.worker, next)
        } else {
            next.rank.slot
        })
    }

    fn take_out_of_turn(&mut self, claimant: Claimant, job: NextJob) -> NextJob {
        self.next_in_order(claimant, Some(job.group));
        self.contenders.push(self.shapes.table[job.shape].class);
        job
    }

    /// The first job that has room, in `group` if that is given. Leaves the classes in which that
    /// job's group has such a job in `contenders`.
    #[inline]
    fn next_in_order(&mut self, claimant: Claimant, group: Option<u32>) -> Option<NextJob> {
        let mut contenders = std::mem::take(&mut self.contenders);
        contenders.clear();
        let (mut visits, mut groups) = (0, 0);
        self.fitting_classes(claimant).for_each(|id| {
            visits += 1;
            contenders.extend((!self.classes.table[id].is_empty()).then_some(id));
        });
        let shapes = &self.shapes.table;
        let room = Room {
            worker: &self.workers[claimant.worker],
            capacity: &self.profiles.table[claimant.profile].capacity,
            reserved: self.starved_shape(claimant).map(|starved| &shapes[starved].demand),
        };
        let mut has_room = |shape| {
            visits += 1;
            room.capacity.is_empty() || room.shortfall(&shapes[shape].demand).is_none()
        };
        let mut best = None::<NextJob>;
        if group.is_none() {
            contenders.retain(|&id| {
                let class = &mut self.classes.table[id];
                let first = room
                    .limit_in(&class.key)
                    .and_then(|it| class.first_with_room(it, &mut groups, &mut has_room));
                best = best.into_iter().chain(first).min_by_key(|job| job.turn);
                first.is_some()
            });
        }
        if let Some(group) = group.or(best.filter(|_| contenders.len() > 1).map(|best| best.group))
        {
            contenders.retain(|&id| {
                let class = &mut self.classes.table[id];
                let first = room
                    .limit_in(&class.key)
                    .and_then(|it| class.first_of_group(group, it, &mut has_room));
                if let Some(first) =
                    first.filter(|first| best.is_none_or(|best| first.rank < best.rank))
                {
                    best = Some(NextJob { turn: best.unwrap_or(first).turn, ..first });
                }
                first.is_some()
            });
        }
        (self.contenders, self.visits) = (contenders, self.visits + visits + 4 * groups);
        best
    }

    /// Whether the worker may have this pending job. Claims by id must not starve large jobs either.
    pub(crate) fn may_take_out_of_turn(
        &mut self,
        state: &State,
        env: &Env,
        claimant: Claimant,
        slot: Slot,
    ) -> bool {
        let (shape, job) = (self.shape_of(slot), state.job(slot));
        if !self.can_take(claimant, shape) {
            return false;
        }
        let turn = state.groups[job.group].turn;
        let chosen = NextJob { turn, group: job.group, rank: Rank::of(slot, job), shape };
        self.take_out_of_turn(claimant, chosen);
        !self.starts_draining(env, claimant, chosen) || self.has_room(claimant, shape)
    }

    /// Runs once the job that was chosen last has its lease, and its group has `turn`.
    #[inline]
    pub(crate) fn note_granted(&mut self, state: &State, slot: Slot, group: u32, turn: u64) {
        for &class in &self.contenders {
            self.classes.table[class].set_turn(group, turn);
        }
        let id = self.shape_of(slot);
        self.stop_draining_for(id);
        // The next claims will most likely copy the jobs that follow in this list.
        if let Some(of_group) = self.shapes.table[id].by_group.get(&group) {
            of_group
                .jobs
                .near_front(1)
                .into_iter()
                .for_each(|next| state.job(next.slot).prefetch());
            of_group.jobs.near_front(3).into_iter().for_each(|next| state.jobs.prefetch(next.slot));
        }
    }

    /// Notes that `chosen` goes ahead of jobs that have no room.
    /// Returns whether one has been passed for so long that this worker now keeps room free for it.
    #[inline]
    fn starts_draining(&mut self, env: &Env, claimant: Claimant, chosen: NextJob) -> bool {
        if self.profiles.table[claimant.profile].capacity.is_empty() {
            return false;
        }
        let ahead = |id| {
            let heads = self.classes.table[id].heads().take(PASSED_PER_CLASS);
            heads.take_while(|&head| precedes(head, chosen))
        };
        let passed = self
            .fitting_classes(claimant)
            .flat_map(ahead)
            .filter(|head| !self.has_room(claimant, head.shape));
        let (now_ms, worker) = (env.clock.timer_ms, claimant.worker);
        for NextJob { shape: id, .. } in passed.collect::<Vec<_>>() {
            let shape = &mut self.shapes.table[id];
            let passed_ms = now_ms - *shape.passed_since_ms.get_or_insert(now_ms);
            if passed_ms >= env.policy.tuning().starvation_ms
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
    #[inline]
    pub(super) fn stop_draining_for(&mut self, id: ShapeId) {
        if self.shapes.table[id].passed_since_ms.is_none() {
            return;
        }
        let shape = &mut self.shapes.table[id];
        shape.passed_since_ms = None;
        for drainer in shape.drainers.drain(..) {
            let worker = self.workers.get_mut(drainer);
            if worker.is_some_and(|it| it.draining_for.take_if(|other| *other == id).is_some()) {
                self.workers_to_serve.insert(drainer);
            }
        }
    }

    /// The live worker that last completed a job like this one.
    pub(crate) fn preferred_worker(&self, state: &State, slot: Slot) -> Option<WorkerId> {
        let name = state.affinities.get(state.job(slot).text(Rule::Affinity))?;
        let claimant = self.live_worker(state, self.workers.find(name)?)?;
        self.fits(claimant, self.shape_of(slot)).then_some(claimant.worker)
    }

    /// A worker takes a job that prefers it first, and leaves one that prefers another while it
    /// has an equally urgent one to take. It never leaves empty-handed, and the front job is passed
    /// for a bounded time.
    fn choose_by_affinity(
        &mut self,
        state: &State,
        env: &Env,
        worker: WorkerId,
        next: NextJob,
    ) -> Slot {
        let (front, now_ms) = (next.rank, env.clock.timer_ms);
        let of_group = &self.shapes.table[next.shape].by_group[&next.group];
        let passed = of_group.passed.filter(|&(seq, _)| seq == front.seq);
        let since_ms = passed.map_or(now_ms, |(_, since_ms)| since_ms);
        if now_ms - since_ms >= env.policy.tuning().affinity_wait_ms {
            return front.slot;
        }
        let near_front = of_group.jobs.iter().take(AFFINITY_LOOKAHEAD);
        let peers = near_front.take_while(|rank| rank.priority == front.priority);
        let distaste = |rank: &Rank| match self.preferred_worker(state, rank.slot) {
            Some(preferred) if preferred == worker => 0,
            None => 1,
            Some(_) => 2,
        };
        let chosen = peers.min_by_key(distaste).map_or(front.slot, |rank| rank.slot);
        if chosen != front.slot
            && let Some(of_group) = self.shapes.table[next.shape].by_group.get_mut(&next.group)
        {
            of_group.passed = Some((front.seq, since_ms));
        }
        chosen
    }
}
