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

fn without_retention() -> Rig {
    Rig::with(json!({"engine": {"retention_jobs": 0}}))
}

fn without_marks() -> Rig {
    Rig::with(json!({"engine": {"retention_jobs": 0, "max_feature_level": 1}}))
}

#[test]
fn a_resend_gets_its_first_outcome_though_its_jobs_are_gone() {
    let mut rig = without_retention();
    rig.enqueue([job("twin").unique("k")]);
    let finish_all = |rig: &mut Rig| {
        while let Some(job) = rig.claim_as(&worker("w"), 1).pop() {
            rig.complete(&job.lease);
        }
    };
    let merging = enqueue([job("a"), job("b").unique("k")]);
    let graph = enqueue([job("parent").queue("q"), job("child").after(["parent"])]);
    for request in [merging, graph, enqueue([job("")]), enqueue([job("c")])] {
        let (first, second) = resend(&mut rig, request, finish_all);
        assert_eq!(
            (reply!(Enqueued, first), rig.counts()[..3].to_vec()),
            (reply!(Enqueued, second), vec![0; 3])
        );
    }
    for (outcome, state) in [(Outcome::Complete, State::Completed), (Outcome::Retry, State::Failed)]
    {
        rig.enqueue([job("d").attempts(1)]);
        let lease = rig.take("d");
        let (_, second) = resend(&mut rig, report(&lease, outcome), |_| ());
        assert_eq!(reply!(Status, second).state, state);
    }
}

#[test]
fn a_request_that_never_arrived_or_was_refused_is_decided_afresh_whatever_its_id() {
    let mut rig = without_retention();
    let named = |id: u64| enqueue([job(&format!("j{id}"))]);
    for id in [10, 11, 13, 20, 15] {
        rig.frame(id, None, named(id));
    }
    rig.core.set_disk_full(true);
    assert_eq!(reply!(Refused, rig.frame(16, None, named(16)).unwrap()).kind, RefusalKind::Full);
    rig.core.set_disk_full(false);
    rig.frame(17, None, named(17));
    rig.last_request = 100;
    rig.claim_all().iter().for_each(|job| rig.complete(&job.lease));
    rig.restart();
    (9..=21).for_each(|id| _ = reply!(Enqueued, rig.frame(id, Some(0), named(id)).unwrap()));
    assert_eq!(ids(&rig.claim_all()), ["j9", "j12", "j14", "j16", "j18", "j19", "j21"]);
}

#[test]
fn a_resent_change_does_not_undo_what_followed_it() {
    let mut rig = Rig::new();
    rig.enqueue([job("a").queue("q").set("s")]);
    let priority = |priority| Request::Prioritize(Target::Job("a".into()), priority);
    let of_set = |priority| Request::Prioritize(Target::Set("s".into()), priority);
    let schedule = Schedule::default().name("daily").cron("0 0 * * *").jobs(vec![job("")]);
    let put = Request::PutSchedule(schedule.into());
    let changes = [
        (Request::Cancel("a".into()), Request::Rerun("a".into())),
        // This one changes nothing, and the next is refused.
        (priority(0), priority(5)),
        (Request::Cancel("later".into()), enqueue([job("later")])),
        (of_set(1), of_set(2)),
        (Request::Pause("q".into(), true), Request::Pause("q".into(), false)),
        (Request::Quarantine("x".into(), true), Request::Quarantine("x".into(), false)),
        (put.clone(), Request::DeleteSchedule("daily".into())),
        (Request::DeleteSchedule("daily".into()), put),
        (Request::CancelSet("s".into()), Request::Rerun("a".into())),
    ];
    let all = |rig: &mut Rig| {
        let others = [Request::Workers, Request::Schedules].map(|request| rig.call(request));
        (rig.list(ListQuery::default()), others)
    };
    for (change, undo) in changes {
        let mut undone = None;
        let (first, second) = resend(&mut rig, change.clone(), |rig| {
            rig.call(undo);
            undone = Some(all(rig));
        });
        assert_eq!((first, undone.unwrap()), (second, all(&mut rig)), "{change:?}");
    }
}

#[test]
fn the_parts_of_a_frame_are_resent_together_or_one_by_one() {
    let mut rig = without_retention();
    rig.enqueue(numbered(3));
    let mut leases: Vec<_> =
        rig.claim_as(&worker("w"), 2).into_iter().map(|job| job.lease).collect();
    leases.insert(1, Lease::default().id("j2").token(77));
    let reports: Vec<_> = leases.iter().map(|it| Report::default().lease(it.clone())).collect();
    let work = Request::Work(Work::default().reports(reports).claim(Claim::default()).into());
    let states = |reply| -> Vec<_> {
        reply!(Statuses, reply)
            .into_iter()
            .map(|it| it.map(|it| it.state).map_err(|it| it.kind))
            .collect()
    };
    let expected = [Ok(State::Completed), Err(RefusalKind::LeaseLost), Ok(State::Completed)];
    let seen = rig.core.position();
    assert_eq!(states(rig.frame(50, None, work.clone()).unwrap()), expected);
    let claimed = rig.granted(53);
    assert_eq!(ids(&claimed), ["j2"]);
    rig.restart();
    assert_eq!(states(rig.frame(50, Some(seen), work).unwrap()), expected);
    assert_eq!(rig.granted(53), claimed);
    let alone = rig.frame(52, Some(seen), report(&leases[2], Outcome::Complete));
    assert_eq!(reply!(Status, alone.unwrap()).state, State::Completed);
}

