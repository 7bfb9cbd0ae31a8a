//! Fencing, expiry, retries and waiting claims.

use headrace_wire::frame::PUSH_ID;
use headrace_wire::*;

use super::rig::*;

const TTL_MS: u64 = 30_000;

fn ends(job: &JobInfo) -> Vec<Option<AttemptEnd>> {
    job.history.iter().map(|attempt| attempt.end).collect()
}

#[test]
fn a_job_whose_workers_keep_dying_is_redelivered_and_then_fails_with_the_reason() {
    let mut rig = Rig::new();
    rig.enqueue([job("a").attempts(3)]);
    for attempt in 1..=3 {
        assert_eq!(rig.claim_all()[0].attempt, attempt);
        rig.pass(TTL_MS - 1);
        assert_eq!(rig.state("a"), State::Running);
        rig.pass(1);
    }
    let job = rig.show("a");
    assert_eq!(job.state, State::Failed);
    assert_eq!(job.reason, "the lease of worker w expired, on attempt 3 of 3");
    assert_eq!(ends(&job), [Some(AttemptEnd::LeaseExpired); 3]);
}

#[test]
fn an_expired_lease_cannot_touch_the_next_attempt() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    let old = rig.take("a");
    rig.pass(TTL_MS);
    assert!(matches!(rig.reply_to(PUSH_ID), Some(Reply::LeaseLost(lease, _)) if lease == old));
    let new = rig.take("a");
    let reports = [Outcome::Complete, Outcome::Fail, Outcome::Retry, Outcome::Release]
        .map(|o| report(&old, o));
    for request in reports.into_iter().chain([renew(&old)]) {
        assert_eq!(rig.refusal(request).kind, RefusalKind::LeaseLost);
    }
    rig.complete(&new);
}

#[test]
fn a_final_state_and_its_result_are_never_overwritten() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    let lease = rig.take("a");
    rig.pass(TTL_MS - 1);
    let complete =
        |result: &str| Request::Report(Report::default().lease(lease.clone()).result(result));
    rig.call(complete("first"));
    rig.pass(TTL_MS);
    assert_eq!(rig.cancel("a"), State::Completed);
    assert_eq!(reply!(Status, rig.call(complete("first"))).state, State::Completed);
    assert_eq!(rig.refusal(complete("second")).kind, RefusalKind::LeaseLost);
    assert_eq!(rig.refusal(report(&lease, Outcome::Fail)).kind, RefusalKind::LeaseLost);
    assert_eq!((rig.show("a").result, rig.counts()), ("first".into(), [0, 0, 0, 1]));
}

#[test]
fn a_job_that_always_fails_backs_off_and_lets_the_rest_run() {
    let mut rig = Rig::new();
    rig.enqueue([job("bad").priority(-1)].into_iter().chain(numbered(100)));
    assert_eq!(rig.run("bad", Outcome::Retry), State::Waiting);
    rig.claim_all().iter().for_each(|job| rig.complete(&job.lease));
    assert_eq!(rig.counts(), [1, 0, 0, 100]);
    for longest_ms in [1000, 2000, 4000, 8000] {
        // A restart at each point of the retry must leave the job counted, and then claimable.
        rig.restart_after(longest_ms / 2 - 1);
        assert!(rig.show("bad").reason.starts_with("retries at 2026-01-05T00:00:"));
        rig.pass(longest_ms / 2 + 1);
        rig.restart();
        assert_eq!(rig.counts(), [0, 1, 0, 100]);
        let lease = rig.take("bad");
        rig.restart();
        rig.report(&lease, Outcome::Retry);
    }
    assert_eq!(rig.state("bad"), State::Failed);
    rig.call(Request::Rerun("bad".into()));
    assert_eq!(rig.claim_all()[0].attempt, 1);
}

