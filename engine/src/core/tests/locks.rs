//! Locks, blocking, collapsing, and the units that workflows make of them.

use headrace_wire::*;

use super::rig::*;

#[test]
fn the_fourth_job_of_a_lock_starts_when_the_rest_are_cancelled() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(4).map(|job| job.lock("l")));
    assert_eq!(ids(&rig.claim_all()), ["j0"]);
    assert_eq!(
        (rig.counts(), &*rig.show("j3").reason),
        ([3, 0, 1, 0], "waits for lock l, held by j0")
    );
    for id in ["j2", "j0", "j1"] {
        rig.cancel(id);
    }
    assert_eq!(rig.counts(), [0, 1, 0, 0]);
    rig.take("j3");
}

#[test]
fn the_next_job_is_claimable_at_once_on_either_side_of_a_restart() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(3).map(|job| job.lock("l")));
    rig.run("j0", Outcome::Complete);
    rig.restart();
    let lease = rig.take("j1");
    rig.restart();
    let waiting = rig.wait_as(&worker("w"));
    rig.complete(&lease);
    assert_eq!(ids(&rig.granted(waiting)), ["j2"]);
}

#[test]
fn only_a_running_job_blocks_and_only_one_way() {
    let mut rig = Rig::new();
    rig.enqueue([
        job("test").blocked_by(["deploy"]),
        job("deploy").lock("deploy"),
        job("next").blocked_by(["x", "deploy"]),
    ]);
    assert_eq!(ids(&rig.claim_all()), ["test", "deploy"]);
    assert_eq!(reply!(Status, rig.call(Request::Force("next".into()))).state, State::Waiting);
    rig.pass(30_000);
    assert_eq!(rig.state("next"), State::Pending);
}

#[test]
fn a_job_that_no_worker_takes_does_not_keep_its_lock_from_others() {
    let mut rig = Rig::new();
    rig.enqueue([job("gpu").lock("l").property("gpu", "1"), job("cpu").lock("l").queue("q")]);
    rig.take("cpu");
    assert_eq!(rig.state("gpu"), State::Waiting);
}

#[test]
fn collapse_replaces_older_unstarted_jobs_only() {
    let mut rig = Rig::new();
    let build = |id| job(id).lock("l").collapse(Collapse::OnEnqueue);
    rig.enqueue([build("retrying")]);
    rig.run("retrying", Outcome::Retry);
    rig.enqueue([build("running")]);
    rig.take("running");
    rig.enqueue([job("delayed").lock("l").delay(ms(9)), job("elsewhere").lock("m")]);
    let batch = rig.enqueue([build("older"), build("newest")]);
    assert_eq!((batch[0].state, batch[1].state), (State::Collapsed, State::Waiting));
    assert_eq!(rig.show("older").reason, "replaced by newest");
    let states = ["retrying", "running", "delayed", "elsewhere"].map(|id| rig.state(id));
    assert_eq!(states, [State::Waiting, State::Running, State::Collapsed, State::Pending]);
}

/// One run of the workflow A, then B and C together, then D.
fn trigger(rig: &mut Rig, run: u32) {
    let step = |name: &str, stage: &str, after: &[&str]| {
        let after: Vec<_> = after.iter().map(|name| format!("{name}{run}")).collect();
        let spec = job(&format!("{name}{run}"))
            .set(format!("run{run}"))
            .after(after)
            .cancel_with_dependency(true);
        spec.lock(stage).share_lock(true).collapse(Collapse::WhenTriggered)
    };
    rig.enqueue([
        step("A", "1", &[]),
        step("B", "2", &["A"]),
        step("C", "2", &["A"]),
        step("D", "3", &["B", "C"]),
    ]);
}

fn collapsed(rig: &mut Rig) -> String {
    let jobs = rig.list(ListQuery::default().state(State::Collapsed));
    jobs.into_iter().map(|job| job.spec.id).collect::<Vec<_>>().join(" ")
}

#[test]
fn three_quick_triggers_run_the_first_and_the_last() {
    let mut rig = Rig::new();
    trigger(&mut rig, 1);
    let first = rig.take("A1");
    trigger(&mut rig, 2);
    trigger(&mut rig, 3);
    assert_eq!(collapsed(&mut rig), "A2 B2 C2 D2");
    rig.complete(&first);
    let mut ran = Vec::new();
    while let jobs @ [_, ..] = &rig.claim_all()[..] {
        ran.push(ids(jobs).join("+"));
        rig.restart();
        jobs.iter().for_each(|job| rig.complete(&job.lease));
    }
    assert_eq!(ran, ["B1+C1+A3", "D1+B3+C3", "D3"]);
}

