//! Where an event meets the indexes.
//!
//! A job is indexed in three nested layers: while it is retained, while it is unfinished, and for
//! its present state. An event takes the job out of the layers that it affects, changes the
//! database, and puts the job back, so no command has to keep an index right by itself.

use headrace_wire::{Size, State, codec};

use super::Core;
use super::background::{Grace, WallTimer};
use super::clock::millis;
use super::db::{Event, Slot};
use super::index::{LiveLease, Rank, ShapeId, ShapeKey, WaitLists};

impl Core {
    /// Logs an event and makes its change.
    pub(super) fn commit(&mut self, event: Event) {
        self.log_level();
        if self.db.counters.clock_ms != self.clock.wall_ms {
            self.record(Event::Clock(self.clock.wall_ms));
        }
        let (slot, changes_state) = match event {
            Event::Enqueued(ref new) => {
                let slot = new.slot;
                self.record(event);
                self.index(slot);
                (slot, true)
            }
            Event::Forgotten(slot) => {
                self.unindex(slot);
                return self.record(event);
            }
            Event::Rerun { slot, .. } | Event::Moved { slot, .. } => {
                let is_rerun = matches!(event, Event::Rerun { .. });
                self.unindex(slot);
                self.record(event);
                self.index(slot);
                (slot, is_rerun)
            }
            Event::Leased(ref grant) => (self.restate(grant.slot, event), true),
            Event::Finished(ref finish) => (self.restate(finish.slot, event), true),
            Event::Requeued { slot, .. } | Event::Readied(slot) => {
                (self.restate(slot, event), true)
            }
            // Nothing about a running job's place depends on these, and its lease must stay as it
            // is.
            Event::Forced(slot)
            | Event::Prioritized { slot, .. }
            | Event::UnitStarted(slot)
            | Event::Overtaken(slot)
                if self.db.jobs[slot].state != State::Running =>
            {
                (self.restate(slot, event), false)
            }
            _ => return self.record(event),
        };
        self.refresh_wait_lists();
        if changes_state {
            self.watches.touch(slot);
            if self.state_of(slot) != self.db.jobs[slot].state {
                self.record(Event::Blocked);
            }
        }
    }

    pub(super) fn record(&mut self, event: Event) {
        codec::encode(&event, &mut self.log);
        self.db.apply(event).expect("an event is decided from the state that it applies to");
    }

    /// Applies an event to an unfinished job.
    fn restate(&mut self, slot: Slot, event: Event) -> Slot {
        self.leave_state(slot);
        self.record(event);
        if self.db.jobs[slot].state.is_final() {
            self.retire(slot);
        }
        self.enter_state(slot);
        slot
    }

    pub(super) fn index(&mut self, slot: Slot) {
        let job = &self.db.jobs[slot];
        self.ids.insert(job.body.id_bytes(), slot);
        if let Some(set) = self.db.set_of(job) {
            self.set_members.insert((set, job.seq, slot));
        }
        if !job.state.is_final() {
            self.admit(slot);
        }
        self.enter_state(slot);
    }

    fn unindex(&mut self, slot: Slot) {
        if !self.db.jobs[slot].state.is_final() {
            self.leave_state(slot);
            self.retire(slot);
        }
        let job = &self.db.jobs[slot];
        self.ids.remove(job.body.id_bytes(), slot);
        if let Some(set) = self.db.set_of(job) {
            self.set_members.remove(&(set, job.seq, slot));
        }
    }

    fn admit(&mut self, slot: Slot) {
        let shape = self.shape_for(slot);
        self.shapes.assign(slot, shape);
        let job = &self.db.jobs[slot];
        if let Some(deadline_ms) = job.progress().deadline_ms {
            self.wall_timers.insert(deadline_ms, (slot, WallTimer::Deadline));
        }
        let Some(rules) = job.rules.as_deref() else { return };
        if !rules.unique.is_empty() {
            self.uniques.insert(rules.unique.as_bytes(), slot);
        }
        if let Some(grace) = rules.unmatched_grace {
            self.graces.set((slot, Grace::Unmatched), self.clock.mono_ms + millis(grace));
        }
        self.restart_unwatched_grace(slot);
    }

    fn retire(&mut self, slot: Slot) {
        self.shapes.unassign(slot);
        let job = &self.db.jobs[slot];
        if let Some(deadline_ms) = job.progress().deadline_ms {
            self.wall_timers.remove(deadline_ms, (slot, WallTimer::Deadline));
        }
        let Some(rules) = job.rules.as_deref() else { return };
        if !rules.unique.is_empty() {
            self.uniques.remove(rules.unique.as_bytes(), slot);
        }
        self.graces.clear((slot, Grace::Unmatched));
        self.graces.clear((slot, Grace::Unwatched));
    }

