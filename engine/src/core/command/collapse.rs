//! Newer jobs replacing older ones under a lock, and jobs that hold a lock as one unit.

use std::collections::BTreeSet;

use headrace_wire::{Collapse, State};

use crate::core::Core;
use crate::core::index::unit;
use crate::core::ledger::{Event, Job, Slot};

fn is_triggered(job: &Job) -> bool {
    job.progress().unmet_dependencies == 0
}

impl Core {
    pub(super) fn collapse_on_enqueue(&mut self, slot: Slot) {
        let job = &self.ledger.jobs[slot];
        if job.rules().collapse == Collapse::OnEnqueue && !job.state.is_final() {
            self.replace_older(slot, |_| true);
        } else if is_triggered(job) {
            self.collapse_on_trigger(slot);
        }
    }

    /// Runs when a job's dependencies are met.
    pub(super) fn collapse_on_trigger(&mut self, slot: Slot) {
        let job = &self.ledger.jobs[slot];
        let rules = job.rules();
        if rules.collapse != Collapse::WhenTriggered
            || job.state.is_final()
            || job.progress().started
        {
            return;
        }
        let overtaker = self.rivals(slot).map(|rival| &self.ledger.jobs[rival]).find(|rival| {
            rival.seq > job.seq && rival.rules().collapse != Collapse::Never && is_triggered(rival)
        });
        let overtaken =
            self.locks.get(&rules.lock).is_some_and(|lock| lock.newest_holder_seq > job.seq);
        let reason = match overtaker {
            Some(newer) => format!("replaced by {}", newer.id()),
            None if overtaken => format!("a newer job has already run under lock {}", rules.lock),
            None => return self.replace_older(slot, is_triggered),
        };
        self.collapse_units(vec![slot], &reason);
    }

    /// Before a job's lease: makes the rest of its unit hold the lock with it.
    pub(super) fn start_unit(&mut self, slot: Slot) {
        let job = &self.ledger.jobs[slot];
        if job.rules().share_lock && !job.progress().started {
            let members =
                self.unstarted(slot).filter(|&other| unit(&self.ledger.jobs[other]) == unit(job));
            for member in members.collect::<Vec<_>>() {
                self.commit(Event::UnitStarted(member));
            }
        }
    }

    fn replace_older(&mut self, slot: Slot, replaceable: fn(&Job) -> bool) {
        let jobs = &self.ledger.jobs;
        let older = self.rivals(slot).take_while(|&rival| jobs[rival].seq < jobs[slot].seq);
        let victims = older.filter(|&rival| replaceable(&jobs[rival])).collect();
        self.collapse_units(victims, &format!("replaced by {}", jobs[slot].id()));
    }

    /// Collapses jobs of one lock, each with the rest of its unit.
    fn collapse_units(&mut self, mut victims: Vec<Slot>, reason: &str) {
        let jobs = &self.ledger.jobs;
        let units: BTreeSet<_> =
            victims.iter().map(|&slot| unit(&jobs[slot])).filter(|unit| !unit.is_empty()).collect();
        if !units.is_empty() {
            let members =
                self.unstarted(victims[0]).filter(|&slot| units.contains(unit(&jobs[slot])));
            victims.extend(members);
        }
        for slot in victims {
            self.end(slot, State::Collapsed, reason.into());
        }
    }

    /// The unstarted jobs of this job's lock, oldest first.
    fn unstarted(&self, slot: Slot) -> impl Iterator<Item = Slot> + use<'_> {
        let lock = self.locks.get(&self.ledger.jobs[slot].rules().lock);
        lock.into_iter().flat_map(|lock| &lock.unstarted).map(|&(_, slot)| slot)
    }

    /// Those of them outside its own unit.
    fn rivals(&self, slot: Slot) -> impl Iterator<Item = Slot> {
        let own = unit(&self.ledger.jobs[slot]);
        self.unstarted(slot)
            .filter(move |&other| own.is_empty() || unit(&self.ledger.jobs[other]) != own)
    }
}
