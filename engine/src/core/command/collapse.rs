//! Newer jobs replacing older ones under a lock, and jobs that hold a lock as one unit.

use std::collections::BTreeSet;

use headrace_wire::view::Rule;
use headrace_wire::{Collapse, State};

use super::dependencies::dependencies;
use crate::core::Txn;
use crate::core::scheduler::{Lock, unit};
use crate::core::state::{Event, Slot};

/// Indirect dependencies searched for those that a collapsing job must spare.
const ANCESTORS_SEARCHED: usize = 256;

impl Txn<'_> {
    pub(super) fn collapse_on_enqueue(&mut self, slot: Slot) {
        let job = self.state().job(slot);
        if job.collapse() == Collapse::OnEnqueue && !job.state.is_final() {
            let victims = self.replaceable_on_enqueue(slot).unwrap_or_default();
            let reason = format!("replaced by {}", job.id());
            self.collapse_units(victims, &reason);
        } else if job.is_triggered() {
            self.collapse_on_trigger(slot);
        }
    }

    /// The older jobs of its lock, but for those that it would then wait for in vain.
    fn replaceable_on_enqueue(&self, slot: Slot) -> Option<Vec<Slot>> {
        let jobs = &self.state().jobs;
        let older = self.lock_of(slot)?.unstarted.fronts(..(jobs.job(slot).seq, 0));
        let mut rivals = older.filter(|&other| self.are_rivals(slot, other)).peekable();
        rivals.peek()?;
        let needed = self.unfinished_ancestors(slot)?;
        let of_lock = needed
            .iter()
            .filter(|&&it| jobs.job(it).text(Rule::Lock) == jobs.job(slot).text(Rule::Lock));
        let units: BTreeSet<_> = of_lock.map(|&it| unit(jobs.job(it))).collect();
        let is_needed = |rival: &Slot| match unit(jobs.job(*rival)) {
            "" => needed.contains(rival),
            unit => units.contains(unit),
        };
        Some(rivals.filter(|rival| !is_needed(rival)).collect())
    }

    /// `None` if there are too many to tell.
    fn unfinished_ancestors(&self, slot: Slot) -> Option<BTreeSet<Slot>> {
        let mut budget = dependencies(self.state().job(slot)).count() + ANCESTORS_SEARCHED;
        let (mut found, mut next) = (BTreeSet::new(), vec![slot]);
        while let Some(child) = next.pop() {
            for (id, _) in dependencies(self.state().job(child)) {
                budget = budget.checked_sub(1)?;
                let parent =
                    self.view().find(id).filter(|&it| !self.state().job(it).state.is_final());
                next.extend(parent.filter(|&parent| found.insert(parent)));
            }
        }
        Some(found)
    }

    /// Runs when a job's dependencies are met. A rerun is no newer trigger, so it replaces nothing.
    pub(super) fn collapse_on_trigger(&mut self, slot: Slot) {
        let jobs = &self.state().jobs;
        let (job, progress) = (jobs.job(slot), jobs.job(slot).progress());
        let takes_part = job.collapse() == Collapse::WhenTriggered
            && !(job.state.is_final() || progress.started || progress.rerun);
        let Some(lock) = self.lock_of(slot).filter(|_| takes_part) else { return };
        let overtaker = lock.triggered.fronts((job.seq + 1, 0)..).find(|&newer| {
            self.are_rivals(slot, newer)
                && jobs.job(newer).collapse() != Collapse::Never
                && !jobs.job(newer).progress().rerun
        });
        let (victims, reason) = match overtaker {
            Some(newer) => (vec![slot], format!("replaced by {}", jobs.job(newer).id())),
            None if progress.overtaken => (
                vec![slot],
                format!("a newer job has already run under lock {}", job.text(Rule::Lock)),
            ),
            None => {
                let older = lock.triggered.fronts(..(job.seq, 0));
                let rivals = older.filter(|&older| self.are_rivals(slot, older));
                (rivals.collect(), format!("replaced by {}", job.id()))
            }
        };
        self.collapse_units(victims, &reason);
    }

    /// Before a job's first lease: makes the rest of its unit hold the lock with it, and notes
    /// which older jobs it overtakes.
    pub(super) fn start_under_lock(&mut self, slot: Slot) {
        let job = self.state().job(slot);
        let Some(lock) = self.lock_of(slot).filter(|_| !job.progress().started) else { return };
        let until = if job.progress().rerun { 0 } else { job.seq };
        let older = lock.overtakable.range(..(until, 0)).map(|&(_, older)| older);
        let overtaken = older.filter(|&older| self.are_rivals(slot, older)).map(Event::Overtaken);
        let started = lock.unstarted.members(unit(job)).map(Event::UnitStarted);
        for event in started.chain(overtaken).collect::<Vec<_>>() {
            self.commit(event);
        }
    }

    /// Lets a job that arrives in a unit which holds its lock hold it too.
    pub(super) fn join_started_unit(&mut self, slot: Slot) {
        let job = self.state().job(slot);
        let holder = self.lock_of(slot).and_then(|lock| lock.holders.first());
        if !job.state.is_final() && holder.is_some_and(|&holder| !self.are_rivals(slot, holder)) {
            self.commit(Event::UnitStarted(slot));
        }
    }

    /// Collapses unstarted jobs of one lock, each with the rest of its unit.
    fn collapse_units(&mut self, victims: Vec<Slot>, reason: &str) {
        for victim in victims {
            let Some(lock) = self.lock_of(victim) else { return };
            let members: Vec<_> = lock.unstarted.members(unit(self.state().job(victim))).collect();
            for slot in [victim].into_iter().chain(members) {
                self.end(slot, State::Collapsed, reason.into());
            }
        }
    }

    fn lock_of(&self, slot: Slot) -> Option<&Lock> {
        self.scheduler.locks.get(self.state().job(slot).text(Rule::Lock))
    }

    /// Whether two jobs of one lock are not of one unit.
    fn are_rivals(&self, slot: Slot, other: Slot) -> bool {
        let own = unit(self.state().job(slot));
        own.is_empty() || unit(self.state().job(other)) != own
    }
}
