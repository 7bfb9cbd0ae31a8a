//! Building a core from a snapshot and the log after it.

use headrace_wire::codec;

use super::Core;
use super::clock::{Clock, Now};
use super::collections::SlotIndex;
use super::db::{Corrupt, Database, Event, Image, Job, Slot};
use super::index::{Profiles, Shapes, WaitLists};
use crate::policy::Policy;

pub(crate) struct Restorer {
    db: Database,
    policy: Policy,
    seed: u64,
}

impl Restorer {
    pub(crate) fn new(policy: Policy, seed: u64) -> Self {
        Self { db: Database::default(), policy, seed }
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
        self.db.image()
    }

    pub(crate) fn level(&self) -> u32 {
        self.db.level()
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.db.bytes
    }

    /// Loads the next chunk of a snapshot. All of them come before any replay.
    pub(crate) fn load_chunk(&mut self, chunk: &[u8]) -> Result<(), Corrupt> {
        self.db.load_chunk(chunk)
    }

    /// Applies one batch of the log.
    pub(crate) fn replay(&mut self, mut events: &[u8]) -> Result<(), Corrupt> {
        while !events.is_empty() {
            self.db.apply(codec::decode_next(&mut events)?)?;
        }
        Ok(())
    }

    /// Builds the indexes. The core may then have events for the log.
    pub(crate) fn finish(self, now: Now) -> Result<Core, Corrupt> {
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let mut core = Core {
            policy: self.policy,
            clock: Clock::new(now, self.db.counters.clock_ms),
            disk_full: false,
            level: self.db.level(),
            db: self.db,
            log: Vec::new(),
            contenders: Vec::new(),
            granted: Vec::new(),
            descriptions: 0,
            ids: SlotIndex::new(rng.u64(..)),
            uniques: SlotIndex::new(rng.u64(..)),
            set_members: Default::default(),
            finished: Default::default(),
            shapes: Shapes::new(rng.u64(..)),
            wait_lists: WaitLists::new(rng.u64(..)),
            locks: Default::default(),
            leases: Default::default(),
            wait_times: Default::default(),
            wall_timers: Default::default(),
            graces: Default::default(),
            schedules: Default::default(),
            workers: Default::default(),
            profiles: Profiles::new(rng.u64(..)),
            clients: Default::default(),
            watches: Default::default(),
            subscribers: Default::default(),
            offer_state: Default::default(),
            pending_work: Default::default(),
            rng,
        };
        core.index_db()?;
        Ok(core)
    }
}

impl Core {
    /// Drops all but the database, which can then take the events of another core.
    pub(crate) fn into_restorer(mut self) -> Restorer {
        Restorer { db: self.db, policy: self.policy, seed: self.rng.u64(..) }
    }

    fn index_loaded(&mut self, slot: Slot) -> Result<(), Corrupt> {
        let id = self.db.jobs[slot].id();
        if self.find(id).is_some() {
            return Err(Corrupt(format!("two jobs have the id {id:?}")));
        }
        self.index(slot);
        Ok(())
    }

    fn index_db(&mut self) -> Result<(), Corrupt> {
        let mut running = Vec::new();
        for slot in 0..self.db.jobs.end() {
            self.db.jobs.get(slot + 8).into_iter().for_each(Job::prefetch);
            self.db
                .jobs
                .get(slot + 4)
                .into_iter()
                .for_each(|job| self.ids.prefetch(job.body.id_bytes()));
            let Some(job) = self.db.jobs.get(slot) else { continue };
            match job.live_run() {
                Some(run) => running.push((run.token, slot)),
                None => self.index_loaded(slot)?,
            }
        }
        // Leases are indexed in the order of their tokens.
        running.sort_unstable();
        running.iter().try_for_each(|&(_, slot)| self.index_loaded(slot))?;
        self.refresh_wait_lists();
        let jobs = &self.db.jobs;
        self.finished
            .make_contiguous()
            .sort_by_cached_key(|&(slot, seq)| (jobs[slot].progress().finished_ms, seq));
        // Renewals are not logged, so a lease starts afresh. Logging that it did keeps a run of
        // restarts from extending a dead worker's lease for ever.
        for (_, slot) in running {
            if self.db.jobs[slot].live_run().is_some_and(|run| run.graced_ms.is_none()) {
                self.commit(Event::Graced(slot));
            }
        }
        let sweeping = self.db.sets.iter().filter(|(_, set)| set.sweep.is_some());
        self.pending_work.sweeps =
            sweeping.map(|(id, _)| (self.db.sets.name(id).clone(), 0)).collect();
        self.load_schedules();
        Ok(())
    }
}

/// One line of text for each event of a batch. Payloads are left out.
pub(crate) fn describe_events(mut events: &[u8]) -> Result<Vec<String>, Corrupt> {
    let mut lines = Vec::new();
    while !events.is_empty() {
        lines.push(format!("{:?}", codec::decode_next::<Event>(&mut events)?));
    }
    Ok(lines)
}
