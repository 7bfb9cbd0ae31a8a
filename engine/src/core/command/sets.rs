//! Job sets: progress, sealing, and changes to all of a set's jobs.

use headrace_wire::{Refusal, SetInfo, State as JobState, check_name};

use crate::core::Txn;
use crate::core::state::{Event, Slot, State, Sweep};
use crate::core::txn::not_retained;

pub(in crate::core) fn set_named(state: &State, name: &str) -> Result<u32, Refusal> {
    check_name("set", name)?;
    state.sets.find(name).ok_or_else(|| not_retained("set", name))
}

pub(in crate::core) fn set_info(state: &State, id: u32) -> SetInfo {
    let set = &state.sets[id];
    let finals = &set.counts.finals;
    SetInfo::default()
        .name(&**state.sets.name(id))
        .queued(set.counts.queued())
        .running(set.counts.running)
        .completed(finals.completed)
        .failed(finals.failed)
        .cancelled(finals.cancelled)
        .collapsed(finals.collapsed)
        .expired(finals.expired)
        .sealed(set.sealed)
}

impl Txn<'_> {
    pub(in crate::core) fn seal_set(&mut self, name: &str) -> Result<SetInfo, Refusal> {
        let id = set_named(self.state(), name)?;
        if !self.state().sets[id].sealed {
            self.commit(Event::Sealed { set: name.into() });
        }
        Ok(set_info(self.state(), id))
    }

    pub(in crate::core) fn cancel_set(&mut self, name: &str) -> Result<SetInfo, Refusal> {
        self.seal_set(name)?;
        self.start_sweep(name, Sweep::Cancel)
    }

    pub(super) fn prioritize_set(&mut self, name: &str, priority: i32) -> Result<SetInfo, Refusal> {
        self.start_sweep(name, Sweep::Prioritize(priority))
    }

    pub(super) fn cancel_with_set(&mut self, slot: Slot) {
        self.end(slot, JobState::Cancelled, "cancelled with its set".into());
    }

    /// The sweep is logged as it starts, so a restart finishes it.
    fn start_sweep(&mut self, name: &str, sweep: Sweep) -> Result<SetInfo, Refusal> {
        let id = set_named(self.state(), name)?;
        let set = &self.state().sets[id];
        if set.counts.unfinished() > 0 && set.sweep != Some(Sweep::Cancel) {
            self.commit(Event::Sweeping { set: name.into(), sweep: Some(sweep) });
            self.scheduler.backlog.sweeps.insert(name.into(), 0);
            self.sweep_sets();
        }
        Ok(set_info(self.state(), id))
    }

    /// Carries on the sweeps under way, as far as the turn allows.
    pub(in crate::core) fn sweep_sets(&mut self) {
        while let Some((name, mut from)) = self.scheduler.backlog.sweeps.pop_first() {
            let Some(id) = self.state().sets.find(&name) else { continue };
            while let Some(sweep) = self.state().sets[id].sweep {
                let Some((seq, slot)) = self.scheduler.members(id, from).next() else {
                    self.commit(Event::Sweeping { set: name.to_string(), sweep: None });
                    break;
                };
                if !self.scheduler.backlog.spend() {
                    self.scheduler.backlog.sweeps.insert(name, from);
                    return;
                }
                match sweep {
                    Sweep::Cancel => self.cancel_with_set(slot),
                    Sweep::Prioritize(priority) => self.prioritize_job(slot, priority),
                }
                from = seq + 1;
            }
        }
    }
}
