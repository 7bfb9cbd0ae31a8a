//! Dependencies and job sets.

use headrace_wire::*;
use serde_json::json;

use super::rig::*;

#[test]
fn a_failure_frees_those_that_take_any_ending_and_a_rerun_frees_the_rest() {
    for [a, b, c] in [["a", "b", "c"], ["c", "b", "a"]] {
        let mut rig = Rig::new();
        rig.enqueue([job(b).after([a]), job(c).after_resolved([a]), job(a)]);
        rig.run(a, Outcome::Retry);
        rig.pass(1000);
        assert_eq!(rig.counts(), [2, 1, 0, 0], "a retry is no ending");
        rig.run(a, Outcome::Fail);
        assert_eq!((rig.state(b), rig.state(c)), (State::Waiting, State::Pending));
        assert_eq!(
            rig.show(b).reason,
            format!("waits for dependency {a}, which is failed and needs a rerun")
        );
        rig.restart();
        rig.call(Request::Rerun(a.into()));
        rig.take(c);
        rig.run(a, Outcome::Complete);
        rig.take(b);
    }
}

#[test]
fn cycles_and_unknown_dependencies_are_refused_by_name() {
    let mut rig = Rig::new();
    let cycle = [
        job("in").after(["a"]),
        job("a").after(["b"]),
        job("b").after_resolved(["c"]),
        job("c").after(["a"]),
    ];
    assert_eq!(rig.refusal(enqueue(cycle)).message, "dependency cycle: a -> b -> c -> a");
    assert_eq!(rig.refusal(enqueue([job("a").after(["a"])])).message, "dependency cycle: a -> a");
    assert!(
        rig.refusal(enqueue([job("a"), job("b").after(["z"])]))
            .message
            .contains("unknown job \"z\"")
    );
    assert!(rig.stats().is_empty());
    rig.enqueue([
        job("d").after(["b", "c"]),
        job("b").after(["a"]),
        job("c").after(["a", "a"]),
        job("a"),
    ]);
}

#[test]
fn a_forgotten_dependency_keeps_its_outcome() {
    let mut rig = Rig::with(json!({"engine": {"retention_jobs": 0}}));
    rig.enqueue([
        job("ok"),
        job("bad"),
        job("last"),
        job("x").after(["ok", "last"]),
        job("y").after(["bad"]),
    ]);
    rig.run("ok", Outcome::Complete);
    rig.run("bad", Outcome::Fail);
    rig.restart();
    rig.enqueue([job("bad")]);
    rig.run("last", Outcome::Complete);
    rig.take("x");
    rig.run("bad", Outcome::Complete);
    assert!(rig.show("y").reason.contains("no longer retained"));
}

#[test]
fn a_job_may_opt_to_end_with_its_dependency_and_be_rerun_after_it() {
    let mut rig = Rig::new();
    let follower = |id, parent| job(id).after([parent]).cancel_with_dependency(true);
    rig.enqueue([job("a"), follower("b", "a"), follower("c", "b")]);
    rig.run("a", Outcome::Fail);
    assert_eq!(rig.show("c").reason, "its dependency b is cancelled");
    assert_eq!(rig.enqueue([follower("late", "a")])[0].state, State::Cancelled);
    assert!(rig.refusal(Request::Rerun("b".into())).message.contains("rerun that first"));
    for id in ["a", "b", "c"] {
        rig.call(Request::Rerun(id.into()));
    }
    assert_eq!(rig.counts(), [2, 1, 0, 0]);
    assert_eq!(["a", "b", "c"].map(|id| rig.run(id, Outcome::Complete)), [State::Completed; 3]);
}

#[test]
fn a_dependency_on_a_merged_job_is_one_on_its_twin() {
    let mut rig = Rig::new();
    rig.enqueue([job("twin").unique("k")]);
    rig.enqueue([job("a").unique("k"), job("b").after(["a"])]);
    rig.run("twin", Outcome::Complete);
    rig.take("b");
}

#[test]
fn force_frees_a_job_from_dependencies_and_delay() {
    let mut rig = Rig::new();
    rig.enqueue([
        job("a").delay(ms(HOUR_MS)),
        job("b").after(["a"]).delay(ms(HOUR_MS)).cancel_with_dependency(true),
    ]);
    assert_eq!(reply!(Status, rig.call(Request::Force("b".into()))).state, State::Pending);
    rig.cancel("a");
    rig.take("b");
}

