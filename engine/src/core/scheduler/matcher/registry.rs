//! The registry of workers: who is alive, what each offers, and what it holds.

use headrace_wire::{Refusal, WorkerSpec, check_name};

use super::{Claimant, Matcher, ProfileId, ShapeId, UNUSED_MS, Unused, WorkerId};
use crate::core::collections::Owner;
use crate::core::sessions::WaiterId;
use crate::core::state::{Slot, State};
use crate::core::{Env, full};

/// Bounds the workers, their distinct profiles, and the quarantined names.
pub(crate) const MAX_WORKERS: u64 = 400_000;

impl Matcher {
    /// Finds or registers a worker, and counts that as a heartbeat. `spec` has no name.
    pub(crate) fn identify(
        &mut self,
        state: &State,
        env: &Env,
        owner: Owner,
        name: &str,
        spec: WorkerSpec,
    ) -> Result<Claimant, Refusal> {
        let known = self.workers.find(name).map(|worker| &self.workers[worker]);
        let (last_profile, is_new) =
            known.map_or((None, true), |it| (it.profile, it.owner.is_none()));
        if is_new {
            check_name("worker name", name)?;
            if !self.worker_shares.allows(owner, 1, MAX_WORKERS) {
                return Err(full(self.worker_shares.explain(owner, MAX_WORKERS, "workers")));
            }
        }
        let same = last_profile.filter(|&profile| *self.profiles.table[profile].spec == spec);
        let profile = match same.or_else(|| self.profiles.ids.get(&spec).copied()) {
            Some(profile) => profile,
            None => {
                let profile = self.profiles.add(spec, owner, &env.policy)?;
                self.match_profile(profile, state, &env.policy);
                profile
            }
        };
        let worker = self.workers.intern(name);
        self.workers[worker].heard_ms = env.clock.timer_ms;
        if is_new {
            self.workers[worker].owner = Some(owner);
            self.worker_shares.take(owner, 1);
            self.watch_for_silence(env, worker);
        }
        if last_profile != Some(profile) {
            self.set_profile(state, env, worker, Some(profile));
        }
        Ok(Claimant { worker, profile })
    }

    fn set_profile(&mut self, state: &State, env: &Env, worker: WorkerId, new: Option<ProfileId>) {
        if let Some(new) = new {
            self.profiles.table[new].users += 1;
        }
        self.start_unmatched_grace(state, env, worker);
        self.descriptions += 1;
        self.workers[worker].description = self.descriptions;
        if let Some(old) = std::mem::replace(&mut self.workers[worker].profile, new) {
            self.release_profile(env, old);
        }
    }

    fn release_profile(&mut self, env: &Env, id: ProfileId) {
        self.profiles.table[id].users -= 1;
        if self.profiles.table[id].users == 0 && !self.unused.contains(Unused::Profile(id)) {
            self.unused.set(Unused::Profile(id), env.clock.timer_ms + UNUSED_MS);
        }
    }

    /// Before a worker stops fitting jobs: the grace of those that only it could take starts now.
    pub(crate) fn start_unmatched_grace(&mut self, state: &State, env: &Env, worker: WorkerId) {
        let Some(claimant) = self.live_worker(state, worker) else { return };
        self.profiles.table[claimant.profile].left_ms = env.clock.timer_ms;
        for class in self.pinned_classes(claimant).collect::<Vec<_>>() {
            for &shape in &self.classes.table[class].shapes {
                self.shapes.table[shape].matched_ms = env.clock.timer_ms;
            }
        }
    }

    pub(super) fn watch_for_silence(&mut self, env: &Env, id: WorkerId) {
        let (worker, timeout_ms) = (&self.workers[id], env.policy.tuning().worker_timeout_ms);
        let heard_ms = if worker.has_open_request() { env.clock.timer_ms } else { worker.heard_ms };
        self.unused.set(Unused::Worker(id), heard_ms + timeout_ms + 1);
    }

    pub(super) fn drop_if_silent(&mut self, state: &State, env: &Env, id: WorkerId) {
        let (worker, timeout_ms) = (&self.workers[id], env.policy.tuning().worker_timeout_ms);
        if worker.has_open_request() || env.clock.timer_ms - worker.heard_ms <= timeout_ms {
            return self.watch_for_silence(env, id);
        }
        self.set_profile(state, env, id, None);
        if let Some(owner) = self.workers[id].owner.take() {
            self.worker_shares.give_back(owner, 1);
        }
        if self.workers[id].running == 0 {
            self.workers.remove(id);
        }
    }

