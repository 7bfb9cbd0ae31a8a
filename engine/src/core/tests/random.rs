//! Every feature at once, in random order, checked for what must always hold.

use std::collections::BTreeMap;

use fastrand::Rng;
use headrace_wire::*;
use serde_json::json;

use super::rig::*;

struct Dice(Rng);

impl Dice {
    fn name(&mut self, prefix: &str, count: u32) -> String {
        format!("{prefix}{}", self.0.u32(..count))
    }

    fn id(&mut self) -> String {
        self.name("j", 60)
    }

    fn job(&mut self) -> JobSpec {
        let mut job = job(&self.id());
        for _ in 0..self.0.u8(..4) {
            job = match self.0.u8(..17) {
                0 => job.queue(self.name("q", 2)),
                1 => job.group(self.name("g", 3)),
                2 => job.priority(self.0.i32(-1..2)).attempts(2),
                3 => job.property("cores", self.0.u8(1..3).to_string()),
                4 => job.property("Worker", self.name("w", 3)),
                5 => job.unique(self.name("u", 2)),
                6 => job.delay(ms(self.0.u64(..9000))),
                7 => job.deadline(ms(self.0.u64(..90_000))),
                8 => job.after(vec![self.id()]).cancel_with_dependency(self.0.bool()),
                9 => job.after_resolved(vec![self.id()]),
                10 => job.lock(self.name("l", 2)).set(self.name("s", 4)).share_lock(self.0.bool()),
                11 => job
                    .lock(self.name("l", 2))
                    .collapse([Collapse::OnEnqueue, Collapse::WhenTriggered][self.0.usize(..2)]),
                12 => job.blocked_by(vec![self.name("l", 2)]),
                13 => job.windows(Windows::default().freeze(["*/2 * * * *"])),
                14 => job.affinity(self.name("k", 2)).size_key(self.name("k", 2)),
                15 => job.attr("urgency", "high").set(self.name("s", 4)),
                _ => job.unwatched_grace(ms(50_000)).unmatched_grace(ms(40_000)),
            };
        }
        job
    }

    fn worker(&mut self) -> WorkerSpec {
        let number = self.0.u32(..3);
        let spec = worker(&format!("w{number}")).property("cores", "2");
        if number == 0 { spec.queue("q0").queue("default") } else { spec }
    }

    fn request(&mut self, leases: &[Lease]) -> Request {
        let lease = leases.iter().rev().nth(self.0.usize(..6)).cloned().unwrap_or_default();
        match self.0.u8(..40) {
            0..12 => enqueue((0..self.0.u8(1..4)).map(|_| self.job())),
            12..17 => Request::Claim(
                Claim::default().worker(self.worker()).max(2).wait(ms(self.0.u64(..2) * 20_000)),
            ),
            17 => Request::Claim(Claim::default().worker(self.worker()).id(self.id())),
            18..26 => {
                let outcomes = [
                    Outcome::Complete,
                    Outcome::Complete,
                    Outcome::Fail,
                    Outcome::Retry,
                    Outcome::Release,
                ];
                let report = Report::default().lease(lease).outcome(outcomes[self.0.usize(..5)]);
                Request::Report(report.used(Size::default().cpu_millis(900)))
            }
            26 => renew(&lease),
            27 => Request::Cancel(self.id()),
            28 | 29 => Request::Rerun(self.id()),
            30 => Request::Force(self.id()),
            31 => Request::Prioritize(Target::Job(self.id()), self.0.i32(-1..2)),
            32 => Request::Prioritize(Target::Set(self.name("s", 4)), self.0.i32(-1..2)),
            33 if self.0.bool() => Request::CancelSet(self.name("s", 4)),
            34 => Request::Pause(self.name("q", 2), self.0.u8(..4) == 0),
            35 => Request::Quarantine(self.name("w", 3), self.0.u8(..4) == 0),
            36 => Request::Migrate(Migrate::default()),
            37 => Request::Offers(self.worker()),
            _ => Request::Watch(self.id()),
        }
    }
}

fn config(route_to: &str) -> serde_json::Value {
    json!({"engine": {"retention_jobs": 8}, "route": [{"match": "urgency=high", "queue": route_to}]})
}

