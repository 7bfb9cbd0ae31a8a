//! Which worker may take which job, and what is said of a job that none takes.

use std::collections::BTreeMap;

use headrace_wire::*;
use serde_json::json;

use super::rig::*;

fn pairs(text: &str) -> Properties {
    text.split_whitespace().map(|pair| pair.split_once('=').unwrap()).collect()
}

fn sample(rig: &mut Rig, worker: &WorkerSpec, max: u32) -> Vec<String> {
    let reply = rig.call(Request::Sample(Sample::default().worker(worker.clone()).max(max).into()));
    reply!(Offers, reply).into_iter().map(|offer| offer.id).collect()
}

#[test]
fn keep_rules() {
    for (offered, allow_unmatched, wanted, kept) in [
        ("cores=4", false, "min-cores=4 max-cores=64", true),
        ("cores=4", true, "cores=5", false),
        ("", true, "min-cores=1", false),
        ("", false, "min-mem=999", true),
        ("max-mem=100", true, "max-mem=101", false),
        ("os=linux os=bsd", false, "os=linux os=bsd", true),
        ("os=linux", true, "os=mac", false),
        ("os=*", false, "os=mac", true),
        ("os=linux", false, "os=*", false),
        ("", false, "gpu=1", false),
        ("", true, "gpu=1", true),
        ("", false, "resource:fpga=2", true),
        ("", true, "resource:fpga=3", false),
        ("", true, "fpga=3", false),
        ("", false, "resource:other=1", false),
        ("", false, "Worker=me", true),
        ("", true, "Worker=you", false),
        ("Worker=*", false, "Worker=you", true),
        ("", false, "choose-queue=anywhere", true),
    ] {
        let mut rig = Rig::new();
        let me = worker("me")
            .properties(pairs(offered))
            .resource("fpga", 2)
            .allow_unmatched(allow_unmatched);
        let waiting = rig.wait_as(&me);
        rig.enqueue([job("a").properties(pairs(wanted)), job("b").properties(pairs(wanted))]);
        let granted = rig.granted(waiting);
        granted.iter().for_each(|job| rig.complete(&job.lease));
        let takes = (granted.len(), rig.claim_as(&me, 1).len());
        assert_eq!(takes, (kept.into(), kept.into()), "{offered:?} against {wanted:?}");
    }
}

#[test]
fn a_worker_takes_from_named_selected_or_served_queues() {
    let queues = json!([{"name": "gpu", "properties": {"gpu": 1}}, {"name": "cpu"}]);
    let mut rig = Rig::with(json!({"queue": queues}));
    rig.enqueue([job("g").queue("gpu"), job("c"), job("u").queue("mail").attr("urgency", "high")]);
    rig.enqueue([job("action").kind("reapi")]);
    let mut sees = |worker: WorkerSpec| {
        let mut seen = sample(&mut rig, &worker, 9);
        seen.sort();
        seen.join(" ")
    };
    assert_eq!(sees(worker("w")), "c u");
    assert_eq!(sees(worker("w").property("gpu", "1")), "c g u");
    assert_eq!(sees(worker("w").queue("gpu").queue("mail")), "g u");
    assert_eq!(sees(worker("w").selector("urgency=high | name=gpu")), "g u");
    assert_eq!(sees(worker("w").kind("reapi")), "action");
    let bad = Request::Heartbeat(worker("w").selector("colour=red").into());
    assert!(rig.refusal(bad).message.contains("colour"));
}

#[test]
fn a_worker_is_never_overcommitted_even_across_a_restart() {
    let mut rig = Rig::new();
    let me = worker("w").property("cores", "4").resource("gpu", 1);
    let both = pairs("min-cores=3 resource:gpu=1");
    rig.enqueue([
        job("a").properties(both.clone()),
        job("b").properties(both),
        job("c").property("cores", "1"),
    ]);
    let running = rig.claim_as(&me, 9);
    assert_eq!(ids(&running), ["a", "c"]);
    rig.restart();
    let waiting = rig.wait_as(&me);
    assert_eq!(rig.show("b").reason, "waits for 3 cores to be free");
    let registry = reply!(Workers, rig.call(Request::Workers));
    let free: Vec<_> =
        registry[0].resources.iter().map(|r| (r.name.as_str(), r.total, r.free)).collect();
    assert_eq!(free, [("cpu", 4000, 0), ("resource:gpu", 1, 0)]);
    rig.complete(&running[1].lease);
    assert!(rig.granted(waiting).is_empty());
    rig.complete(&running[0].lease);
    assert_eq!(ids(&rig.granted(waiting)), ["b"]);
}