    /// Counts a running job against its worker.
    #[inline]
    pub(crate) fn hold(&mut self, name: &str, slot: Slot) -> WorkerId {
        let (id, shape) = (self.workers.intern(name), self.shape_of(slot));
        self.workers[id].hold(&self.shapes.table[shape].demand);
        id
    }

    #[inline]
    pub(crate) fn release(&mut self, env: &Env, id: WorkerId, slot: Slot) {
        let demand = &self.shapes.table[self.shape_of(slot)].demand;
        let worker = &mut self.workers[id];
        worker.release(demand);
        if !demand.0.is_empty() && !worker.waiters.is_empty() {
            self.workers_to_serve.insert(id);
        }
        if worker.running == 0 && worker.owner.is_none() {
            self.watch_for_silence(env, id);
        }
    }

    pub(crate) fn add_waiter(&mut self, waiter: WaiterId, claimant: Claimant) {
        self.workers[claimant.worker].waiters.insert(waiter);
        let profile = &mut self.profiles.table[claimant.profile];
        profile.waiters.insert(waiter);
        profile.users += 1;
        if !std::mem::replace(&mut profile.is_listed, true) {
            for &class in &profile.common_classes {
                self.classes.table[class].waiting.insert(claimant.profile);
            }
        }
    }

    pub(crate) fn add_offer_stream(&mut self, waiter: WaiterId, claimant: Claimant) {
        self.workers[claimant.worker].offer_streams.insert(waiter);
        self.profiles.table[claimant.profile].users += 1;
    }

    /// Removes a waiting claim or a stream of offers.
    pub(crate) fn remove_waiter(&mut self, env: &Env, waiter: WaiterId, claimant: Claimant) {
        let worker = &mut self.workers[claimant.worker];
        worker.waiters.remove(&waiter);
        worker.offer_streams.remove(&waiter);
        worker.heard_ms = env.clock.timer_ms;
        self.profiles.table[claimant.profile].waiters.remove(&waiter);
        self.release_profile(env, claimant.profile);
    }

    #[inline]
    pub(crate) fn is_quarantined(&self, state: &State, worker: WorkerId) -> bool {
        state.quarantined.len() > 0 && state.quarantined.find(self.workers.name(worker)).is_some()
    }

    /// The worker, if it is alive and may be handed jobs.
    pub(super) fn live_worker(&self, state: &State, worker: WorkerId) -> Option<Claimant> {
        let profile = self.workers[worker].profile?;
        (!self.is_quarantined(state, worker)).then_some(Claimant { worker, profile })
    }

    pub(crate) fn live_workers(&self, state: &State) -> impl Iterator<Item = Claimant> {
        self.workers.iter().filter_map(|(id, _)| self.live_worker(state, id))
    }

    pub(crate) fn fitting_workers(
        &self,
        state: &State,
        shape: ShapeId,
    ) -> impl Iterator<Item = Claimant> {
        let class = &self.classes.table[self.shapes.table[shape].class];
        let is_common = class.profiles.iter().any(|&id| self.profiles.table[id].is_common(class));
        let pinned =
            class.key.pin.as_ref().filter(|_| !is_common).and_then(|name| self.workers.find(name));
        let any = is_common.then(|| self.live_workers(state)).into_iter().flatten();
        let workers = any.chain(pinned.and_then(|worker| self.live_worker(state, worker)));
        workers.filter(move |&claimant| self.fits(claimant, shape))
    }

    /// When a live worker last fitted the shape: now, if one does.
    pub(crate) fn last_matched_ms(&mut self, state: &State, env: &Env, id: ShapeId) -> u64 {
        let now_ms = env.clock.timer_ms;
        if self.shapes.table[id].searched_ms.replace(now_ms) != Some(now_ms) {
            let class = &self.classes.table[self.shapes.table[id].class];
            let profiles = class.profiles.iter().map(|&profile| &self.profiles.table[profile]);
            let left_ms = profiles.filter(|it| it.is_common(class)).map(|it| it.left_ms);
            let found_ms = match self.fitting_workers(state, id).next() {
                Some(_) => now_ms,
                None => left_ms.max().unwrap_or(0),
            };
            let matched_ms = &mut self.shapes.table[id].matched_ms;
            *matched_ms = found_ms.max(*matched_ms);
        }
        self.shapes.table[id].matched_ms
    }
}
