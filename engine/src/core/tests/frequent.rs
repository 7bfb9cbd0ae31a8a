//! The short way of frequent requests must be indistinguishable from the general one.

use fastrand::Rng;
use headrace_wire::*;
use serde_json::json;

use super::rig::*;
use crate::core::Principal;
use crate::sim::random_requests::RandomRequests;

/// Mostly the requests that have a short way, now and then with a fault.
fn request(random: &mut RandomRequests, leases: &[Lease]) -> Request {
    let payload = vec![7; [0, 3, 300, 9000][random.0.usize(..4)]];
    let lease = leases.iter().rev().nth(random.0.usize(..3)).cloned().unwrap_or_default();
    match random.0.u8(..8) {
        0 | 1 => {
            let queue = ["", "q0", "q1", "tiny", "é", "q\n"][random.0.usize(..6)];
            let job = job(&random.name("j", 200)).queue(queue).group(random.name("g", 2));
            let attempts = [0, 2, limits::MAX_ATTEMPTS + 1][random.0.usize(..9) / 4];
            enqueue([job.payload(payload).priority(random.0.i32(-1..2)).attempts(attempts)])
        }
        2 | 3 => {
            let workers = [worker(""), worker(""), worker("w0").queue("q0"), worker("\n")];
            Request::Claim(Claim::default().worker(random.0.choice(workers).unwrap()).into())
        }
        4 | 5 => Request::Report(Report::default().lease(lease).result(payload)),
        6 if random.0.u8(..4) == 0 => Request::Heartbeat(worker("").queue("q1").into()),
        6 if random.0.u8(..4) == 0 => Request::Changes(ChangeQuery::default().wait(ms(9000))),
        _ => random.request(leases),
    }
}

#[test]
fn both_ways_give_the_same_replies_and_the_same_log() {
    let config = json!({
        "engine": {"retention_jobs": 8, "max_memory": "60 KB", "max_waiters": 12},
        "queue": [{"name": "default"}, {"name": "tiny", "max_depth": 2}],
    });
    for seed in 0..20 {
        let mut rigs = [Rig::with(config.clone()), Rig::with(config.clone())];
        rigs[1].short_ways = None;
        for rig in &mut rigs {
            rig.core.connect(
                rig.conn,
                Principal { session: 1, group: (seed % 4 == 0).then(|| "own".into()) },
            );
        }
        let (mut random, mut leases) = (RandomRequests(Rng::with_seed(seed)), Vec::new());
        for step in 0..600 {
            let request = request(&mut random, &leases);
            let pause_ms = if random.0.u8(..20) == 0 { random.0.u64(..40_000) } else { 0 };
            let [short, general] = rigs.each_mut().map(|rig| {
                let mut replies = Vec::from_iter(rig.send(request.clone()));
                rig.pass(pause_ms);
                replies.extend(rig.later.drain(..).map(|output| output.reply));
                replies.push(rig.call(Request::Workers));
                (replies, std::mem::take(&mut rig.log))
            });
            assert_eq!(short, general, "seed {seed}, step {step}: {request:?}");
            for reply in short.0 {
                if let Reply::Claimed(jobs) = reply {
                    leases.extend(jobs.into_iter().map(|job| job.lease));
                }
            }
        }
        assert!(rigs[0].short_ways > Some(150), "seed {seed}: {:?}", rigs[0].short_ways);
    }
}