#[test]
fn a_measured_size_is_reserved_for_the_next_run_but_excludes_no_worker() {
    let mut rig = Rig::new();
    rig.enqueue([job("first").size_key("link")]);
    let used = Size::default().memory_bytes(3 << 30).cpu_millis(1040);
    let lease = rig.take("first");
    rig.call(Request::Report(Report::default().lease(lease).used(used)));
    rig.restart();
    rig.enqueue(numbered(4).map(|job| job.size_key("link")));
    assert_eq!(rig.show("j0").size, Size::default().memory_bytes(4 << 30).cpu_millis(1000));
    let with_gib = |name, gib: u64| worker(name).property("max-mem", (gib << 30).to_string());
    assert_eq!(rig.claim_as(&with_gib("large", 9), 9).len(), 2);
    assert_eq!(rig.claim_as(&with_gib("small", 1), 9).len(), 1);
    assert_eq!(rig.show("j3").reason, "waits for 4 GiB of memory to be free");
}

#[test]
fn a_claim_by_id_takes_only_a_pending_job_that_fits() {
    let mut rig = Rig::new();
    rig.enqueue([job("a"), job("b"), job("gpu").property("gpu", "1"), job("late").delay(ms(5))]);
    let mut by_id =
        |id| reply!(Claimed, rig.call(Request::Claim(Claim::default().id(id).into()))).len();
    assert_eq!(["b", "b", "gpu", "late", "none"].map(&mut by_id), [1, 0, 0, 0, 0]);
    let asked = ["a", "b", "late", "none"].map(String::from).into();
    assert_eq!(reply!(Ids, rig.call(Request::StillPending(asked))), ["a"]);
}

#[test]
fn sampling_is_uniform_over_shapes_of_unequal_size() {
    let mut rig = Rig::new();
    rig.enqueue(
        numbered(24).enumerate().map(|(n, job)| job.queue(if n < 20 { "big" } else { "small" })),
    );
    rig.enqueue([job("unfit").property("gpu", "1")]);
    rig.claim_as(&worker("w"), 4);
    let mut seen = BTreeMap::<String, f64>::new();
    for _ in 0..2000 {
        let drawn = sample(&mut rig, &worker("w"), 3);
        assert!(drawn[0] != drawn[1] && drawn[1] != drawn[2] && drawn[0] != drawn[2]);
        drawn.into_iter().for_each(|id| *seen.entry(id).or_default() += 1.0);
    }
    assert_eq!(seen.len(), 20);
    let chi_square: f64 = seen.values().map(|count| (count - 300.0).powi(2) / 300.0).sum();
    // The 99.9th percentile for 19 degrees of freedom.
    assert!(chi_square < 43.8, "{seen:?}");
}

#[test]
fn a_job_is_offered_to_the_three_least_loaded_streams_that_fit() {
    let mut rig = Rig::new();
    rig.enqueue([job("load")]);
    rig.claim_as(&worker("busy"), 1);
    let specs =
        [worker("busy"), worker("1"), worker("unfit").queue("other"), worker("2"), worker("3")];
    let streams = specs.map(|spec| {
        assert_eq!(rig.call(Request::Offers(spec.into())), Reply::Offers(Vec::new()));
        rig.last_request
    });
    rig.enqueue([job("a")]);
    assert_eq!(streams.map(|id| rig.reply_to(id).is_some()), [false, true, false, true, true]);
    assert_eq!(rig.state("a"), State::Pending);
}

#[test]
fn pausing_and_quarantine_hold_jobs_back_until_lifted() {
    let mut rig = Rig::new();
    rig.call(Request::Pause("q".into(), true));
    rig.call(Request::Quarantine("sick".into(), true));
    rig.enqueue([job("a").queue("q"), job("b").queue("q")]);
    rig.restart();
    let (sick, well) = (rig.wait_as(&worker("sick")), rig.wait_as(&worker("well")));
    assert_eq!(rig.show("a").reason, "queue q is paused");
    rig.call(Request::Pause("q".into(), false));
    assert_eq!((rig.granted(sick).len(), rig.granted(well).len()), (0, 1));
    rig.call(Request::Quarantine("sick".into(), false));
    assert_eq!(ids(&rig.granted(sick)), ["b"]);
}

#[test]
fn a_job_that_no_worker_fits_fails_after_its_grace_unless_one_joins() {
    let mut rig = Rig::new();
    let needs =
        |id, key| job(id).property("os", "linux").property(key, "1").unmatched_grace(ms(MINUTE_MS));
    rig.wait_as(&worker("cpu").property("os", "linux"));
    rig.enqueue([needs("never", "gpu"), needs("later", "fpga")]);
    assert_eq!(rig.show("never").reason, "no worker offers gpu=1");
    rig.pass(MINUTE_MS - 1);
    rig.call(Request::Heartbeat(worker("fpga").properties(pairs("os=linux fpga=1")).into()));
    rig.pass(1);
    let never = rig.show("never");
    assert_eq!(
        (never.state, never.unmatched, &*never.reason),
        (State::Failed, true, "no worker offers gpu=1")
    );
    assert_eq!(rig.show("later").reason, "waits for a worker to claim it");

    // The grace starts again when the only worker that fits falls silent.
    rig.pass(31_000);
    rig.pass(MINUTE_MS - 1);
    assert_eq!(rig.state("later"), State::Pending);
    rig.pass(100);
    assert_eq!(rig.state("later"), State::Failed);
}

