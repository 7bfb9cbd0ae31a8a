//! Every feature at once, in random order, checked for what must always hold.

use std::collections::BTreeMap;

use fastrand::Rng;
use headrace_wire::*;
use serde_json::json;

use super::rig::*;
use crate::sim::random_requests::RandomRequests;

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
    let running = || jobs.iter().filter(|job| job.state == State::Running);
    for key in ["c0", "c1"] {
        assert!(
            running().filter(|job| job.spec.limits.iter().any(|it| it.key == key)).count() <= 2
        );
    }
    for key in ["f0", "f1"] {
        let is_free = |job: &&JobInfo| matches!(job.state, State::Running | State::Pending);
        assert!(jobs.iter().filter(|job| job.spec.fifo == key).filter(is_free).count() <= 1);
    }
    for key in ["r0", "r1"] {
        let rated = jobs.iter().filter(|job| job.spec.rates.iter().any(|it| it.key == key));
        let mut starts: Vec<_> =
            rated.flat_map(|job| &job.history).map(|it| it.started_ms).collect();
        starts.sort_unstable();
        assert!(starts.windows(3).all(|three| three[2] - three[0] > 4000), "{key}: {starts:?}");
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
            .scheduler
            .matcher
            .workers
            .named(&idle.spec.name)
            .is_some_and(|worker| worker.draining_for.is_some());
        if idle.waiting_claims > 0 && !draining {
            assert_eq!(
                rig.call(Request::Sample(Sample::default().worker(idle.spec).into())),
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
    rig.pass(HOUR_MS);
    (0..3).for_each(|_| _ = rig.pass(1000));
    let (state, scheduler) = (&rig.core.state, &rig.core.scheduler);
    let matcher = &scheduler.matcher;
    let left = [
        matcher.shapes.table.len(),
        matcher.classes.table.len(),
        matcher.profiles.table.len(),
        matcher.workers.len(),
        scheduler.keys.set_members.len(),
        state.groups.len(),
        state.sets.len(),
    ];
    assert_eq!((left, rig.core.live_bytes(), scheduler.memory_bytes()), ([0; 7], 0, 0));
}

#[test]
fn invariants_hold_and_restarts_change_nothing() {
    let seeds = std::env::var("HEADRACE_SEEDS").map_or(25, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let (mut random, mut rig) = (RandomRequests(Rng::with_seed(seed)), Rig::with(config("q0")));
        let mut leases = Vec::new();
        for _ in 0..400 {
            let reply = rig.send(random.request(&leases));
            rig.pass(if random.0.u8(..4) == 0 { random.0.u64(..6000) } else { 0 });
            for reply in reply.into_iter().chain(rig.later.drain(..).map(|output| output.reply)) {
                if let Reply::Claimed(jobs) = reply {
                    leases.extend(jobs.into_iter().map(|job| job.lease));
                }
            }
            let before = check(&mut rig);
            match random.0.u8(..60) {
                0 | 1 => {
                    let lasting = |queue: QueueStats| queue.claims(0).claims_waited(ms(0));
                    let stats: Vec<_> = rig.stats().into_iter().map(lasting).collect();
                    rig.restart();
                    assert_eq!((check(&mut rig), rig.stats()), (before, stats));
                }
                2 => rig.reload(config(&random.name("q", 2))),
                _ => {}
            }
        }
        drain(&mut rig);
    }
}
