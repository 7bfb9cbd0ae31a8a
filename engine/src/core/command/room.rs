//! Whether the queues, the shared tables, the memory and the disk have room for new jobs.

use std::collections::BTreeMap;

use headrace_wire::{EnqueuedAs, Refusal};

use super::growth::Growth;
use super::plan::PlannedJob;
use crate::core::collections::Owner;
use crate::core::{View, full};

/// Past this many queues, the unused ones are forgotten. At feature level 1 none can be, and this
/// is the limit.
pub(in crate::core) const KEPT_QUEUES: usize = 100_000;
/// Of the queues that are paused or have an unfinished job.
const MAX_USED_QUEUES: u64 = 200_000;
const MAX_SHAPES: u64 = 400_000;
/// No job takes more than this and so many times its rules' bytes, beside its id and payload.
const WORST_JOB_BYTES: u64 = 8 << 10;
const WORST_RULES_FACTOR: u64 = 256;

impl View<'_> {
    #[inline]
    pub(super) fn check_room(self, owner: Owner, steps: &[PlannedJob<'_>]) -> Result<(), Refusal> {
        let (mut jobs, mut bytes) = (0, 0);
        for PlannedJob { job, .. } in created(steps) {
            jobs += 1;
            bytes += (job.id.len() + job.payload.len()) as u64
                + WORST_JOB_BYTES
                + WORST_RULES_FACTOR * job.rules.bytes.len() as u64;
        }
        if jobs == 0 {
            return Ok(());
        }
        if self.env.policy.has_depth_limits() {
            self.check_depths(steps)?;
        }
        // Far from every limit, as is usual, it does not matter what the jobs have in common.
        let worst = Growth { queues: jobs, used_queues: jobs, shapes: jobs, bytes };
        match self.has_room_for(owner, &worst) {
            true => Ok(()),
            false => self.check_growth(owner, &Growth::of(self, created(steps))),
        }
    }

    fn check_depths(self, steps: &[PlannedJob<'_>]) -> Result<(), Refusal> {
        let mut added = BTreeMap::<&str, u64>::new();
        for step in created(steps).filter(|step| self.env.policy.max_depth(&step.queue).is_some()) {
            *added.entry(&step.queue).or_default() += 1;
        }
        for (name, jobs) in added {
            let depth = self.state.queues.named(name).map_or(0, |queue| queue.counts.queued());
            if let Some(limit) = self.env.policy.passed_depth_limit(name, depth + jobs) {
                return Err(full(format!(
                    "queue {name} is full: it holds {depth} jobs, and {jobs} more would pass its depth limit of {limit}"
                )));
            }
        }
        Ok(())
    }

    #[inline]
    fn has_room_for(self, owner: Owner, growth: &Growth) -> bool {
        let shapes = &self.scheduler.matcher.shapes;
        self.may_add_queues(growth.queues)
            && shapes.queue_shares.allows(owner, growth.used_queues, self.max_used_queues())
            && shapes.shares.allows(owner, growth.shapes, MAX_SHAPES)
            && self.has_storage_for(growth.bytes)
    }

    #[cold]
    fn check_growth(self, owner: Owner, growth: &Growth) -> Result<(), Refusal> {
        let shapes = &self.scheduler.matcher.shapes;
        self.check_new_queues(growth.queues)?;
        if !shapes.queue_shares.allows(owner, growth.used_queues, self.max_used_queues()) {
            return Err(full(shapes.queue_shares.explain(
                owner,
                self.max_used_queues(),
                "queues in use",
            )));
        }
        if !shapes.shares.allows(owner, growth.shapes, MAX_SHAPES) {
            let cause = shapes.shares.explain(
                owner,
                MAX_SHAPES,
                "different sets of properties and attributes",
            );
            return Err(full(format!("{cause}; round the amounts that jobs ask for")));
        }
        self.check_storage(growth.bytes)
    }

    #[inline]
    fn may_add_queues(self, more: u64) -> bool {
        self.env.level > 1 || more == 0 || self.state.queues.len() + more as usize <= KEPT_QUEUES
    }

    #[inline]
    fn max_used_queues(self) -> u64 {
        MAX_USED_QUEUES.saturating_sub(self.state.paused_queues)
    }

    pub(super) fn check_new_queues(self, more: u64) -> Result<(), Refusal> {
        if !self.may_add_queues(more) {
            return Err(full(format!(
                "the engine has its limit of {KEPT_QUEUES} queues, and unused ones give way only from feature level 2"
            )));
        }
        if more > 0 && self.state.paused_queues >= MAX_USED_QUEUES / 2 {
            return Err(full(format!(
                "the engine has its limit of {} paused queues",
                MAX_USED_QUEUES / 2
            )));
        }
        Ok(())
    }

    #[inline]
    fn has_storage_for(self, more_bytes: u64) -> bool {
        !self.env.disk_full
            && self.memory_bytes() + more_bytes <= self.env.policy.tuning().max_memory_bytes
    }

    pub(super) fn check_storage(self, more_bytes: u64) -> Result<(), Refusal> {
        let limit = self.env.policy.tuning().max_memory_bytes;
        if self.has_storage_for(more_bytes) {
            Ok(())
        } else if self.env.disk_full {
            Err(full("the engine's disk is full; workers can still drain it".into()))
        } else {
            Err(full(format!(
                "the engine is at its memory limit of {limit} bytes; workers can still drain it"
            )))
        }
    }
}

#[inline]
fn created<'a, 'j>(steps: &'a [PlannedJob<'j>]) -> impl Iterator<Item = &'a PlannedJob<'j>> {
    steps.iter().filter(|step| step.outcome == EnqueuedAs::Created)
}