#[test]
fn a_migration_moves_routed_jobs_in_order_and_a_dry_run_moves_none() {
    let mut rig = Rig::new();
    let urgent = |job: JobSpec| job.attr("urgency", "high");
    rig.enqueue(
        numbered(3000)
            .enumerate()
            .map(|(n, job)| if n % 2 == 0 { urgent(job) } else { job.queue("fast") }),
    );
    rig.enqueue([urgent(job("named")).queue("default")]);
    rig.reload(json!({"route": [{"match": "urgency=high", "queue": "fast"}]}));
    let mut migrate = |dry_run| {
        let (mut cursor, mut moved) = (Some(0), 0);
        while let Some(at) = cursor {
            let done = reply!(
                Migrated,
                rig.call(Request::Migrate(Migrate::default().dry_run(dry_run).cursor(at)))
            );
            moved += done.moves.iter().map(|step| step.jobs).sum::<u64>();
            cursor = done.next;
        }
        moved
    };
    assert_eq!([migrate(true), migrate(false), migrate(false)], [1500, 1500, 0]);
    rig.restart();
    let expected: Vec<_> = numbered(3000).map(|job| job.id).collect();
    assert_eq!(ids(&rig.claim_as(&worker("w").queue("fast"), 9999)), expected);
}

#[test]
fn a_reload_wakes_a_claim_that_now_serves_a_queue() {
    let mut rig = Rig::with(json!({"queue": [{"name": "q", "properties": {"gpu": 1}}]}));
    rig.enqueue([job("a").queue("q")]);
    let waiting = rig.wait_as(&worker("w"));
    assert_eq!(rig.show("a").reason, "no worker takes from queue q");
    rig.reload(json!({}));
    assert_eq!(ids(&rig.granted(waiting)), ["a"]);
}

#[test]
fn selectors_follow_a_reload_of_queue_attributes_and_of_declared_ones() {
    let config = |urgency, declared: &[&str]| json!({"engine": {"attributes": declared}, "queue": [{"name": "q", "attrs": {"urgency": urgency}}]});
    let mut rig = Rig::with(config("high", &[]));
    rig.enqueue([
        job("a").queue("q").attr("team", "ants"),
        job("b").queue("q").attr("team", "bees").lock("l"),
    ]);
    rig.reload(config("low", &["team"]));
    let mut sees = |selector| sample(&mut rig, &worker("w").selector(selector), 9);
    assert_eq!(sees("urgency=high"), [""; 0]);
    assert_eq!(sees("urgency=low & team=bees"), ["b"]);
    assert_eq!(sees("team=ants"), ["a"]);
}

#[test]
fn the_grace_starts_again_when_the_only_worker_is_quarantined() {
    let mut rig = Rig::with(json!({"engine": {"worker_timeout": "1h"}}));
    rig.call(Request::Heartbeat(worker("w").into()));
    rig.enqueue([job("a").unmatched_grace(ms(MINUTE_MS))]);
    rig.pass(MINUTE_MS - 1);
    rig.call(Request::Quarantine("w".into(), true));
    rig.pass(MINUTE_MS - 1);
    assert_eq!(rig.state("a"), State::Pending);
    rig.pass(100);
    assert_eq!(rig.state("a"), State::Failed);
}

/// A worker with two cores that runs `j0`, and has passed over `large` for long enough.
fn starving() -> (Rig, WorkerSpec, impl Fn(&mut Rig, &str) -> Vec<Claimed>) {
    let (mut rig, me) = (Rig::new(), worker("w").property("cores", "2"));
    let claim = Claim::default().worker(me.clone()).ttl(ms(HOUR_MS));
    let by_id = move |rig: &mut Rig, id: &str| {
        reply!(Claimed, rig.call(Request::Claim(claim.clone().id(id).into())))
    };
    rig.enqueue([job("large").queue("large").property("cores", "2")]);
    rig.enqueue(numbered(3).map(|job| job.property("cores", "1")));
    by_id(&mut rig, "j0");
    let passing = by_id(&mut rig, "j1").remove(0).lease;
    rig.complete(&passing);
    rig.pass(10_000);
    (rig, me, by_id)
}

#[test]
fn claims_by_id_do_not_starve_a_large_job() {
    let (mut rig, me, by_id) = starving();
    assert_eq!(by_id(&mut rig, "j2"), []);
    assert_eq!(sample(&mut rig, &me, 9), [""; 0]);
    rig.cancel("j0");
    assert_eq!(sample(&mut rig, &me, 9), ["large"]);
    assert_eq!(ids(&by_id(&mut rig, "large")), ["large"]);
}

#[test]
fn pausing_a_large_jobs_queue_frees_the_room_kept_for_it() {
    let (mut rig, me, _) = starving();
    let waiting = rig.wait_as(&me);
    rig.call(Request::Pause("large".into(), true));
    assert_eq!(ids(&rig.granted(waiting)), ["j2"]);
}

#[test]
fn a_job_held_back_for_a_large_one_says_that_it_lacks_room() {
    let (mut rig, _, by_id) = starving();
    assert_eq!(by_id(&mut rig, "j2"), []);
    assert_eq!(rig.show("j2").reason, "waits for 1 core to be free");
}