fn check(rig: &mut Rig) -> Vec<JobInfo> {
    let jobs = rig.list(ListQuery::default());
    for queue in rig.stats() {
        let count = |state| {
            jobs.iter().filter(|job| job.spec.queue == queue.queue && job.state == state).count()
                as u64
        };
        let listed = [State::Waiting, State::Pending, State::Running].map(count);
        assert_eq!(
            [queue.waiting, queue.pending, queue.running],
            listed,
            "counts of {}",
            queue.queue
        );
    }
    let (mut holders, mut cores) = (BTreeMap::new(), BTreeMap::new());
    for job in jobs.iter().filter(|job| job.state == State::Running) {
        let spec = &job.spec;
        let holder = if spec.share_lock { &spec.set } else { &spec.id };
        assert!(
            spec.lock.is_empty() || *holders.entry(&spec.lock).or_insert(holder) == holder,
            "two hold {}",
            spec.lock
        );
        let wanted =
            spec.properties.values("cores").map(|n| n.parse::<u64>().unwrap() * 1000).max();
        let held = cores.entry(&job.history.last().unwrap().worker).or_insert(0);
        *held += wanted.unwrap_or(job.size.cpu_millis);
        assert!(*held <= 2000, "a worker is overcommitted");
    }
    for job in jobs.iter().filter(|job| job.state == State::Pending) {
        assert!(
            job.spec
                .blocked_by
                .iter()
                .all(|key| !holders.contains_key(key) || *key == job.spec.lock)
        );
    }
    // A waiting claim must never sit beside a job that it could take.
    for idle in reply!(Workers, rig.call(Request::Workers)) {
        let draining = rig
            .core
            .workers
            .named(&idle.spec.name)
            .is_some_and(|worker| worker.draining_for.is_some());
        if idle.waiting_claims > 0 && !draining {
            assert_eq!(
                rig.call(Request::Sample(Sample::default().worker(idle.spec))),
                Reply::Offers(Vec::new())
            );
        }
    }
    jobs
}

/// With nothing paused and every dependency waived, all work must end.
fn drain(rig: &mut Rig) {
    rig.restart();
    for number in 0..3 {
        rig.call(Request::Pause(format!("q{number}"), false));
        rig.call(Request::Quarantine(format!("w{number}"), false));
    }
    for job in rig.list(ListQuery::default()) {
        rig.call(Request::Force(job.spec.id));
    }
    for _ in 0..70 {
        let anyone = worker("any").property("cores", "2").property("Worker", "*");
        rig.claim_as(&anyone, 99).iter().for_each(|job| rig.complete(&job.lease));
        rig.pass(31_000);
    }
    assert_eq!(rig.counts()[..3], [0; 3]);
    rig.pass(25 * HOUR_MS);
    (0..3).for_each(|_| _ = rig.pass(1000));
    let core = &rig.core;
    let left = [
        core.shapes.table.len(),
        core.profiles.table.len(),
        core.workers.len(),
        core.set_members.len(),
    ];
    assert_eq!(
        (left, core.ledger.groups.len(), core.ledger.sets.len(), core.live_bytes()),
        ([0; 4], 0, 0, 0)
    );
}

#[test]
fn invariants_hold_and_restarts_change_nothing() {
    let seeds = std::env::var("HEADRACE_SEEDS").map_or(25, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let (mut dice, mut rig) = (Dice(Rng::with_seed(seed)), Rig::with(config("q0")));
        let mut leases = Vec::new();
        for _ in 0..400 {
            let reply = rig.send(dice.request(&leases));
            rig.pass(if dice.0.u8(..4) == 0 { dice.0.u64(..6000) } else { 0 });
            for reply in reply.into_iter().chain(rig.later.drain(..).map(|output| output.reply)) {
                if let Reply::Claimed(jobs) = reply {
                    leases.extend(jobs.into_iter().map(|job| job.lease));
                }
            }
            let before = check(&mut rig);
            match dice.0.u8(..60) {
                0 | 1 => {
                    let lasting = |queue: QueueStats| queue.claims(0).claims_waited(ms(0));
                    let stats: Vec<_> = rig.stats().into_iter().map(lasting).collect();
                    rig.restart();
                    assert_eq!((check(&mut rig), rig.stats()), (before, stats));
                }
                2 => rig.reload(config(&dice.name("q", 2))),
                _ => {}
            }
        }
        drain(&mut rig);
    }
}
