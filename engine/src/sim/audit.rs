//! The model's checks on a listing of every job at one instant.

use std::collections::{BTreeMap, BTreeSet};

use headrace_wire::{JobInfo, QueueStats, State};

use super::model::{Model, Moment, known_at};

type Listing<'a> = BTreeMap<&'a str, &'a JobInfo>;

fn count_of(stats: &QueueStats, state: State) -> u64 {
    let QueueStats { waiting, pending, running, completed, failed, cancelled, .. } = *stats;
    let counts =
        [waiting, pending, running, completed, failed, cancelled, stats.collapsed, stats.expired];
    counts[State::ALL.iter().position(|other| *other == state).unwrap()]
}

impl Model {
    /// Checks `jobs`, and `stats` if they are of the same instant. Says whether all work is over.
    pub(super) fn audit(
        &mut self,
        sent: Moment,
        jobs: &[JobInfo],
        stats: Option<&[QueueStats]>,
    ) -> bool {
        self.tick();
        let listing: Listing<'_> = jobs.iter().map(|job| (&*job.spec.id, job)).collect();
        assert_eq!(listing.len(), jobs.len(), "two jobs have one id");
        jobs.iter().for_each(|job| self.saw_job(job, sent));
        let absent = self.jobs.keys().filter(|id| !listing.contains_key(id.as_str()));
        for id in absent.cloned().collect::<Vec<_>>() {
            self.saw_absent(&id, sent);
            let job = &self.jobs[&id];
            let in_part = job.batch.iter().any(|other| listing.contains_key(other.as_str()));
            let excused = self.purges || !job.spec.unique.is_empty();
            assert!(!in_part || excused, "the batch {:?} was enqueued in part", job.batch);
        }
        self.check_exclusion(jobs);
        self.check_dependencies(&listing);
        self.check_stranded(jobs, sent);
        if let Some(stats) = stats {
            self.check_counts(jobs, stats, sent);
        }
        jobs.iter().all(|job| job.state.is_final() || self.waits_for_good(job, &listing))
    }

    fn check_exclusion(&self, jobs: &[JobInfo]) {
        let (mut held, mut uniques) = (BTreeSet::new(), BTreeSet::new());
        for JobInfo { spec, state, .. } in jobs.iter().filter(|job| !job.state.is_final()) {
            let locks = *state == State::Running && !spec.lock.is_empty();
            assert!(!locks || held.insert(&spec.lock), "two jobs hold the lock {}", spec.lock);
            assert!(spec.unique.is_empty() || uniques.insert(&spec.unique), "{spec:?} has a twin");
        }
        for job in jobs.iter().filter(|job| job.state == State::Pending) {
            let mut needs = job.spec.blocked_by.iter().chain([&job.spec.lock]);
            assert!(!needs.any(|lock| held.contains(lock)), "pending behind a held lock: {job:?}");
        }
    }

    /// The state of each dependency of `job` that is known not to be met.
    fn unmet(&self, job: &JobInfo, listing: &Listing<'_>) -> Vec<State> {
        let spec = &self.jobs[&job.spec.id].spec;
        let state = |id: &String| {
            let listed = listing.get(id.as_str()).map(|parent| parent.state);
            listed.or(self.jobs[id].end.map(|(state, _)| state))
        };
        let failed = spec.after.iter().filter_map(state).filter(|it| *it != State::Completed);
        failed
            .chain(spec.after_resolved.iter().filter_map(state).filter(|it| !it.is_final()))
            .collect()
    }

    fn check_dependencies(&self, listing: &Listing<'_>) {
        for job in
            listing.values().filter(|job| job.state == State::Pending || !job.history.is_empty())
        {
            assert_eq!(self.unmet(job, listing), [], "{job:?} did not wait for a dependency");
        }
    }

    /// Whether the job waits for a dependency that will never be met, given that no other runs.
    fn waits_for_good(&self, job: &JobInfo, listing: &Listing<'_>) -> bool {
        let (spec, unmet) = (&self.jobs[&job.spec.id].spec, self.unmet(job, listing));
        let gone_unseen = |id: &String| self.jobs[id].end.is_none() && !listing.contains_key(&**id);
        let should_end = spec.cancel_with_dependency && unmet.iter().any(|state| state.is_final());
        job.state == State::Waiting
            && !should_end
            && (!unmet.is_empty() || spec.after.iter().any(gone_unseen))
    }

    /// A worker whose claims were all answered knows of every lease that it holds.
    fn check_stranded(&self, jobs: &[JobInfo], sent: Moment) {
        for job in jobs.iter().filter(|job| job.state == State::Running) {
            let attempt = job.history.last().unwrap();
            let (open, last_tick) = self.claims[&attempt.worker];
            let excused = open > 0 || last_tick > sent.tick;
            assert!(excused || self.leases.is_known(attempt.lease), "a stranded lease: {job:?}");
        }
    }

    fn check_counts(&self, jobs: &[JobInfo], stats: &[QueueStats], sent: Moment) {
        for queue in super::workload::QUEUES {
            let counts = stats.iter().find(|it| it.queue == queue).cloned().unwrap_or_default();
            let known = || self.jobs.values().filter(|job| job.spec.queue == queue);
            for &state in State::ALL {
                let listed =
                    jobs.iter().filter(|job| job.spec.queue == queue && job.state == state);
                let ended = |end: (State, u64)| end.0 == state && end.1 < sent.tick;
                let ended = known().filter(|job| job.end.is_some_and(ended)).count();
                let (listed, count) = (listed.count(), count_of(&counts, state) as usize);
                let true_count = match self.purges && state.is_final() {
                    true => count >= listed.max(ended),
                    false => count == listed,
                };
                assert!(true_count, "{listed} {state} jobs are listed, {ended} known: {counts:?}");
            }
            let total: u64 = State::ALL.iter().map(|state| count_of(&counts, *state)).sum();
            let least = known().filter(|job| known_at(job.made, sent)).count();
            let most = known().filter(|job| !job.denied).count();
            assert!((least..=most).contains(&(total as usize)), "{least} to {most}: {counts:?}");
        }
    }
}
