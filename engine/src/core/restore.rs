//! Building a core from a snapshot and the log after it.

use headrace_wire::codec;

use super::clock::{Clock, Now};
use super::scheduler::Scheduler;
use super::state::{Corrupt, Event, Image, Job, Slot, State};
use super::{Core, Env, Txn};
use crate::policy::Policy;

pub(crate) struct Restorer {
    state: State,
    policy: Policy,
    seed: u64,
}

impl Restorer {
    pub(crate) fn new(policy: Policy, seed: u64) -> Self {
        Self { state: State::default(), policy, seed }
    }

    /// One with the same settings and nothing in it.
    pub(crate) fn emptied(&self) -> Self {
        Self::new(self.policy.clone(), self.seed)
    }

    pub(crate) fn set_policy(&mut self, policy: Policy) {
        self.policy = policy;
    }

    /// The state after every batch replayed so far.
    pub(crate) fn image(&self) -> Image {
        self.state.image()
    }

    pub(crate) fn level(&self) -> u32 {
        self.state.level()
    }

    #[cfg(test)]
    pub(crate) fn clock_ms(&self) -> u64 {
        self.state.counters.clock_ms
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.state.stored_bytes()
    }

    /// Loads the next chunk of a snapshot. All of them come before any replay.
    pub(crate) fn load_chunk(&mut self, chunk: &[u8]) -> Result<(), Corrupt> {
        self.state.load_chunk(chunk)
    }

    /// Applies one batch of the log.
    pub(crate) fn replay(&mut self, mut events: &[u8]) -> Result<(), Corrupt> {
        while !events.is_empty() {
            self.state.apply(codec::decode_next(&mut events)?)?;
        }
        Ok(())
    }

    /// Builds the indexes. The core may then have events for the log.
    pub(crate) fn finish(self, now: Now) -> Result<Core, Corrupt> {
        let (clock, level) = (Clock::new(now, self.state.counters.clock_ms), self.state.level());
        let mut core = Core {
            env: Env { policy: self.policy, clock, disk_full: false, level },
            state: self.state,
            scheduler: Scheduler::new(self.seed),
            sessions: Default::default(),
        };
        core.parts().0.index_all()?;
        Ok(core)
    }
}

impl Core {
    /// Drops all but the state, which can then take the events of another core.
    pub(crate) fn into_restorer(mut self) -> Restorer {
        self.state.log = Vec::new();
        Restorer { state: self.state, policy: self.env.policy, seed: self.scheduler.rng.u64(..) }
    }
}

impl Txn<'_> {
    fn index_all(&mut self) -> Result<(), Corrupt> {
        self.log_time_if_put_back();
        let (state, scheduler, env) = self.split();
        scheduler.wait_lists.set_time(env.clock.wall_ms);
        for (id, starts) in state.starts.by_key.iter() {
            scheduler.deadlines.starts.insert(starts.expires_ms(), id);
        }
        let index = |scheduler: &mut Scheduler, slot: Slot| {
            let id = state.job(slot).id();
            if scheduler.find(state, id).is_some() {
                return Err(Corrupt::new(format!("two jobs have the id {id:?}")));
            }
            scheduler.index(state, env, slot);
            Ok(())
        };
        let mut running = Vec::new();
        for slot in state.jobs.slots_from(0) {
            state.get(slot + 8).into_iter().for_each(Job::prefetch_head);
            state.get(slot + 4).into_iter().for_each(|job| scheduler.keys.prefetch(job.id(), ""));
            match state.job(slot).live_run() {
                Some(run) => running.push((run.token, slot)),
                None => index(scheduler, slot)?,
            }
        }
        // Leases are indexed in the order of their tokens.
        running.sort_unstable();
        running.iter().try_for_each(|&(_, slot)| index(scheduler, slot))?;
        scheduler.refresh_wait_lists(state);
        let finished = scheduler.keys.finished.make_contiguous();
        finished.sort_by_cached_key(|&(slot, seq)| (state.job(slot).progress().finished_ms, seq));
        let backlog = &mut scheduler.backlog;
        (backlog.finished_before, backlog.queues_before) = (finished.len(), state.queues.len());
        let sweeping = state.sets.iter().filter(|(_, set)| set.sweep.is_some());
        backlog.sweeps = sweeping.map(|(id, _)| (state.sets.name(id).clone(), 0)).collect();

        // Renewals are not logged, so a lease starts afresh. Logging that it did keeps a run of
        // restarts from extending a dead worker's lease for ever.
        for (_, slot) in running {
            if self.state().job(slot).live_run().is_some_and(|run| run.graced_ms.is_none()) {
                self.commit(Event::Graced(slot));
            }
        }
        for session in self.state().marks.sessions().collect::<Vec<_>>() {
            self.schedule_trim(session);
        }
        self.load_schedules();
        self.follow_all_queues();
        Ok(())
    }
}

/// One line of text for each event of a batch. Payloads are left out.
pub(crate) fn describe_events(mut events: &[u8]) -> Result<Vec<String>, Corrupt> {
    let mut lines = Vec::new();
    while !events.is_empty() {
        lines.push(format!("{:?}", codec::decode_next::<Event<'_>>(&mut events)?));
    }
    Ok(lines)
}
