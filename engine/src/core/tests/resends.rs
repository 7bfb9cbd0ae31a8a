//! A client that resends after a lost reply gets the first outcome, or is told that it is unknown.

use headrace_wire::*;
use serde_json::json;

use super::rig::*;

/// Sends a request, runs `between`, restarts the engine, and resends. Returns both replies.
fn resend(rig: &mut Rig, request: Request, between: impl FnOnce(&mut Rig)) -> (Reply, Reply) {
    let seen = rig.core.position();
    let first = rig.call(request.clone());
    let id = rig.last_request;
    between(rig);
    rig.restart();
    (first, rig.frame(id, Some(seen), request).unwrap())
}

#[test]
fn each_step_of_a_job_gives_its_first_reply_again() {
    let mut rig = Rig::new();
    let (first, second) = resend(&mut rig, enqueue(numbered(4)), |_| ());
    assert_eq!(first, second);
    let (first, second) = resend(&mut rig, Request::Claim(Claim::default().max(3).into()), |_| ());
    assert_eq!(first, second);
    let outcomes = [Outcome::Complete, Outcome::Retry, Outcome::Release];
    for (job, outcome) in reply!(Claimed, first).iter().zip(outcomes) {
        let (first, second) = resend(&mut rig, report(&job.lease, outcome), |_| ());
        assert_eq!(first, second);
    }
    assert_eq!(rig.counts(), [1, 2, 0, 1]);
}

#[test]
fn a_resent_release_leaves_the_next_lease_alone() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    let lease = rig.take("a");
    let (_, second) = resend(&mut rig, report(&lease, Outcome::Release), |rig| drop(rig.take("a")));
    assert_eq!(reply!(Status, second).state, State::Running);
    assert_eq!(rig.refusal(report(&lease, Outcome::Release)).kind, RefusalKind::LeaseLost);
}

#[test]
fn a_resent_rerun_runs_the_job_once() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    rig.cancel("a");
    let never_arrived = rig.frame(900, Some(0), Request::Rerun("a".into())).unwrap();
    assert_eq!(reply!(Status, never_arrived).state, State::Pending);
    rig.cancel("a");
    resend(&mut rig, Request::Rerun("a".into()), |rig| _ = rig.run("a", Outcome::Fail));
    assert_eq!(rig.state("a"), State::Failed);
}

#[test]
fn a_forgotten_job_is_not_made_twice() {
    let mut rig = Rig::with(json!({"engine": {"retention_jobs": 0}}));
    let (_, second) =
        resend(&mut rig, enqueue([job("a")]), |rig| _ = rig.run("a", Outcome::Complete));
    assert_eq!(reply!(Refused, second).kind, RefusalKind::OutcomeUnknown);

    // The evidence is kept by a snapshot as well as by the log.
    rig.restart();
    let again = rig.frame(899, Some(0), enqueue([job("a")])).unwrap();
    assert_eq!(reply!(Refused, again).kind, RefusalKind::OutcomeUnknown);

    // A first copy that never arrived is provably safe to repeat.
    let lost = rig.frame(900, Some(rig.core.position()), enqueue([job("b")])).unwrap();
    assert_eq!(reply!(Enqueued, lost)[0].outcome, EnqueuedAs::Created);
    let lease = rig.take("b");
    let (_, second) = resend(&mut rig, report(&lease, Outcome::Complete), |_| ());
    assert_eq!(reply!(Refused, second).kind, RefusalKind::OutcomeUnknown);
}

#[test]
fn the_resend_of_a_forgotten_job_is_not_said_to_have_made_nothing() {
    let mut rig = Rig::with(json!({"engine": {"retention_jobs": 0}}));
    rig.enqueue([job("parent")]);
    let (_, orphaned) = resend(&mut rig, enqueue([job("child").after(["parent"])]), |rig| {
        rig.run("parent", Outcome::Complete);
        rig.run("child", Outcome::Complete);
    });
    let (_, twinned) = resend(&mut rig, enqueue([job("a").unique("k")]), |rig| {
        rig.run("a", Outcome::Complete);
        rig.enqueue([job("later").unique("k")]);
    });
    for reply in [orphaned, twinned] {
        assert_eq!(reply!(Refused, reply).kind, RefusalKind::OutcomeUnknown);
    }
}

#[test]
fn a_resend_that_cannot_be_recognised_is_not_made_twice() {
    let mut rig = Rig::new();
    let (_, unnamed) = resend(&mut rig, enqueue([job("")]), |_| ());
    rig.enqueue([job("twin").unique("k")]);
    let batch = enqueue([job("a"), job("b").unique("k")]);
    let (_, merged) = resend(&mut rig, batch, |rig| _ = rig.cancel("twin"));
    for reply in [unnamed, merged] {
        assert_eq!(reply!(Refused, reply).kind, RefusalKind::OutcomeUnknown);
    }
}
