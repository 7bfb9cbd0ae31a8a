//! Claims that wait. Each is woken by the change that lets it take a job; none polls.
//!
//! Once no work is pending, no waiting claim can take any pending job.

use std::ops::Bound;

use super::cycle::write_claimed;
use super::{OpenRequest, Replies, Sessions, WaiterId};
use crate::core::Txn;
use crate::core::scheduler::{ProfileId, ShapeId, VISITS_PER_STEP, WORKER_KEY, WorkerId};

/// The turn's share of work ran out.
struct BudgetSpent;

fn after(waiter: Option<WaiterId>) -> (Bound<WaiterId>, Bound<WaiterId>) {
    (waiter.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)
}

impl Sessions {
    pub(in crate::core) fn serve_waiters(&mut self, tx: &mut Txn<'_>, out: &mut dyn Replies) {
        Serving { sessions: self, tx, out }.serve_all();
    }
}

struct Serving<'a, 't> {
    sessions: &'a mut Sessions,
    tx: &'a mut Txn<'t>,
    out: &'a mut dyn Replies,
}

impl Serving<'_, '_> {
    fn serve_all(&mut self) {
        loop {
            let scheduler = &mut *self.tx.scheduler;
            if let Some(shape) = scheduler.matcher.shapes_to_serve.pop_first() {
                let visits_before = scheduler.matcher.visits;
                let (served, scheduler) = (self.serve_shape(shape), &mut *self.tx.scheduler);
                if served.is_err() {
                    scheduler.matcher.shapes_to_serve.insert(shape);
                    return;
                }
                // Only a finished search is charged for, so that each turn gets further.
                let steps = 1 + (scheduler.matcher.visits - visits_before) / VISITS_PER_STEP;
                scheduler.backlog.steps_left = scheduler.backlog.steps_left.saturating_sub(steps);
                if scheduler.backlog.steps_left == 0 {
                    return;
                }
            } else if !scheduler.matcher.workers_to_serve.is_empty() && scheduler.backlog.spend() {
                let worker = scheduler.matcher.workers_to_serve.pop_first().unwrap_or_default();
                let served = self.serve_worker(worker, None);
                // A claim that stopped at a run of jobs that it could not take has put its worker back.
                let workers = &mut self.tx.scheduler.matcher.workers_to_serve;
                if served.is_err() || workers.contains(&worker) {
                    workers.insert(worker);
                    return;
                }
            } else {
                return;
            }
        }
    }

    fn has_jobs(&self, shape: ShapeId) -> bool {
        self.tx.scheduler.matcher.shapes.table.get(shape).is_some_and(|shape| shape.is_on_offer())
    }

    fn serve_shape(&mut self, shape: ShapeId) -> Result<(), BudgetSpent> {
        self.serve_wanted_workers(shape)?;
        let matcher = &self.tx.scheduler.matcher;
        let Some(class) = matcher.shapes.table.get(shape).map(|shape| shape.class) else {
            return Ok(());
        };
        let start = matcher.classes.table[class].wake_from;
        for (mut from, until) in [(start, ProfileId::MAX), (0, start)] {
            while self.has_jobs(shape)
                && let Some(&profile) =
                    self.tx.scheduler.matcher.classes.table[class].waiting.range(from..until).next()
            {
                self.serve_profile(shape, profile)?;
                from = profile + 1;
                self.tx.scheduler.matcher.classes.table[class].wake_from = from;
            }
        }
        Ok(())
    }

    /// Gives first refusal to the worker that the shape's next job is pinned to or prefers.
    fn serve_wanted_workers(&mut self, id: ShapeId) -> Result<(), BudgetSpent> {
        while self.has_jobs(id) {
            let (state, matcher) = (self.tx.state(), &self.tx.scheduler.matcher);
            let wanted = match matcher.shapes.table[id].properties.get(WORKER_KEY) {
                Some(name) => matcher.workers.find(name),
                None if state.affinities.is_empty() => None,
                None => matcher
                    .head_of(id)
                    .and_then(|head| matcher.preferred_worker(state, head.rank.slot)),
            };
            if !wanted.map_or(Ok(false), |worker| self.serve_worker(worker, Some(id)))? {
                break;
            }
        }
        Ok(())
    }

    /// Serves the profile's waiting claims, longest waiting first, while the shape has jobs.
    fn serve_profile(&mut self, shape: ShapeId, profile: ProfileId) -> Result<(), BudgetSpent> {
        let matcher = &mut self.tx.scheduler.matcher;
        if matcher.profiles.table[profile].waiters.is_empty() {
            // Unlisted only now, so that a worker that claims in a loop stays listed.
            matcher.profiles.table[profile].is_listed = false;
            matcher.classes.table[matcher.shapes.table[shape].class].waiting.remove(&profile);
        }
        let mut last = None;
        while self.has_jobs(shape)
            && let Some(&waiter) =
                self.tx.scheduler.matcher.profiles.table[profile].waiters.range(after(last)).next()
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
            && let Some(worker) = self.tx.scheduler.matcher.workers.get(worker)
            && let Some(&waiter) = worker.waiters.range(after(last)).next()
        {
            last = Some(waiter);
            served |= self.serve(waiter, shape)?;
        }
        Ok(served)
    }

    /// Returns whether the claim got jobs. Only that spends the turn's share, so a search that is
    /// cut short always gets further the next time.
    fn serve(&mut self, waiter: WaiterId, shape: Option<ShapeId>) -> Result<bool, BudgetSpent> {
        let (tx, sessions) = (&mut *self.tx, &mut *self.sessions);
        let Some(&(.., OpenRequest::Claim(params))) = sessions.open.get(&waiter.reply_to) else {
            return Ok(false);
        };
        tx.scheduler.matcher.visits += 4;
        if shape.is_some_and(|shape| !tx.scheduler.matcher.can_take(params.claimant, shape)) {
            return Ok(false);
        }
        if tx.scheduler.backlog.steps_left == 0 {
            return Err(BudgetSpent);
        }
        sessions.granted.clear();
        tx.fill(params, &mut sessions.granted);
        if sessions.granted.is_empty() {
            return Ok(false);
        }
        tx.scheduler.backlog.spend();
        sessions.close_request(tx, waiter.reply_to);
        write_claimed(tx.state(), &sessions.granted, waiter.reply_to, self.out);
        Ok(true)
    }
}
