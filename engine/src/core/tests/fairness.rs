//! Order: groups, priority, starvation and affinity.

use headrace_wire::*;
use serde_json::json;

use super::rig::*;

/// Jobs whose group is the first letter of their id.
fn grouped(ids: &str) -> impl Iterator<Item = JobSpec> {
    ids.split(' ').map(|id| job(id).group(&id[..1]))
}

#[test]
fn groups_take_turns_in_the_same_order_across_restarts() {
    let mut rig = Rig::new();
    rig.enqueue(grouped("a1 a2 a3 b1 c1 c2"));
    for id in ["a1", "b1", "c1", "a2", "c2", "a3"] {
        rig.take(id);
        rig.restart();
    }
}

#[test]
fn priority_orders_a_group_across_queues_but_not_the_groups() {
    let mut rig = Rig::new();
    rig.enqueue([
        job("a1").queue("x").priority(5),
        job("a2").queue("y"),
        job("a3").queue("x").priority(5),
    ]);
    rig.enqueue([job("b1").group("b").priority(-9), job("b2").group("b").priority(-9)]);
    rig.call(Request::Prioritize(Target::Job("a3".into()), 1));
    assert_eq!(ids(&rig.claim_all()), ["a2", "b1", "a3", "b2", "a1"]);
}

#[test]
fn a_weight_gives_a_group_more_jobs_a_turn() {
    let mut rig = Rig::with(json!({"group": [{"name": "a", "weight": 2}]}));
    rig.enqueue(grouped("a1 a2 a3 a4 a5 b1 b2"));
    assert_eq!(ids(&rig.claim_all()), ["a1", "a2", "b1", "a3", "a4", "b2", "a5"]);
}

#[test]
fn being_served_by_other_workers_costs_a_group_no_turn_at_the_gpus() {
    let mut rig = Rig::new();
    rig.enqueue(grouped("b1 b2 b3 a1").map(|job| job.queue("gpu")));
    rig.enqueue(numbered(9).map(|job| job.group("a").queue("cpu")));
    let order = [(); 3].map(|()| {
        rig.claim_as(&worker("cpu").queue("cpu"), 1);
        rig.claim_as(&worker("gpu").queue("gpu"), 1).remove(0).lease.id
    });
    assert_eq!(order, ["b1", "a1", "b2"]);
}

#[test]
fn small_jobs_pass_a_large_one_for_a_bounded_time() {
    let mut rig = Rig::new();
    let me = worker("w").property("cores", "2");
    let small = |job: JobSpec| job.property("cores", "1");
    rig.enqueue([small(job("first")), job("large").property("cores", "2")]);
    rig.enqueue(numbered(9).map(small).chain([job("free")]));
    let running = rig.claim_as(&me, 2);
    assert_eq!(ids(&running), ["first", "j0"]);
    rig.pass(10_000);
    rig.complete(&running[0].lease);
    // The free core is kept, but a job that needs no core still runs.
    assert_eq!(ids(&rig.claim_as(&me, 9)), ["free"]);
    let waiting = rig.wait_as(&me);
    rig.complete(&running[1].lease);
    assert_eq!(ids(&rig.granted(waiting)), ["large"]);
}

#[test]
fn a_draining_worker_resumes_when_the_large_job_goes() {
    let mut rig = Rig::with(json!({"engine": {"starvation": "0s"}}));
    let me = worker("w").resource("gpu", 2);
    let gpus = |id, count| job(id).property("resource:gpu", count);
    rig.enqueue([gpus("a", "1"), gpus("large", "2"), gpus("b", "1")]);
    assert_eq!(ids(&rig.claim_as(&me, 9)), ["a"]);
    let waiting = rig.wait_as(&me);
    rig.cancel("large");
    assert_eq!(ids(&rig.granted(waiting)), ["b"]);
}

#[test]
fn a_large_job_of_low_priority_makes_no_worker_drain() {
    let mut rig = Rig::with(json!({"engine": {"starvation": "0s"}}));
    rig.enqueue([job("large").property("cores", "2").priority(1)]);
    rig.enqueue(numbered(2).map(|job| job.property("cores", "1")));
    assert_eq!(ids(&rig.claim_as(&worker("w").property("cores", "2"), 9)), ["j0", "j1"]);
}

/// A rig in which `warm` has completed a job with the affinity key `k`.
fn warmed() -> Rig {
    let mut rig = Rig::new();
    rig.enqueue([job("seed").affinity("k")]);
    let lease = rig.claim_as(&worker("warm"), 1).remove(0).lease;
    rig.complete(&lease);
    rig.restart();
    rig.call(Request::Heartbeat(worker("warm").into()));
    rig
}

#[test]
fn the_preferred_worker_is_woken_first_until_it_fails() {
    let mut rig = warmed();
    let (cold, warm) = (rig.wait_as(&worker("cold")), rig.wait_as(&worker("warm")));
    rig.enqueue([job("a").affinity("k")]);
    let lease = rig.granted(warm).remove(0).lease;
    rig.report(&lease, Outcome::Fail);
    rig.wait_as(&worker("warm"));
    rig.enqueue([job("b").affinity("k")]);
    assert_eq!(ids(&rig.granted(cold)), ["b"]);
}

#[test]
fn affinity_waits_a_bounded_time_and_never_idles_a_worker() {
    let mut rig = warmed();
    rig.enqueue([job("a").affinity("k")].into_iter().chain(numbered(2)));
    rig.take("j0");
    rig.pass(2000);
    rig.take("a");
    rig.take("j1");
    rig.enqueue([job("b").affinity("k"), job("slower").priority(1)]);
    rig.take("b");
}

#[test]
fn large_jobs_of_several_sizes_start_to_save_room_at_the_same_time() {
    let mut rig = Rig::new();
    let needing = |cores: u32| {
        move |number: usize| job(&format!("j{cores}-{number}")).property("cores", cores.to_string())
    };
    let workers = ["a", "b", "c"].map(|name| worker(name).property("cores", "8"));
    rig.enqueue((0..3).map(needing(3)));
    workers.iter().for_each(|worker| _ = rig.claim_as(worker, 1));
    rig.enqueue([6, 7, 8].map(|cores| needing(cores)(0)).into_iter().chain((3..9).map(needing(3))));
    let lease = rig.claim_as(&workers[0], 1).remove(0).lease;
    rig.complete(&lease);
    rig.pass(10_000);
    assert!(workers.iter().all(|worker| rig.claim_as(worker, 1).is_empty()));
}
