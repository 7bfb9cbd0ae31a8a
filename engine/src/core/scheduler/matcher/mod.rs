//! Which jobs are claimable, which workers there are, and who fits whom.
//!
//! Jobs that require the same are one [shape](shapes), and workers that offer the same one
//! [profile](profiles). Shapes that fit the same profiles are one [class](classes). A claim looks
//! only at the classes of its profile, so it costs the same among any number of jobs and shapes.

mod classes;
mod demand;
mod keep;
mod pick;
mod profiles;
mod registry;
mod regroup;
mod shapes;
mod terms;
mod workers;

use std::collections::BTreeSet;

use self::classes::{ClassId, Classes};
pub(crate) use self::demand::{Demand, Resource};
pub(crate) use self::keep::WORKER_KEY;
pub(crate) use self::profiles::ProfileId;
use self::profiles::Profiles;
pub(crate) use self::registry::MAX_WORKERS;
use self::shapes::Shapes;
pub(crate) use self::shapes::{
    GROUP_JOBS_BYTES, QUEUE_BYTES, Rank, Shape, ShapeId, write_shape_key,
};
pub(crate) use self::terms::{Terms, kept_for};
pub(crate) use self::workers::{Claimant, Worker, WorkerId};
use crate::core::Env;
use crate::core::collections::{KeyedTimers, Named, Owner, Shares};
use crate::core::state::{Slot, State};

/// Classes, shapes or profiles that a search looks at in the time of one step.
pub(crate) const VISITS_PER_STEP: usize = 16;
/// How long a shape or profile outlasts its last user, since the next one is often close behind.
const UNUSED_MS: u64 = 1000;

/// Something that may be removed when its timer fires.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Unused {
    Shape(ShapeId),
    Profile(ProfileId),
    Worker(WorkerId),
}

pub(crate) struct Matcher {
    pub(crate) shapes: Shapes,
    pub(crate) classes: Classes,
    pub(crate) profiles: Profiles,
    pub(crate) workers: Named<Worker>,
    worker_shares: Shares,
    /// The last [`Worker::description`] given out.
    descriptions: u64,
    /// On the timers' clock.
    unused: KeyedTimers<Unused>,
    /// Shapes that may have jobs for waiting claims.
    pub(crate) shapes_to_serve: BTreeSet<ShapeId>,
    /// Workers whose waiting claims may now have room.
    pub(crate) workers_to_serve: BTreeSet<WorkerId>,
    /// Who is charged for the shapes and queues that new jobs bring into use.
    pub(crate) producer: Owner,
    /// The classes from which the last claim could have taken a job.
    contenders: Vec<ClassId>,
    /// Classes, shapes and profiles looked at for the request at hand.
    pub(crate) visits: usize,
}

impl Matcher {
    pub(super) fn new(rng: fastrand::Rng) -> Self {
        let (shapes, classes, workers, worker_shares, unused) = Default::default();
        let (shapes_to_serve, workers_to_serve, producer, contenders) = Default::default();
        Self {
            shapes,
            classes,
            profiles: Profiles::new(rng),
            workers,
            worker_shares,
            descriptions: 0,
            unused,
            shapes_to_serve,
            workers_to_serve,
            producer,
            contenders,
            visits: 0,
        }
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.shapes.memory_bytes() + self.classes.memory_bytes()
    }

    /// Meaningful for unfinished jobs only.
    #[inline]
    pub(crate) fn shape_of(&self, slot: Slot) -> ShapeId {
        self.shapes.of_slot[slot as usize]
    }

    /// Gives an unfinished job its shape.
    #[inline]
    pub(super) fn assign(&mut self, state: &State, env: &Env, slot: Slot) {
        let job = state.job(slot);
        let id = self.shapes.find(job, &env.policy).unwrap_or_else(|| {
            let id = self.shapes.add(job, state, &env.policy, self.producer);
            self.classify(id, state, &env.policy);
            id
        });
        self.shapes.of_slot[slot as usize] = id;
        self.shapes.add_job(id, self.producer);
    }

