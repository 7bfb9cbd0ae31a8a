//! Jobs as clients see them, with the reason why one is not running.

use bytes::Bytes;
use headrace_wire::{Attempt, AttemptEnd, JobInfo, JobStatus, State};

use super::dependencies::dependencies;
use super::flow::QueueBlocker;
use crate::core::View;
use crate::core::clock::timestamp;
use crate::core::scheduler::{Blocker, Resource, ShapeId, WORKER_KEY, kept_for};
use crate::core::state::{Job, Run, Slot};

/// Workers asked why a job does not run. More would rarely change the answer.
const WORKERS_ASKED: usize = 1024;

/// Why a job is not running.
struct Hold {
    reason: String,
    key: String,
    until_ms: Option<u64>,
}

impl From<String> for Hold {
    fn from(reason: String) -> Self {
        Self { reason, key: String::new(), until_ms: None }
    }
}

impl Hold {
    fn timed(words: &str, until_ms: u64) -> Self {
        Self { until_ms: Some(until_ms), ..format!("{words} {}", timestamp(until_ms)).into() }
    }

    fn by(self, key: &str) -> Self {
        Self { key: key.into(), ..self }
    }
}

impl View<'_> {
    pub(super) fn status(self, slot: Slot) -> JobStatus {
        let job = self.state.job(slot);
        JobStatus::default().id(job.id()).queue(self.state.queue_of(job)).state(self.state_of(slot))
    }

    pub(in crate::core) fn info(self, slot: Slot) -> JobInfo {
        let job = self.state.job(slot);
        let mut info = self.summary(slot).result(job.progress().result.clone());
        info.spec.payload = Bytes::copy_from_slice(job.payload());
        match info.state {
            State::Running => {
                info.progress =
                    self.scheduler.leases.progress.get(&slot).cloned().unwrap_or_default()
            }
            State::Pending if info.reason.is_empty() => info.reason = self.why_pending(slot),
            _ => {}
        }
        info
    }

    /// All but the payload, the result, and a reason that takes a search of the registry.
    pub(super) fn summary(self, slot: Slot) -> JobInfo {
        let job = self.state.job(slot);
        let (progress, state) = (job.progress(), self.state_of(slot));
        let spec = job
            .decode_rules()
            .id(job.id())
            .queue(self.state.queue_of(job))
            .group(&**self.state.groups.name(job.group))
            .priority(job.priority)
            .attempts(job.attempt_limit());
        let Hold { reason, key, until_ms } = match state {
            State::Waiting => self.why_waiting(slot),
            State::Pending => self.why_queue_holds(job.queue()),
            _ => progress.reason.clone().into(),
        };
        JobInfo::default()
            .spec(spec)
            .state(state)
            .reason(reason)
            .attempt(job.attempt())
            .history(progress.runs.iter().map(attempt).collect::<Vec<_>>())
            .created_ms(job.created_ms)
            .finished_ms(state.is_final().then_some(progress.finished_ms))
            .size(progress.size)
            .unmatched(progress.unmatched)
            .held_by(key)
            .held_until_ms(until_ms)
    }

    fn why_waiting(self, slot: Slot) -> Hold {
        let (job, locks) = (self.state.job(slot), &self.scheduler.locks);
        let (progress, id) = (job.progress(), |slot| self.state.job(slot).id());
        let last_end = progress.runs.last().and_then(|run| Some(run.ending.as_ref()?.end));
        match self.scheduler.wait_lists.blocker(slot, self.state, locks) {
            Some(Blocker::Lock(key)) => {
                let holder = locks.get(key).and_then(|lock| lock.holders.first());
                let holder = holder.copied().map_or("", id);
                Hold::from(format!("waits for lock {key}, held by {holder}")).by(key)
            }
            Some(Blocker::Limit { key, max }) => {
                Hold::from(format!("waits for limit {key}, which allows {max} to run")).by(key)
            }
            Some(Blocker::Rate { key, until_ms }) => {
                Hold::timed(&format!("waits for rate {key} until"), until_ms).by(key)
            }
            Some(Blocker::Fifo { key, first }) => {
                Hold::from(format!("waits in the order of {key}, where {} is first", id(first)))
                    .by(key)
            }
            Some(Blocker::Window(Ok(calendar))) => {
                let opens_ms = calendar.next_change(self.env.clock.wall_ms);
                Hold::timed("waits for its window to open at", opens_ms)
            }
            Some(Blocker::Window(Err(cause))) => {
                format!("its windows cannot be read: {cause}").into()
            }
            None if progress.unmet_dependencies > 0 => self.why_unmet(job).into(),
            None if last_end == Some(AttemptEnd::Released) => {
                Hold::timed("snoozed until", progress.due_ms)
            }
            None if progress.spent_attempts > 0 => Hold::timed("retries at", progress.due_ms),
            None => Hold::timed("delayed until", progress.due_ms),
        }
    }

    fn why_queue_holds(self, queue: u32) -> Hold {
        let name = self.state.queues.name(queue);
        let hold = match self.queue_blocker(queue) {
            _ if self.state.queues[queue].paused => {
                return format!("queue {name} is paused").into();
            }
            None => return String::new().into(),
            Some(QueueBlocker::Limit(max)) => {
                format!("waits for queue {name}, which allows {max} to run").into()
            }
            Some(QueueBlocker::Rate { until_ms }) => {
                Hold::timed(&format!("waits for the rate of queue {name} until"), until_ms)
            }
            Some(QueueBlocker::Level) => {
                format!("the rate of queue {name} needs feature level 2: finish the upgrade").into()
            }
        };
        hold.by(name)
    }

    fn why_unmet(self, job: Job<'_>) -> String {
        let unmet = dependencies(job).filter_map(|(id, need)| {
            let state = self.state_of(self.find(id)?);
            (!need.is_met_by(state)).then_some((id, state))
        });
        // One that has ended will not move without a rerun, so it is the one to name.
        let Some((id, state)) = unmet.min_by_key(|(_, state)| !state.is_final()) else {
            return "waits for a dependency that did not complete and is no longer retained".into();
        };
        let advice = if state.is_final() { " and needs a rerun" } else { "" };
        let others = match job.progress().unmet_dependencies - 1 {
            0 => String::new(),
            more => format!(", and for {more} more"),
        };
        format!("waits for dependency {id}, which is {state}{advice}{others}")
    }

    fn why_pending(self, slot: Slot) -> String {
        let shape = self.scheduler.matcher.shape_of(slot);
        let mut short = None;
        for claimant in
            self.scheduler.matcher.fitting_workers(self.state, shape).take(WORKERS_ASKED)
        {
            short = self.scheduler.matcher.shortfall(claimant, shape);
            if short.is_none() {
                return "waits for a worker to claim it".into();
            }
        }
        match short {
            Some((resource, amount)) => {
                format!("waits for {} to be free", resource.describe(amount))
            }
            None => self.why_unmatched(shape),
        }
    }

    /// What is missing when no live worker fits a shape.
    pub(super) fn why_unmatched(self, shape: ShapeId) -> String {
        let shape = &self.scheduler.matcher.shapes.table[shape];
        let queue = self.state.queues.name(shape.queue);
        let terms = &shape.terms;
        let workers: Vec<_> = self
            .scheduler
            .matcher
            .live_workers(self.state)
            .map(|claimant| {
                (
                    self.scheduler.matcher.workers.name(claimant.worker),
                    &self.scheduler.matcher.profiles.table[claimant.profile],
                )
            })
            .filter(|(_, profile)| profile.spec.kind == shape.kind && !terms.avoid(&profile.spec))
            .take(WORKERS_ASKED)
            .collect();
        let offered = |key: &str, value: &str| {
            workers.iter().any(|&(name, profile)| match key {
                WORKER_KEY if !profile.names_itself => **name == *value,
                _ => terms.accepts(&profile.spec, key, value),
            })
        };
        let properties = &shape.properties;
        let specs = || workers.iter().map(|(_, profile)| &*profile.spec);
        let unmet = terms
            .needs
            .iter()
            .filter(|(key, value)| !specs().any(|spec| spec.properties.contains(key, value)));
        let missing: headrace_wire::Properties =
            properties.iter().filter(|(key, value)| !offered(key, value)).chain(unmet).collect();
        let mut willing = specs()
            .filter(|spec| properties.iter().all(|(key, value)| terms.accepts(spec, key, value)));
        if !missing.is_empty() {
            format!("no worker offers {missing}")
        } else if !workers.is_empty() && !specs().any(|spec| terms.has_memory(spec)) {
            format!("no worker has {}", Resource::Memory.describe(terms.size.memory_bytes))
        } else if let Some(key) = willing.next().and_then(|first| kept_for(first, properties))
            && willing.all(|spec| kept_for(spec, properties).is_some())
        {
            format!("the workers that could run it take only jobs that have the property {key}")
        } else if workers
            .iter()
            .any(|(_, profile)| profile.takes_from(shape, queue, &self.env.policy))
        {
            format!("no worker of queue {queue} offers all of {properties}")
        } else {
            format!("no worker takes from queue {queue}")
        }
    }
}

fn attempt(run: &Run) -> Attempt {
    let attempt =
        Attempt::default().lease(run.token).worker(run.worker.as_str()).started_ms(run.started_ms);
    match &run.ending {
        Some(ending) => attempt.ended_ms(run.ended_ms).end(ending.end).reason(&ending.reason),
        None => attempt,
    }
}