#[test]
fn a_release_keeps_the_place_and_the_attempt() {
    let mut rig = Rig::new();
    rig.enqueue([job("a").attempts(1), job("b")]);
    rig.run("a", Outcome::Release);
    rig.run("a", Outcome::Shutdown);
    rig.take("a");
    let job = rig.show("a");
    assert_eq!(ends(&job), [Some(AttemptEnd::Released), Some(AttemptEnd::WorkerShutdown), None]);
    assert_eq!(job.attempt, 1);
}

#[test]
fn a_cancel_is_pushed_to_whoever_last_renewed() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    let lease = rig.take("a");
    rig.connect(2, 2);
    rig.call(renew(&lease));
    rig.connect(3, 2);
    rig.connect(4, 4);
    rig.cancel("a");
    let pushes: Vec<_> = rig.later.iter().map(|output| (output.conn.0, output.id)).collect();
    assert_eq!(pushes, [(3, PUSH_ID)]);
    assert_eq!(rig.refusal(renew(&lease)).kind, RefusalKind::LeaseLost);
}

#[test]
fn a_jump_of_the_wall_clock_expires_no_lease() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    rig.take("a");
    rig.now.wall_ms += 1000 * HOUR_MS;
    rig.pass(1);
    assert_eq!(rig.state("a"), State::Running);
}

#[test]
fn restarts_grant_one_grace_period_until_the_next_renewal() {
    let mut rig = Rig::new();
    rig.enqueue([job("dead"), job("alive")]);
    let leases = rig.claim_all();
    rig.restart_after(HOUR_MS);
    for _ in 0..2 {
        rig.pass(TTL_MS / 2 - 1);
        assert_eq!(rig.counts(), [0, 0, 2, 0]);
        rig.call(renew(&leases[1].lease));
        rig.restart();
    }
    rig.pass(2);
    assert_eq!((rig.state("dead"), rig.state("alive")), (State::Pending, State::Running));
}

#[test]
fn mass_expiry_is_spread_over_turns() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(3000));
    rig.claim_all();
    assert!(rig.pass(TTL_MS) > 4);
    assert_eq!(rig.counts(), [0, 3000, 0, 0]);
}

#[test]
fn waiting_claims_are_served_in_order_by_the_enqueue_that_fits() {
    let mut rig = Rig::new();
    let other = rig.wait_as(&worker("x").queue("other"));
    let (first, second) = (rig.wait_as(&worker("1")), rig.wait_as(&worker("2")));
    assert_eq!(rig.enqueue([job("a")])[0].state, State::Pending);
    assert_eq!(ids(&rig.granted(first)), ["a"]);
    assert!(rig.later.is_empty());
    rig.pass(TTL_MS);
    assert_eq!(ids(&rig.granted(second)), ["a"]);
    rig.pass(HOUR_MS);
    assert_eq!(rig.reply_to(other), Some(Reply::Claimed(Vec::new())));
}

#[test]
fn a_withdrawn_or_disconnected_claim_takes_nothing() {
    let mut rig = Rig::new();
    let withdrawn = rig.wait_as(&worker("1"));
    rig.call(Request::Withdraw(withdrawn));
    assert_eq!(rig.reply_to(withdrawn), Some(Reply::Claimed(Vec::new())));
    rig.wait_as(&worker("2"));
    assert_eq!(rig.connect(2, 1).map(|older| older.0), Some(1));
    rig.enqueue([job("a")]);
    assert_eq!(rig.counts(), [0, 1, 0, 0]);
}

#[test]
fn one_batch_wakes_more_claims_than_a_turn_allows() {
    let mut rig = Rig::new();
    (0..3000).for_each(|number| _ = rig.wait_as(&worker(&number.to_string())));
    rig.enqueue(numbered(3000));
    assert!(rig.later.len() < 3000);
    rig.pass(0);
    assert_eq!(rig.later.len(), 3000);
}

#[test]
fn waiting_requests_have_a_limit() {
    let mut rig = Rig::with(serde_json::json!({"engine": {"max_waiters": 1}}));
    rig.wait_as(&worker("1"));
    assert_eq!(
        rig.refusal(Request::Claim(Claim::default().wait(ms(1)).into())).kind,
        RefusalKind::Full
    );
}