#[test]
fn the_branches_of_a_join_start_and_collapse_as_one_unit() {
    let mut rig = Rig::new();
    trigger(&mut rig, 1);
    rig.run("A1", Outcome::Complete);
    rig.run("B1", Outcome::Complete);
    rig.restart();
    for run in [2, 3] {
        trigger(&mut rig, run);
        let claim = Claim::default().id(format!("A{run}"));
        let lease = reply!(Claimed, rig.call(Request::Claim(claim.into()))).remove(0).lease;
        rig.complete(&lease);
    }
    assert_eq!(collapsed(&mut rig), "B2 C2 D2");
    assert_eq!(ids(&rig.claim_all()), ["C1"], "the first run holds the stage between its branches");
}

#[test]
fn a_step_triggered_after_its_successor_is_itself_collapsed() {
    let mut rig = Rig::new();
    let deploy = |id| job(id).lock("deploy").collapse(Collapse::WhenTriggered);
    rig.enqueue([job("slow"), deploy("old").after(["slow"]), deploy("new")]);
    let running = rig.claim_all();
    running.iter().rev().for_each(|job| rig.complete(&job.lease));
    assert_eq!((ids(&running), &*collapsed(&mut rig)), (vec!["slow", "new"], "old"));
}

#[test]
fn a_step_stays_overtaken_across_restarts() {
    let mut rig = Rig::new();
    let deploy = |id| job(id).lock("deploy").collapse(Collapse::WhenTriggered);
    rig.enqueue([job("slow"), deploy("old").after(["slow"]), deploy("new")]);
    let slow = rig.take("slow");
    rig.run("new", Outcome::Complete);
    rig.restart();
    rig.restart();
    rig.complete(&slow);
    assert_eq!(collapsed(&mut rig), "old");
}

#[test]
fn rerunning_a_step_of_an_old_run_collapses_no_newer_run() {
    for finishes_first in [false, true] {
        let mut rig = Rig::new();
        trigger(&mut rig, 1);
        rig.run("A1", Outcome::Complete);
        rig.run("B1", Outcome::Fail);
        rig.run("C1", Outcome::Complete);
        trigger(&mut rig, 2);
        let newer = rig.take("A2");
        rig.call(Request::Rerun("B1".into()));
        if finishes_first {
            rig.run("B1", Outcome::Complete);
        }
        rig.complete(&newer);
        while let jobs @ [_, ..] = &rig.claim_all()[..] {
            jobs.iter().for_each(|job| rig.complete(&job.lease));
        }
        assert_eq!(["B1", "D2"].map(|id| rig.state(id)), [State::Completed; 2]);
    }
}

#[test]
fn a_job_does_not_replace_what_it_depends_on() {
    let mut rig = Rig::new();
    rig.enqueue([job("stale").lock("l"), job("a").lock("l"), job("between").after(["a"])]);
    rig.enqueue([job("b").lock("l").collapse(Collapse::OnEnqueue).after(["between"])]);
    assert_eq!(collapsed(&mut rig), "stale");
    for id in ["a", "between", "b"] {
        rig.run(id, Outcome::Complete);
    }
}

#[test]
fn a_job_that_joins_a_started_unit_holds_the_lock_with_it() {
    let mut rig = Rig::new();
    let member = |id| job(id).set("s").lock("l").share_lock(true);
    rig.enqueue([member("first")]);
    let first = rig.take("first");
    rig.enqueue([member("late").delay(ms(5))]);
    rig.enqueue([job("newer").lock("l").collapse(Collapse::OnEnqueue)]);
    rig.complete(&first);
    assert_eq!(rig.show("newer").reason, "waits for lock l, held by late");
}

#[test]
fn a_large_unit_is_enqueued_and_replaced_whole() {
    let mut rig = Rig::new();
    for set in ["old", "new"] {
        let member = |n| job(&format!("{set}{n}")).set(set).lock("l").share_lock(true);
        rig.enqueue((0..20_000).map(|n| member(n).collapse(Collapse::WhenTriggered)));
    }
    assert_eq!((rig.stats()[0].collapsed, rig.counts()), (20_000, [0, 20_000, 0, 0]));
}
