//! An operator's view of the workers, and quarantine.

use std::time::Duration;

use headrace_wire::{Refusal, ResourceUse, WorkerInfo, WorkerSpec, check_name};

use super::REPLY_BYTES;
use crate::core::scheduler::{MAX_WORKERS, WorkerId};
use crate::core::state::Event;
use crate::core::{Txn, View, full};

impl Txn<'_> {
    pub(in crate::core) fn quarantine(
        &mut self,
        worker: String,
        quarantined: bool,
    ) -> Result<(), Refusal> {
        check_name("worker name", &worker)?;
        let (state, scheduler, env) = self.split();
        if state.quarantined.find(&worker).is_some() == quarantined {
            return Ok(());
        }
        if quarantined && state.quarantined.len() as u64 >= MAX_WORKERS {
            return Err(full(format!(
                "the engine has its limit of {MAX_WORKERS} quarantined workers"
            )));
        }
        if let Some(known) = scheduler.matcher.workers.find(&worker) {
            scheduler.matcher.start_unmatched_grace(state, env, known);
            scheduler.matcher.workers_to_serve.insert(known);
        }
        self.commit(Event::Quarantined { worker, quarantined });
        Ok(())
    }
}

impl View<'_> {
    /// The registry, and quarantined workers that have left it.
    pub(in crate::core) fn list_workers(self) -> Vec<WorkerInfo> {
        let quarantined = &self.state.quarantined;
        let names = quarantined.iter().map(|(id, ())| &**quarantined.name(id));
        let absent =
            names.filter(|name| self.scheduler.matcher.workers.find(name).is_none()).map(|name| {
                WorkerInfo::default().spec(WorkerSpec::default().name(name)).quarantined(true)
            });
        let mut bytes = 0;
        let present =
            self.scheduler.matcher.workers.iter().map(|(id, _)| self.worker_info(id, &mut bytes));
        let mut all: Vec<_> = present.chain(absent).collect();
        all.sort_by(|a, b| a.spec.name.cmp(&b.spec.name));
        all
    }

    /// `bytes` counts the descriptions so far, which are left out once they would crowd the reply.
    fn worker_info(self, id: WorkerId, bytes: &mut u64) -> WorkerInfo {
        let worker = &self.scheduler.matcher.workers[id];
        let profile = worker.profile.map(|profile| &self.scheduler.matcher.profiles.table[profile]);
        *bytes += profile.map_or(0, |profile| profile.encoded_bytes);
        let profile = profile.filter(|_| *bytes <= REPLY_BYTES);
        let spec = profile.map(|profile| (*profile.spec).clone()).unwrap_or_default();
        let resources = profile.into_iter().flat_map(|profile| profile.capacity.iter()).map(
            |(resource, total)| {
                ResourceUse::default()
                    .name(resource.to_string())
                    .total(total)
                    .free(worker.free(resource, total))
            },
        );
        let silent_ms =
            if worker.has_open_request() { 0 } else { self.env.clock.timer_ms - worker.heard_ms };
        WorkerInfo::default()
            .spec(spec.name(&**self.scheduler.matcher.workers.name(id)))
            .running(worker.running)
            .waiting_claims(worker.waiters.len() as u64)
            .resources(resources.collect::<Vec<_>>())
            .silent_for(Duration::from_millis(silent_ms))
            .quarantined(self.scheduler.matcher.is_quarantined(self.state, id))
    }
}
