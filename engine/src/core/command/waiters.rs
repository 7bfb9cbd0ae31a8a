//! Claims that wait. Each is woken by the change that lets it take a job; none polls.
//!
//! Once no work is pending, no waiting claim can take any pending job.

use std::ops::Bound;

use headrace_wire::Reply;

use crate::core::Core;
use crate::core::clients::{OpenRequest, WaiterId};
use crate::core::index::{Claimant, ProfileId, ShapeId, WORKER_KEY, WorkerId};

/// The turn's share of work ran out.
struct BudgetSpent;

fn after(waiter: Option<WaiterId>) -> (Bound<WaiterId>, Bound<WaiterId>) {
    (waiter.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)
}

impl Core {
    pub(in crate::core) fn add_waiter(&mut self, waiter: WaiterId, claimant: Claimant) {
        self.workers[claimant.worker].waiters.insert(waiter);
        let profile = &mut self.profiles.table[claimant.profile];
        profile.waiters.insert(waiter);
        profile.users += 1;
        self.profiles.list(claimant.profile, &mut self.shapes);
    }

    pub(in crate::core) fn remove_waiter(&mut self, waiter: WaiterId, claimant: Claimant) {
        let worker = &mut self.workers[claimant.worker];
        worker.waiters.remove(&waiter);
        worker.heard_ms = self.clock.mono_ms;
        let profile = &mut self.profiles.table[claimant.profile];
        profile.waiters.remove(&waiter);
        profile.users -= 1;
    }

    pub(in crate::core) fn serve_waiters(&mut self) {
        loop {
            if let Some(shape) = self.pending_work.shapes.pop_first() {
                if self.serve_shape(shape).is_err() {
                    self.pending_work.shapes.insert(shape);
                    return;
                }
            } else if !self.pending_work.workers.is_empty() && self.pending_work.spend() {
                let worker = self.pending_work.workers.pop_first().unwrap_or_default();
                let served = self.serve_worker(worker, None);
                // A claim that stopped at a run of overdue jobs has put its worker back.
                if served.is_err() || self.pending_work.workers.contains(&worker) {
                    self.pending_work.workers.insert(worker);
                    return;
                }
            } else {
                return;
            }
        }
    }

    fn has_jobs(&self, shape: ShapeId) -> bool {
        let shape = self.shapes.table.get(shape);
        shape.is_some_and(|shape| !shape.pool.is_empty() && !self.db.queues[shape.key.queue].paused)
    }

    fn serve_shape(&mut self, shape: ShapeId) -> Result<(), BudgetSpent> {
        self.serve_wanted_workers(shape)?;
        let Some(start) = self.shapes.table.get(shape).map(|shape| shape.wake_from) else {
            return Ok(());
        };
        for (mut from, until) in [(start, ProfileId::MAX), (0, start)] {
            while self.has_jobs(shape)
                && let Some(&profile) = self.shapes.table[shape].waiting.range(from..until).next()
            {
                self.serve_profile(shape, profile)?;
                from = profile + 1;
                self.shapes.table[shape].wake_from = from;
            }
        }
        Ok(())
    }

    /// Gives first refusal to the worker that the shape's next job is pinned to or prefers.
    fn serve_wanted_workers(&mut self, id: ShapeId) -> Result<(), BudgetSpent> {
        while self.has_jobs(id) {
            let shape = &self.shapes.table[id];
            let wanted = match shape.key.properties.get(WORKER_KEY) {
                Some(name) => self.workers.find(name),
                None => shape
                    .head()
                    .and_then(|head| self.preferred_worker(head.rank.slot))
                    .map(|t| t.worker),
            };
            if !wanted.map_or(Ok(false), |worker| self.serve_worker(worker, Some(id)))? {
                break;
            }
        }
        Ok(())
    }

    /// Serves the profile's waiting claims, longest waiting first, while the shape has jobs.
    fn serve_profile(&mut self, shape: ShapeId, profile: ProfileId) -> Result<(), BudgetSpent> {
        if self.profiles.table[profile].waiters.is_empty() {
            // Unlisted only now, so that a worker that claims in a loop stays listed.
            self.profiles.table[profile].listed = false;
            self.shapes.table[shape].waiting.remove(&profile);
        }
        let mut last = None;
        while self.has_jobs(shape)
            && let Some(&waiter) = self.profiles.table[profile].waiters.range(after(last)).next()
        {
            last = Some(waiter);
            if self.serve(waiter, Some(shape))? {
                self.serve_wanted_workers(shape)?;
            }
        }
        Ok(())
    }

    /// Serves a worker's waiting claims: all of them, or the first that can take from `shape`.
    /// Returns whether any was served.
    fn serve_worker(
        &mut self,
        worker: WorkerId,
        shape: Option<ShapeId>,
    ) -> Result<bool, BudgetSpent> {
        let (mut last, mut served) = (None, false);
        while !(served && shape.is_some())
            && self.workers.contains(worker)
            && let Some(&waiter) = self.workers[worker].waiters.range(after(last)).next()
        {
            last = Some(waiter);
            served |= self.serve(waiter, shape)?;
        }
        Ok(served)
    }

    /// Returns whether the claim got jobs. Only that spends the turn's share, so a search that is
    /// cut short always gets further the next time.
    fn serve(&mut self, waiter: WaiterId, shape: Option<ShapeId>) -> Result<bool, BudgetSpent> {
        let Some(&OpenRequest::Claim(params)) = self.clients.get(waiter.reply_to) else {
            return Ok(false);
        };
        if shape.is_some_and(|shape| !self.can_take(params.claimant, shape)) {
            return Ok(false);
        }
        if self.pending_work.is_spent() {
            return Err(BudgetSpent);
        }
        let jobs = self.fill(params);
        if jobs.is_empty() {
            return Ok(false);
        }
        self.pending_work.spend();
        self.close_request(waiter.reply_to);
        self.clients.send(waiter.reply_to, Reply::Claimed(jobs));
        Ok(true)
    }
}
