//! Limits, rates, ordered keys, and a job's own times.

use headrace_wire::*;
use serde_json::json;

use super::rig::*;

fn wait(rig: &mut Rig, lease: &Lease, outcome: Outcome, wait_ms: u64) -> State {
    let report = Report::default().lease(lease.clone()).outcome(outcome).after(ms(wait_ms));
    reply!(Status, rig.call(Request::Report(report))).state
}

fn hold(rig: &mut Rig, id: &str) -> (State, String, Option<u64>) {
    let job = rig.show(id);
    (job.state, job.held_by, job.held_until_ms.map(|at_ms| at_ms - START_MS))
}

#[test]
fn a_limit_holds_across_restarts_and_wakes_a_waiting_claim() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(4).map(|job| job.limit("k", 2)).chain([job("other").limit("x", 1)]));
    let running = rig.claim_all();
    assert_eq!(ids(&running), ["j0", "j1", "other"]);
    for _ in 0..2 {
        rig.restart();
        assert_eq!((rig.claim_all().len(), rig.counts()), (0, [2, 0, 3, 0]));
    }
    assert_eq!(hold(&mut rig, "j2"), (State::Waiting, "k".into(), None));
    let waiting = rig.wait_as(&worker("w"));
    rig.complete(&running[1].lease);
    assert_eq!(ids(&rig.granted(waiting)), ["j2"]);
    rig.enqueue([job("wider").limit("k", 3).limit("k", 9)]);
    assert_eq!(ids(&rig.claim_all()), ["wider"]);
}

#[test]
fn a_full_key_costs_a_claim_nothing() {
    let steps = [10, 20_000].map(|count| {
        let mut rig = Rig::new();
        rig.enqueue(numbered(count).map(|job| job.limit("full", 1)).chain([job("free")]));
        rig.take("j0");
        let first = rig.steps;
        rig.take("free");
        (first, rig.steps)
    });
    assert_eq!(steps[0], steps[1]);
}

#[test]
fn a_key_with_very_many_lists_is_never_passed() {
    let mut rig = Rig::new();
    let own = |job: JobSpec| job.clone().limit(job.id, 1).limit("all", 3).rate("r", 5, ms(HOUR_MS));
    rig.enqueue(numbered(3000).map(own));
    let running = rig.claim_all();
    assert_eq!(running.len(), 3);
    running.iter().for_each(|job| rig.complete(&job.lease));
    rig.pass(0);
    assert_eq!(rig.claim_all().len(), 2);
    rig.pass(0);
    assert_eq!(rig.counts(), [2995, 0, 2, 3]);
}

#[test]
fn a_rate_holds_in_every_span_and_across_restarts() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(6).map(|job| job.rate("r", 2, ms(1000))));
    rig.run("j0", Outcome::Complete);
    rig.pass(900);
    rig.run("j1", Outcome::Complete);
    for _ in 0..3 {
        assert_eq!(hold(&mut rig, "j2"), (State::Waiting, "r".into(), Some(1001)));
        rig.restart();
    }
    let waiting = rig.wait_as(&worker("w"));
    rig.pass(100);
    assert!(rig.granted(waiting).is_empty());
    rig.pass(1);
    assert_eq!(ids(&rig.granted(waiting)), ["j2"]);
    // A fixed window would allow a second one now.
    assert_eq!(hold(&mut rig, "j3"), (State::Waiting, "r".into(), Some(1901)));
    rig.pass(5000);
    assert_eq!(rig.core.state.starts.by_key.len(), 0);
    assert_eq!(ids(&rig.claim_all()), ["j3", "j4"]);
}

#[test]
fn starts_are_kept_for_a_longer_span_that_comes_later() {
    let config = |rate| json!({"queue": [{"name": "mail", "rate": rate}]});
    let mut rig = Rig::with(config("1/1s"));
    let rated = |id, span_ms| job(id).queue("q").rate("r", 1, ms(span_ms));
    rig.enqueue([rated("a", 1000), rated("b", HOUR_MS), job("c"), job("d")]);
    rig.claim_all().iter().for_each(|job| rig.complete(&job.lease));
    rig.reload(config("1/1h"));
    for _ in 0..2 {
        rig.pass(MINUTE_MS);
        assert_eq!(hold(&mut rig, "b"), (State::Waiting, "r".into(), Some(HOUR_MS + 1)));
        assert_eq!(hold(&mut rig, "d"), (State::Pending, "mail".into(), Some(HOUR_MS + 1)));
        rig.restart();
    }
    rig.pass(HOUR_MS);
    assert_eq!(ids(&rig.claim_all()), ["b", "d"]);
    let shared = job("e").fifo("k").lock("l").set("s").share_lock(true);
    assert_eq!(rig.refusal(enqueue([shared])).kind, RefusalKind::Invalid);
}

#[test]
fn a_clock_that_is_put_back_does_not_hold_a_rate_for_longer() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(2).map(|job| job.rate("r", 1, ms(MINUTE_MS))));
    rig.run("j0", Outcome::Complete);
    rig.now.wall_ms -= HOUR_MS;
    (0..10).for_each(|_| _ = rig.pass(1000));
    assert!(rig.claim_all().is_empty());
    rig.pass(MINUTE_MS);
    rig.take("j1");
}

