//! The registry of workers: who is alive, what each offers, and who is quarantined.

use std::time::Duration;

use headrace_wire::{Refusal, ResourceUse, WorkerInfo, WorkerSpec, check_name};

use super::REPLY_BYTES;
use crate::core::db::Event;
use crate::core::index::{Claimant, ProfileId, ShapeId, WorkerId};
use crate::core::{Call, Core, full};

/// Bounds the workers, their distinct profiles, and the quarantined names.
const MAX_WORKERS: usize = 100_000;

fn check_count(count: usize, what: &str) -> Result<(), Refusal> {
    if count < MAX_WORKERS {
        Ok(())
    } else {
        Err(full(format!("the engine has its limit of {MAX_WORKERS} {what}")))
    }
}

impl Core {
    /// Finds or registers the worker that a request describes, and counts that as a heartbeat.
    pub(in crate::core) fn identify(
        &mut self,
        call: Call,
        spec: &mut WorkerSpec,
    ) -> Result<Claimant, Refusal> {
        let given = std::mem::take(&mut spec.name);
        let name =
            if given.is_empty() { self.clients.default_worker(call.reply_to) } else { &given };
        let known = self.workers.find(name);
        let last_profile = known.and_then(|worker| self.workers[worker].profile);
        let profile = match last_profile {
            Some(profile) if *self.profiles.table[profile].spec == *spec => profile,
            _ => {
                check_name("worker name", name)?;
                check_count(self.workers.len() - usize::from(known.is_some()), "workers")?;
                check_count(self.profiles.table.len(), "kinds of worker")?;
                self.profiles.intern(
                    std::mem::take(spec),
                    &self.shapes,
                    &self.db.queues,
                    &self.policy,
                )?
            }
        };
        let worker = known.unwrap_or_else(|| self.workers.intern(name));
        if last_profile != Some(profile) {
            self.set_profile(worker, Some(profile));
        }
        self.workers[worker].heard_ms = self.clock.mono_ms;
        Ok(Claimant { worker, profile })
    }

    fn set_profile(&mut self, worker: WorkerId, new: Option<ProfileId>) {
        if let Some(new) = new {
            self.profiles.table[new].users += 1;
        }
        self.descriptions += 1;
        self.workers[worker].description = self.descriptions;
        let Some(old) = std::mem::replace(&mut self.workers[worker].profile, new) else { return };
        self.profiles.table[old].users -= 1;
        self.start_unmatched_grace(Claimant { worker, profile: old });
    }

    /// Before a worker stops fitting jobs: the grace of those that only it could take starts now.
    fn start_unmatched_grace(&mut self, claimant: Claimant) {
        if !self.is_quarantined(claimant.worker) {
            for shape in self.fitting_shapes(claimant).collect::<Vec<_>>() {
                self.shapes.table[shape].matched_ms = self.clock.mono_ms;
            }
        }
    }

    pub(in crate::core) fn drop_silent_workers(&mut self) {
        let timeout_ms = self.policy.tuning().worker_timeout_ms;
        let due = self.workers.iter().filter_map(|(id, worker)| {
            let silent =
                !worker.has_open_request() && self.clock.mono_ms - worker.heard_ms > timeout_ms;
            (silent || worker.recent_offers > 0).then_some((id, silent))
        });
        for (id, silent) in due.collect::<Vec<_>>() {
            self.workers[id].recent_offers = 0;
            if silent {
                self.set_profile(id, None);
                if self.workers[id].running == 0 {
                    self.workers.remove(id);
                }
            }
        }
    }

    pub(super) fn is_quarantined(&self, worker: WorkerId) -> bool {
        self.db.quarantined.find(self.workers.name(worker)).is_some()
    }

    /// The worker, if it is alive and may be handed jobs.
    pub(super) fn live_worker(&self, worker: WorkerId) -> Option<Claimant> {
        let profile = self.workers[worker].profile?;
        (!self.is_quarantined(worker)).then_some(Claimant { worker, profile })
    }

    pub(in crate::core) fn live_workers(&self) -> impl Iterator<Item = Claimant> {
        self.workers.iter().filter_map(|(id, _)| self.live_worker(id))
    }

    pub(in crate::core) fn fitting_workers(
        &self,
        shape: ShapeId,
    ) -> impl Iterator<Item = Claimant> {
        self.live_workers().filter(move |&claimant| self.fits(claimant, shape))
    }

    /// When a live worker last fitted the shape: now, if one does.
    pub(super) fn last_matched_ms(&mut self, shape: ShapeId) -> u64 {
        let now_ms = self.clock.mono_ms;
        let searched = self.shapes.table[shape].searched_ms.replace(now_ms) == Some(now_ms);
        if !searched && self.fitting_workers(shape).next().is_some() {
            self.shapes.table[shape].matched_ms = now_ms;
        }
        self.shapes.table[shape].matched_ms
    }

    pub(in crate::core) fn quarantine(
        &mut self,
        worker: String,
        quarantined: bool,
    ) -> Result<(), Refusal> {
        check_name("worker name", &worker)?;
        if self.db.quarantined.find(&worker).is_some() != quarantined {
            if quarantined {
                check_count(self.db.quarantined.len(), "quarantined workers")?;
            }
            let known = self.workers.find(&worker);
            if let Some(claimant) = known.and_then(|known| self.live_worker(known)) {
                self.start_unmatched_grace(claimant);
            }
            self.pending_work.workers.extend(known);
            self.commit(Event::Quarantined { worker, quarantined });
        }
        Ok(())
    }

    /// The registry, and quarantined workers that have left it.
    pub(in crate::core) fn list_workers(&self) -> Vec<WorkerInfo> {
        let quarantined = &self.db.quarantined;
        let names = quarantined.iter().map(|(id, ())| &**quarantined.name(id));
        let absent = names.filter(|name| self.workers.find(name).is_none()).map(|name| {
            WorkerInfo::default().spec(WorkerSpec::default().name(name)).quarantined(true)
        });
        let mut bytes = 0;
        let present = self.workers.iter().map(|(id, _)| self.worker_info(id, &mut bytes));
        let mut all: Vec<_> = present.chain(absent).collect();
        all.sort_by(|a, b| a.spec.name.cmp(&b.spec.name));
        all
    }

    /// `bytes` counts the descriptions so far, which are left out once they would crowd the reply.
    fn worker_info(&self, id: WorkerId, bytes: &mut u64) -> WorkerInfo {
        let worker = &self.workers[id];
        let profile = worker.profile.map(|profile| &self.profiles.table[profile]);
        *bytes += profile.map_or(0, |profile| profile.encoded_bytes);
        let profile = profile.filter(|_| *bytes <= REPLY_BYTES);
        let spec = profile.map(|profile| (*profile.spec).clone()).unwrap_or_default();
        let resources =
            profile.into_iter().flat_map(|profile| &profile.capacity).map(|(resource, &total)| {
                ResourceUse::default()
                    .name(resource.to_string())
                    .total(total)
                    .free(worker.free(resource, total))
            });
        let silent_ms =
            if worker.has_open_request() { 0 } else { self.clock.mono_ms - worker.heard_ms };
        WorkerInfo::default()
            .spec(spec.name(&**self.workers.name(id)))
            .running(worker.running)
            .waiting_claims(worker.waiters.len() as u64)
            .resources(resources.collect::<Vec<_>>())
            .silent_for(Duration::from_millis(silent_ms))
            .quarantined(self.is_quarantined(id))
    }
}