#[test]
fn a_wide_fan_out_is_spread_over_turns_and_finishes_after_a_restart() {
    let mut rig = Rig::new();
    let leaves: Vec<_> = numbered(5000).map(|job| job.id).collect();
    rig.enqueue(
        numbered(5000)
            .map(|job| job.after(["root"]))
            .chain([job("root"), job("join").after(leaves)]),
    );
    rig.run("root", Outcome::Complete);
    assert!(rig.counts()[1] < 5000);
    rig.restart();
    assert_eq!(rig.counts(), [1, 5000, 0, 1]);
    rig.claim_all().iter().for_each(|job| rig.complete(&job.lease));
    rig.take("join");
}

#[test]
fn a_long_chain_is_cancelled_without_recursion() {
    let mut rig = Rig::new();
    let link = |n: usize| {
        job(&format!("j{}", n + 1)).after(vec![format!("j{n}")]).cancel_with_dependency(true)
    };
    rig.enqueue((0..20_000).rev().map(link).chain([job("j0")]));
    rig.cancel("j0");
    rig.pass(0);
    assert_eq!(rig.stats()[0].cancelled, 20_001);
}

#[test]
fn a_job_that_never_ends_sheds_the_edges_of_ended_dependents() {
    let mut rig = Rig::with(json!({"engine": {"retention_jobs": 0}}));
    rig.enqueue([job("root"), job("kept").after(["root"])]);
    for spec in numbered(3000) {
        rig.enqueue([spec.after(["root"]).deadline(ms(1))]);
        rig.pass(1);
    }
    assert!(rig.core.live_bytes() < 20_000);
    rig.restart();
    rig.run("root", Outcome::Complete);
    rig.take("kept");
}

#[test]
fn a_set_counts_each_job_once_and_refuses_jobs_once_sealed() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(3).map(|job| job.set("s")));
    rig.run("j0", Outcome::Fail);
    rig.call(Request::Rerun("j0".into()));
    rig.run("j1", Outcome::Complete);
    rig.take("j2");
    rig.call(Request::SealSet("s".into()));
    rig.restart();
    rig.restart();
    let expected = SetInfo::default().name("s").queued(1).running(1).completed(1).sealed(true);
    assert_eq!(reply!(Sets, rig.call(Request::ListSets(0))).sets[0].0, expected);
    assert_eq!(reply!(Sets, rig.call(Request::ListSets(u64::MAX))).sets, []);
    assert_eq!(rig.call(Request::ShowSet("s".into())), Reply::Set(expected));
    assert_eq!(rig.refusal(enqueue([job("new").set("s")])).message, "set \"s\" is sealed");
    assert_eq!(rig.enqueue([job("j1").set("s")])[0].outcome, EnqueuedAs::Existing);
}

#[test]
fn cancelling_a_large_set_hands_out_none_of_it_and_survives_a_restart() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(9000).map(|job| job.set("s")));
    assert!(!reply!(Set, rig.call(Request::CancelSet("s".into()))).is_resolved());
    rig.wait_as(&worker("w"));
    assert!(rig.counts()[1] > 0);
    rig.restart();
    assert_eq!(reply!(Set, rig.call(Request::ShowSet("s".into()))).cancelled, 9000);
    rig.call(Request::Rerun("j7".into()));
    rig.take("j7");
}

#[test]
fn a_set_changes_priority_as_one() {
    let mut rig = Rig::new();
    rig.enqueue([job("other"), job("a").set("s"), job("b").set("s")]);
    rig.call(Request::Prioritize(Target::Set("s".into()), -1));
    assert_eq!(ids(&rig.claim_all()), ["a", "b", "other"]);
}

#[test]
fn a_dependency_that_merged_into_its_twin_is_that_twin_for_good() {
    let mut rig = Rig::new();
    rig.enqueue([job("twin").unique("k")]);
    rig.enqueue([job("a").unique("k"), job("b").after(["a"])]);
    rig.cancel("b");
    rig.restart();
    rig.call(Request::Rerun("b".into()));
    rig.restart();
    assert_eq!(rig.show("b").reason, "waits for dependency twin, which is pending");
}