#[test]
fn a_job_that_waits_for_one_key_takes_nothing_of_another() {
    let mut rig = Rig::new();
    let rated = |id| job(id).rate("r", 1, ms(1000));
    rig.enqueue([
        rated("a"),
        rated("both").limit("k", 1).lock("l"),
        job("b").limit("k", 1).lock("l"),
    ]);
    let running = rig.claim_all();
    assert_eq!(ids(&running), ["a", "b"]);
    rig.pass(2000);
    rig.enqueue([rated("c")]);
    assert_eq!(ids(&rig.claim_all()), ["c"]);
    rig.complete(&running[1].lease);
    rig.restart_after(1001);
    rig.take("both");
}

#[test]
fn an_ordered_key_keeps_its_order_through_retries_priorities_and_reruns() {
    let mut rig = Rig::new();
    let ordered = |id| job(id).fifo("k");
    rig.enqueue([ordered("a"), ordered("b").queue("q"), ordered("c").priority(-3), ordered("d")]);
    assert_eq!(rig.counts(), [3, 1, 0, 0]);
    assert_eq!(rig.run("a", Outcome::Retry), State::Waiting);
    rig.restart();
    assert!(rig.claim_all().is_empty());
    assert_eq!(rig.show("b").reason, "waits in the order of k, where a is first");
    rig.pass(1000);
    rig.run("a", Outcome::Fail);
    rig.run("b", Outcome::Fail);
    ["a", "b"].into_iter().for_each(|id| _ = rig.call(Request::Rerun(id.into())));
    rig.cancel("c");
    for id in ["d", "a", "b"] {
        let running = rig.claim_all();
        assert_eq!(ids(&running), [id]);
        rig.complete(&running[0].lease);
    }
}

#[test]
fn a_queue_has_a_limit_and_a_rate_that_follow_its_config() {
    let config = |max| json!({"queue": [{"name": "mail", "max_running": max, "rate": "3/10s"}]});
    let mut rig = Rig::new();
    rig.enqueue(numbered(6).map(|job| job.queue("mail")).chain([job("other").queue("q")]));
    rig.reload(config(1));
    let running = rig.claim_all();
    assert_eq!(ids(&running), ["j0", "other"]);
    rig.restart();
    assert_eq!(hold(&mut rig, "j1"), (State::Pending, "mail".into(), None));
    let waiting = rig.wait_as(&worker("w"));
    rig.complete(&running[0].lease);
    assert_eq!(ids(&rig.granted(waiting)), ["j1"]);
    rig.reload(config(9));
    assert_eq!(ids(&rig.claim_all()), ["j2"]);
    rig.restart();
    assert_eq!(hold(&mut rig, "j3"), (State::Pending, "mail".into(), Some(10_001)));
    let waiting = rig.wait_as(&worker("w"));
    rig.pass(10_001);
    assert_eq!(ids(&rig.granted(waiting)), ["j3"]);
    rig.reload(json!({}));
    assert_eq!(ids(&rig.claim_all()), ["j4", "j5"]);
}

#[test]
fn a_rate_that_cannot_be_logged_holds_its_queue() {
    let queue = json!([{"name": "mail", "rate": "3/s"}]);
    let mut rig = Rig::with(json!({"engine": {"max_feature_level": 1}, "queue": queue}));
    rig.enqueue([job("a")]);
    assert!(rig.claim_all().is_empty());
    assert!(rig.show("a").reason.contains("feature level 2"));
    rig.reload(json!({"queue": queue}));
    rig.pass(1000);
    rig.take("a");
}

#[test]
fn a_timeout_ends_an_attempt_whatever_the_renewals_and_frees_its_limit() {
    let mut rig = Rig::new();
    let slow = job("slow").timeout(ms(5000)).attempts(2).backoff(vec![ms(60_000)]);
    rig.enqueue([slow.limit("k", 1), job("next").limit("k", 1)]);
    let lease = rig.take("slow");
    rig.restart_after(3000);
    rig.call(renew(&lease));
    rig.pass(1999);
    assert_eq!(rig.state("slow"), State::Running);
    rig.pass(1);
    assert_eq!(rig.refusal(renew(&lease)).kind, RefusalKind::LeaseLost);
    assert_eq!(hold(&mut rig, "slow"), (State::Waiting, String::new(), Some(65_000)));
    rig.run("next", Outcome::Complete);
    rig.pass(60_000);
    rig.take("slow");
    rig.pass(5000);
    assert_eq!(rig.show("slow").reason, "it timed out after 5s, on attempt 2 of 2");
}

#[test]
fn a_job_waits_for_its_time_its_own_backoff_and_what_its_worker_asks() {
    let mut rig = Rig::new();
    let backoff = vec![ms(100), ms(300)];
    rig.enqueue([job("a").run_at_ms(START_MS + 50).backoff(backoff).attempts(9)]);
    let run_after = |rig: &mut Rig, wait_ms: u64| {
        rig.pass(wait_ms - 1);
        assert!(rig.claim_all().is_empty());
        rig.pass(1);
        rig.take("a")
    };
    let mut lease = run_after(&mut rig, 50);
    for wait_ms in [100, 300, 300] {
        rig.report(&lease, Outcome::Retry);
        lease = run_after(&mut rig, wait_ms);
    }
    wait(&mut rig, &lease, Outcome::Retry, 7000);
    lease = run_after(&mut rig, 7000);
    for _ in 0..200 {
        assert_eq!(wait(&mut rig, &lease, Outcome::Release, 20), State::Waiting);
        assert!(rig.show("a").reason.starts_with("snoozed until"));
        lease = run_after(&mut rig, 20);
    }
    let job = rig.show("a");
    assert_eq!((job.attempt, job.history.len()), (5, 7));
    let refused = rig.refusal(Request::Report(Report::default().lease(lease).after(ms(1))));
    assert_eq!(refused.kind, RefusalKind::Invalid);
}