    #[inline]
    pub(super) fn unassign(&mut self, env: &Env, slot: Slot) {
        let id = self.shape_of(slot);
        if self.shapes.remove_job(id)
            && !std::mem::replace(&mut self.shapes.table[id].has_timer, true)
        {
            self.unused.set(Unused::Shape(id), env.clock.timer_ms + UNUSED_MS);
        }
    }

    /// Makes a job claimable. `turn` is its group's.
    #[inline]
    pub(super) fn expose(&mut self, rank: Rank, group: u32, turn: u64) {
        let id = self.shape_of(rank.slot);
        let old_head = self.shapes.insert(id, rank, group);
        let shape = &self.shapes.table[id];
        if shape.is_paused || old_head.is_some_and(|old| old < rank) {
            return;
        }
        self.classes.replace_head(id, shape, group, turn, old_head, Some(rank));
        // A shape that had jobs already has no waiting claim that could take one more.
        if shape.claimable == 1 && self.classes.table[shape.class].may_have_waiters() {
            self.shapes_to_serve.insert(id);
        }
    }

    /// Undoes [`Self::expose`].
    #[inline]
    pub(super) fn withdraw(&mut self, rank: Rank, group: u32) {
        let id = self.shape_of(rank.slot);
        let new_head = self.shapes.remove(id, rank, group);
        let shape = &self.shapes.table[id];
        if !shape.is_paused && new_head.is_none_or(|new| rank < new) {
            self.classes.replace_head(id, shape, group, 0, Some(rank), new_head);
        }
        if shape.claimable == 0 {
            self.stop_draining_for(id);
        }
    }

    /// The jobs of a paused queue stay in their shapes, and only leave the classes.
    pub(crate) fn set_paused(&mut self, state: &State, queue: u32) {
        let is_paused = state.queues[queue].paused;
        for id in self.shapes.of_queue(queue).collect::<Vec<_>>() {
            let shape = &mut self.shapes.table[id];
            if std::mem::replace(&mut shape.is_paused, is_paused) == is_paused {
                continue;
            }
            self.visits += VISITS_PER_STEP * shape.by_group.len();
            for (group, head) in shape.heads() {
                let (old, new) = if is_paused { (Some(head), None) } else { (None, Some(head)) };
                self.classes.replace_head(id, shape, group, state.groups[group].turn, old, new);
            }
            match is_paused {
                true => self.stop_draining_for(id),
                false => _ = self.shapes_to_serve.insert(id),
            }
        }
    }

    /// The jobs of a queue that is at its limit or rate stay where they are, however many they are.
    pub(crate) fn set_full(&mut self, queue: u32, is_full: bool) {
        for (id, shape) in self.shapes.set_full(queue, is_full) {
            self.visits += 1;
            match is_full {
                // They need keep no room for it meanwhile.
                true => self.workers_to_serve.extend(&shape.drainers),
                false => self.shapes_to_serve.extend(shape.is_on_offer().then_some(id)),
            }
        }
    }

    pub(crate) fn next_timer_ms(&self) -> Option<u64> {
        self.unused.next_ms()
    }

    /// Removes one shape, profile or worker that is due, unless it is in use again.
    pub(crate) fn remove_unused(&mut self, state: &State, env: &Env) -> Option<()> {
        match self.unused.pop_due(env.clock.timer_ms)? {
            Unused::Shape(id) => {
                self.shapes.table[id].has_timer = false;
                if self.shapes.table[id].is_unused() {
                    self.declassify(id);
                    self.shapes.delete(id);
                }
            }
            Unused::Profile(id) if self.profiles.table[id].users == 0 => {
                self.unmatch(id);
                self.profiles.delete(id);
            }
            Unused::Profile(_) => {}
            Unused::Worker(id) => self.drop_if_silent(state, env, id),
        }
        Some(())
    }
}
