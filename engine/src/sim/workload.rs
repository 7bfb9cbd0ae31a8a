//! What the clients ask. Each seed turns on its own mix of features.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use headrace_wire::codec::Batch;
use headrace_wire::{Claim, Collapse, JobSpec, Lease, Outcome, Renew, Report, Request, WorkerSpec};

use super::client::Client;
use super::model::Model;

pub(super) const QUEUES: [&str; 2] = ["north", "south"];
/// More than a run can spend.
pub(super) const ENDLESS_ATTEMPTS: u32 = 10_000;
/// The only lock whose jobs replace each other.
pub(super) const COLLAPSING_LOCK: &str = "deploy";
const LOCKS: [&str; 3] = ["red", "blue", COLLAPSING_LOCK];
const MAX_JOBS: usize = 150;

/// A rate that is zero for some seeds: leaving features out finds bugs that they would hide.
pub(super) fn some_rate(rng: &mut Rng, most: f64) -> f64 {
    if rng.u8(..3) == 0 { 0.0 } else { rng.f64() * most }
}

/// The result that is reported under a lease.
pub(super) fn result_of(token: u64) -> Bytes {
    format!("result of {token}").into()
}

fn report(lease: Lease, outcome: Outcome) -> Request {
    Request::Report(Report::default().result(result_of(lease.token)).lease(lease).outcome(outcome))
}

pub(super) struct Workload {
    pub rng: Rng,
    max_payload_bytes: usize,
    max_ttl_ms: u64,
    /// The chances that a job has a lock, blockers, dependencies, a unique key, a delay, a
    /// deadline, and few attempts.
    rates: [f64; 7],
    cancel_rate: f64,
    /// The chance that a report is not a completion.
    trouble_rate: f64,
}

impl Workload {
    pub(super) fn new(mut rng: Rng) -> Self {
        Self {
            max_payload_bytes: rng.choice([8, 300, 1500]).unwrap(),
            max_ttl_ms: rng.choice([200, 2000, 20_000]).unwrap(),
            rates: [0.6, 0.3, 0.5, 0.2, 0.2, 0.2, 0.4].map(|most| some_rate(&mut rng, most)),
            cancel_rate: some_rate(&mut rng, 0.5),
            trouble_rate: some_rate(&mut rng, 0.9),
            rng,
        }
    }

    /// Any request, sensible or stale.
    pub(super) fn any(&mut self, client: &mut Client, model: &Model) -> Request {
        let job = self.known_job(model);
        let lease = (!client.leases.is_empty()).then(|| self.rng.usize(..client.leases.len()));
        match (self.rng.u8(..12), lease, job) {
            (0..2, ..) if model.jobs.len() < MAX_JOBS => self.enqueue(model),
            (2..4, Some(at), _) => {
                Request::Renew(Renew::default().lease(client.leases[at].clone()))
            }
            (4..8, Some(at), _) => {
                // Some leases are kept, to be used again when they are over.
                let kept = self.rng.u8(..5) == 0;
                let lease = if kept { client.leases[at].clone() } else { client.leases.remove(at) };
                let trouble = [Outcome::Retry, Outcome::Release, Outcome::Release, Outcome::Fail];
                let trouble =
                    self.rng.choice(trouble).filter(|_| self.rng.f64() < self.trouble_rate);
                report(lease, trouble.unwrap_or(Outcome::Complete))
            }
            (8, _, Some(id)) if self.rng.f64() < self.cancel_rate => Request::Cancel(id),
            (8, _, Some(id)) if !client.is_watching() => Request::Watch(id),
            (9, _, Some(id)) => Request::Show(id),
            (10, _, Some(id)) => Request::Claim(self.claim(client).id(id).into()),
            _ => Request::Claim(self.claim(client).into()),
        }
    }

    /// What a healthy worker does.
    pub(super) fn drain(&mut self, client: &mut Client) -> Request {
        match client.leases.pop() {
            Some(lease) => report(lease, Outcome::Complete),
            None => Request::Claim(self.claim(client).ttl(Duration::from_secs(20)).into()),
        }
    }

    fn known_job(&mut self, model: &Model) -> Option<String> {
        let age = self.rng.usize(..=model.jobs.len());
        let age = self.rng.usize(..=age);
        let mut newest_first = model.jobs.values().rev().skip(age);
        newest_first.find(|job| job.made.is_some()).map(|job| job.spec.id.clone())
    }

    fn duration(&mut self, max_ms: u64) -> Duration {
        Duration::from_millis(self.rng.u64(1..=max_ms))
    }

    fn claim(&mut self, client: &Client) -> Claim {
        let mut worker = WorkerSpec::default().name(format!("worker-{}", client.session.id));
        if self.rng.bool() {
            worker = worker.queue(self.rng.choice(QUEUES).unwrap());
        }
        let wait = if self.rng.u8(..4) == 0 { self.duration(500) } else { Duration::ZERO };
        let ttl = self.duration(self.max_ttl_ms);
        Claim::default().worker(worker).max(self.rng.u32(1..4)).wait(wait).ttl(ttl)
    }

    fn enqueue(&mut self, model: &Model) -> Request {
        let mut batch = Vec::new();
        for _ in 0..self.rng.choice([1, 1, 1, 2, 5]).unwrap() {
            let job = self.job(format!("job-{:03}", model.jobs.len() + batch.len()), &batch, model);
            batch.push(job);
        }
        Request::Enqueue(Batch(batch))
    }

    fn job(&mut self, id: String, batch: &[JobSpec], model: &Model) -> JobSpec {
        let [lock, blocked, dependent, unique, delayed, mortal, frail] =
            self.rates.map(|rate| self.rng.f64() < rate);
        let mut payload = vec![0; self.rng.usize(..=self.max_payload_bytes)];
        self.rng.fill(&mut payload);
        let mut job = JobSpec::default()
            .id(id)
            .payload(payload)
            .queue(self.rng.choice(QUEUES).unwrap())
            .group(self.rng.choice(["", "ants", "bees"]).unwrap())
            .priority(self.rng.i32(-1..2))
            .attempts(if frail { self.rng.u32(1..4) } else { ENDLESS_ATTEMPTS });
        if lock {
            job = job.lock(self.rng.choice(LOCKS).unwrap());
        }
        if job.lock == COLLAPSING_LOCK {
            let ways = [Collapse::Never, Collapse::OnEnqueue, Collapse::WhenTriggered];
            job.collapse = self.rng.choice(ways).unwrap();
        }
        job.blocked_by.extend(self.rng.choice(LOCKS).filter(|_| blocked).map(String::from));
        for _ in 0..if dependent { self.rng.u8(1..4) } else { 0 } {
            // A job with a unique key may merge away, and is then no dependency to name.
            let sibling = self.rng.choice(batch).filter(|it| it.unique.is_empty());
            let parent = sibling.map(|it| it.id.clone()).or_else(|| self.known_job(model));
            if self.rng.bool() { &mut job.after } else { &mut job.after_resolved }.extend(parent);
            job.cancel_with_dependency = self.rng.bool();
        }
        if unique {
            job.unique = format!("key-{}", self.rng.u8(..3));
        }
        job.delay = if delayed { self.duration(3000) } else { Duration::ZERO };
        job.deadline = mortal.then(|| self.duration(10_000));
        job
    }
}