#[test]
fn a_mark_lasts_ten_minutes_and_its_loss_makes_no_job_twice() {
    let mut rig = without_retention();
    rig.enqueue([job("a")]);
    rig.run("a", Outcome::Complete);
    rig.pass(10 * MINUTE_MS - 1);
    reply!(Enqueued, rig.frame(1, Some(0), enqueue([job("a")])).unwrap());
    for _ in 0..3 {
        rig.pass(10 * MINUTE_MS);
    }
    assert_eq!(rig.core.live_bytes(), 0);
    // The session's next mark must not pass for one that reaches back.
    for _ in 0..2 {
        let late = rig.frame(1, Some(0), enqueue([job("a")])).unwrap();
        assert_eq!(reply!(Refused, late).kind, RefusalKind::OutcomeUnknown);
        rig.enqueue([job("")]);
    }
}

#[test]
fn a_request_from_before_the_level_rose_is_not_taken_for_one_that_never_arrived() {
    let mut rig = without_marks();
    let (_, second) = resend(&mut rig, enqueue([job("a")]), |rig| {
        rig.run("a", Outcome::Complete);
        rig.reload(json!({"engine": {"retention_jobs": 0}}));
        rig.enqueue([job("b")]);
    });
    assert_eq!(reply!(Refused, second).kind, RefusalKind::OutcomeUnknown);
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
fn without_marks_a_forgotten_job_is_not_made_twice() {
    let mut rig = without_marks();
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
fn without_marks_the_resend_of_a_forgotten_job_is_not_said_to_have_made_nothing() {
    let mut rig = without_marks();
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
fn without_marks_a_resend_that_cannot_be_recognised_is_not_made_twice() {
    let mut rig = Rig::with(json!({"engine": {"max_feature_level": 1}}));
    let (_, unnamed) = resend(&mut rig, enqueue([job("")]), |_| ());
    rig.enqueue([job("twin").unique("k")]);
    let batch = enqueue([job("a"), job("b").unique("k")]);
    let (_, merged) = resend(&mut rig, batch, |rig| _ = rig.cancel("twin"));
    for reply in [unnamed, merged] {
        assert_eq!(reply!(Refused, reply).kind, RefusalKind::OutcomeUnknown);
    }
}

#[test]
fn a_large_batch_keeps_only_the_receipts_that_its_resend_would_not_tell() {
    let mut rig = without_retention();
    let batch =
        (0..32_000).map(|number| job(&format!("{number:024}")).unique(number.max(1).to_string()));
    let (first, second) =
        resend(&mut rig, enqueue(batch), |rig| _ = rig.cancel(&format!("{:024}", 0)));
    assert!(first == second && rig.counts()[1] == 31_998);
}

#[test]
fn sessions_that_keep_many_replies_erase_only_their_own_evidence() {
    let mut rig = Rig::with(json!({"engine": {"max_memory": "200MiB"}}));
    rig.enqueue([job("a"), job(&"t".repeat(255)).unique("k")]);
    let (first, second) = resend(&mut rig, Request::Cancel("a".into()), |rig| {
        rig.call(Request::Rerun("a".into()));
        for session in 2..10 {
            rig.connect(session, session);
            (0..5).for_each(|_| _ = rig.enqueue(numbered(3000).map(|job| job.unique("k"))));
            rig.pass(1);
        }
    });
    assert_eq!((first, rig.state("a")), (second, State::Pending));
}

#[test]
fn a_change_whose_reply_was_too_large_to_keep_is_not_made_twice() {
    let (mut rig, jobs) = (Rig::new(), vec![job("").payload(vec![0; 2 << 20])]);
    let put =
        Request::PutSchedule(Schedule::default().name("d").cron("0 0 * * *").jobs(jobs).into());
    let (_, second) =
        resend(&mut rig, put, |rig| _ = rig.call(Request::DeleteSchedule("d".into())));
    assert_eq!(reply!(Refused, second).kind, RefusalKind::OutcomeUnknown);
    assert_eq!(rig.call(Request::Schedules), Reply::Schedules(Vec::new()));
}

#[test]
fn the_claim_of_a_frame_comes_after_what_its_reports_have_caused() {
    let mut rig = Rig::new();
    rig.enqueue([job("parent"), job("child").after(["parent"]).priority(-5), job("other")]);
    let work = Work::default().reports(vec![Report::default().lease(rig.take("parent"))]);
    rig.frame(50, None, Request::Work(work.claim(Claim::default()).into()));
    assert_eq!(ids(&rig.granted(51)), ["child"]);
}
