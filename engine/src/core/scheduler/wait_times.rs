//! How long the jobs of each queue wait for a worker.

use std::collections::BTreeMap;

use crate::core::state::Job;

const BUCKET_MS: u64 = 1000;

#[derive(Default)]
pub(crate) struct QueueWaitTimes {
    /// Claimable jobs by the second in which they became pending.
    by_second: BTreeMap<u64, u64>,
    pub(crate) claims: u64,
    pub(crate) waited_ms: u64,
}

impl QueueWaitTimes {
    pub(crate) fn oldest_since_ms(&self) -> Option<u64> {
        self.by_second.first_key_value().map(|(second, _)| second * BUCKET_MS)
    }
}

#[derive(Default)]
pub(crate) struct WaitTimes(Vec<QueueWaitTimes>);

impl WaitTimes {
    pub(crate) fn get(&self, queue: u32) -> Option<&QueueWaitTimes> {
        self.0.get(queue as usize)
    }

    fn of(&mut self, job: Job<'_>) -> &mut QueueWaitTimes {
        let queue = job.queue() as usize;
        if self.0.len() <= queue {
            self.0.resize_with(queue + 1, QueueWaitTimes::default);
        }
        &mut self.0[queue]
    }

    #[inline]
    pub(super) fn add(&mut self, job: Job<'_>) {
        let (second, buckets) = (job.pending_since_ms() / BUCKET_MS, &mut self.of(job).by_second);
        match buckets.last_entry() {
            Some(mut last) if *last.key() == second => *last.get_mut() += 1,
            _ => *buckets.entry(second).or_default() += 1,
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, job: Job<'_>) {
        let (second, buckets) = (job.pending_since_ms() / BUCKET_MS, &mut self.of(job).by_second);
        match buckets.get_mut(&second) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = buckets.remove(&second),
        }
    }

    pub(crate) fn forget(&mut self, queue: u32) {
        self.0.get_mut(queue as usize).map(std::mem::take);
    }

    #[inline]
    pub(crate) fn count_claim(&mut self, job: Job<'_>, wall_ms: u64) {
        let queue = self.of(job);
        queue.claims += 1;
        let waited_ms = wall_ms.saturating_sub(job.pending_since_ms());
        queue.waited_ms = queue.waited_ms.saturating_add(waited_ms);
    }
}
