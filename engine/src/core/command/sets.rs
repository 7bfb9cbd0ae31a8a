//! Job sets: progress, sealing, and changes to all of a set's jobs.

use headrace_wire::{Refusal, SetInfo, State, check_name};

use crate::core::db::{Event, Slot, Sweep};
use crate::core::{Core, not_retained};

impl Core {
    pub(in crate::core) fn set_named(&self, name: &str) -> Result<u32, Refusal> {
        check_name("set", name)?;
        self.db.sets.find(name).ok_or_else(|| not_retained("set", name))
    }

    pub(in crate::core) fn set_info(&self, id: u32) -> SetInfo {
        let set = &self.db.sets[id];
        let finals = &set.counts.finals;
        SetInfo::default()
            .name(&**self.db.sets.name(id))
            .queued(set.counts.queued())
            .running(set.counts.running)
            .completed(finals.completed)
            .failed(finals.failed)
            .cancelled(finals.cancelled)
            .collapsed(finals.collapsed)
            .expired(finals.expired)
            .sealed(set.sealed)
    }

    /// The set's retained jobs from sequence number `from` on, as `(seq, slot)`.
    pub(super) fn members(&self, set: u32, from: u64) -> impl Iterator<Item = (u64, Slot)> {
        let range = (set, from, 0)..=(set, u64::MAX, Slot::MAX);
        self.set_members.range(range).map(|&(_, seq, slot)| (seq, slot))
    }

    pub(in crate::core) fn seal_set(&mut self, name: &str) -> Result<SetInfo, Refusal> {
        let id = self.set_named(name)?;
        if !self.db.sets[id].sealed {
            self.commit(Event::Sealed { set: name.into() });
        }
        Ok(self.set_info(id))
    }

    pub(in crate::core) fn cancel_set(&mut self, name: &str) -> Result<SetInfo, Refusal> {
        self.seal_set(name)?;
        self.start_sweep(name, Sweep::Cancel)
    }

    pub(super) fn prioritize_set(&mut self, name: &str, priority: i32) -> Result<SetInfo, Refusal> {
        self.start_sweep(name, Sweep::Prioritize(priority))
    }

    pub(super) fn cancel_with_set(&mut self, slot: Slot) {
        self.end(slot, State::Cancelled, "cancelled with its set".into());
    }

    /// The sweep is logged as it starts, so a restart finishes it.
    fn start_sweep(&mut self, name: &str, sweep: Sweep) -> Result<SetInfo, Refusal> {
        let id = self.set_named(name)?;
        let set = &self.db.sets[id];
        if set.counts.unfinished() > 0 && set.sweep != Some(Sweep::Cancel) {
            self.commit(Event::Sweeping { set: name.into(), sweep: Some(sweep) });
            self.pending_work.sweeps.insert(name.into(), 0);
            self.sweep_sets();
        }
        Ok(self.set_info(id))
    }

    /// Carries on the sweeps under way, as far as the turn allows.
    pub(in crate::core) fn sweep_sets(&mut self) {
        while let Some((name, mut from)) = self.pending_work.sweeps.pop_first() {
            let Some(id) = self.db.sets.find(&name) else { continue };
            while let Some(sweep) = self.db.sets[id].sweep {
                let Some((seq, slot)) = self.members(id, from).next() else {
                    self.commit(Event::Sweeping { set: name.to_string(), sweep: None });
                    break;
                };
                if !self.pending_work.spend() {
                    self.pending_work.sweeps.insert(name, from);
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