    fn enter_state(&mut self, slot: Slot) {
        let job = &self.db.jobs[slot];
        if job.state.is_final() {
            return self.finished.push_back((slot, job.seq));
        }
        if !job.rules().lock.is_empty() {
            self.locks.enter(slot, job);
        }
        if let Some(run) = job.live_run() {
            let worker = self.workers.intern(&run.worker);
            self.workers[worker].hold(&self.shapes.of(slot).demand);
            let spent_ms =
                run.graced_ms.map_or(0, |since| self.clock.wall_ms.saturating_sub(since));
            let expires_ms = self.clock.mono_ms.saturating_add(run.ttl_ms.saturating_sub(spent_ms));
            let lease = LiveLease { worker, holder: run.session, expires_ms };
            self.leases.insert(slot, run, lease);
        } else if job.state == State::Waiting {
            if job.progress().due_ms > 0 {
                self.wall_timers.insert(job.progress().due_ms, (slot, WallTimer::Due));
            }
        } else if WaitLists::applies_to(job) {
            self.wait_lists.add(slot, job, self.shapes.id_of(slot), self.clock.wall_ms);
        } else {
            self.expose(Rank::of(slot, job));
        }
    }

    fn leave_state(&mut self, slot: Slot) {
        let job = &self.db.jobs[slot];
        if !job.rules().lock.is_empty() {
            self.locks.leave(slot, job);
        }
        if let Some(run) = job.live_run() {
            let id = self.leases.remove(slot, run).worker;
            let (worker, demand) = (&mut self.workers[id], &self.shapes.of(slot).demand);
            worker.release(demand);
            if !demand.0.is_empty() && !worker.waiters.is_empty() {
                self.pending_work.workers.insert(id);
            }
        } else if job.state == State::Waiting {
            self.wall_timers.remove(job.progress().due_ms, (slot, WallTimer::Due));
        } else {
            let rank = Rank::of(slot, job);
            if !WaitLists::applies_to(job) || self.wait_lists.remove(rank) {
                self.conceal(rank);
            }
        }
    }

    #[inline]
    pub(super) fn refresh_wait_lists(&mut self) {
        while self.wait_lists.may_be_stale(&self.locks)
            && let Some(swap) = self.wait_lists.refresh_next(&mut self.locks)
        {
            swap.withdraw.into_iter().for_each(|rank| self.conceal(rank));
            swap.expose.into_iter().for_each(|rank| self.expose(rank));
        }
    }

    fn expose(&mut self, rank: Rank) {
        let job = &self.db.jobs[rank.slot];
        let group = job.group;
        self.wait_times.add(job);
        // A shape that had jobs already has no waiting claim that could take one more.
        if let Some(shape) = self.shapes.expose(rank, group, self.db.groups[group].turn) {
            self.pending_work.shapes.insert(shape);
        }
        self.offer_state.note(rank);
    }

    fn conceal(&mut self, rank: Rank) {
        let job = &self.db.jobs[rank.slot];
        self.wait_times.remove(job);
        if let Some(shape) = self.shapes.withdraw(rank, job.group) {
            self.stop_draining_for(shape);
        }
    }

    /// Selectors see other attributes now, so jobs that looked alike may differ.
    pub(super) fn reshape_jobs(&mut self) {
        for slot in self.db.jobs.ids() {
            let job = &self.db.jobs[slot];
            if job.state.is_final() || job.rules().attrs.is_empty() {
                continue;
            }
            let is_pending = job.state == State::Pending;
            if is_pending {
                self.leave_state(slot);
            }
            self.shapes.unassign(slot);
            let shape = self.shape_for(slot);
            self.shapes.assign(slot, shape);
            if is_pending {
                self.enter_state(slot);
            }
            self.refresh_wait_lists();
        }
    }

    fn shape_for(&mut self, slot: Slot) -> ShapeId {
        let job = &self.db.jobs[slot];
        let (rules, size) = (job.rules(), job.progress().size);
        let plain = size == Size::default()
            && (rules.kind.is_empty() && rules.properties.is_empty() && rules.attrs.is_empty());
        if plain && let Some(&id) = self.shapes.plain.get(&job.queue) {
            return id;
        }
        let queues = &self.db.queues;
        let (id, is_new) = self.shapes.intern(ShapeKey::new(job.queue, rules, size, &self.policy));
        if is_new {
            self.profiles.add_shape(id, &mut self.shapes.table[id], queues, &self.policy);
        }
        if plain {
            self.shapes.plain.insert(job.queue, id);
        }
        id
    }
}
