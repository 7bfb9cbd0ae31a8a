//! Stops and outages, none of which may show as a command's exit code.

use headrace_client::{AttemptEnd, JobSpec, State};

use crate::rig::{Health, Rig, Sleeper, eventually, sh};

fn await_end_of_attempt(rig: &Rig, id: &str) -> (AttemptEnd, String) {
    eventually("an attempt to end", || {
        let attempt = rig.show(id).history.into_iter().next()?;
        Some((attempt.end?, attempt.reason))
    })
}

#[test]
fn a_drain_finishes_what_runs_and_claims_no_more() {
    for dispatch in ["pull", "probe"] {
        let mut rig = Rig::new(&format!("dispatch = '{dispatch}'\ndrain_timeout = '1h'"));
        let sleeper = Sleeper::new();
        let running = rig.submit(sh(sleeper.gate()));
        sleeper.await_count(1);
        let queued = rig.submit(sh("true"));
        let stopped = rig.drain();
        sleeper.wake();
        stopped();
        assert_eq!(rig.finish(&running).exits(0).job.history.len(), 1);
        assert_eq!(rig.show(&queued).state, State::Pending);
    }
}

#[test]
fn what_outlasts_a_drain_is_handed_back_with_no_attempt_spent() {
    let (mut rig, sleeper) = (Rig::new("drain_timeout = '0s'"), Sleeper::new());
    let id = rig.submit(sh(sleeper.gate()).with(|action| action.job.attempts = 1));
    sleeper.await_count(1);
    rig.drain()();
    assert_eq!(await_end_of_attempt(&rig, &id).0, AttemptEnd::WorkerShutdown);
    sleeper.await_count(0);
    rig.start("next", "").unwrap();
    sleeper.wake();
    assert_eq!(rig.finish(&id).exits(0).metadata().worker, "next");
}

#[test]
fn a_command_that_is_signalled_with_its_executor_has_not_failed() {
    let (mut rig, sleeper) = (Rig::new("drain_timeout = '1h'"), Sleeper::new());
    let id = rig.submit(sh(format!("exec {sleeper}")));
    sleeper.await_count(1);
    let stopped = rig.drain();
    sleeper.wake();
    stopped();
    assert_eq!(await_end_of_attempt(&rig, &id).0, AttemptEnd::WorkerShutdown);
}

#[test]
fn a_failing_store_costs_an_attempt_and_frees_the_slot() {
    for (health, cause) in [
        (Health::Down, "the store is down"),
        (Health::SilentOnReads, "took over 2s"),
        (Health::SilentOnWrites, "uploading the outputs took over 2s"),
    ] {
        let rig = Rig::new("phase_timeout = '2s'");
        *rig.watched.health.lock() = health;
        let id = rig.submit(sh("cat in").file("in", "text"));
        let (end, reason) = await_end_of_attempt(&rig, &id);
        assert!(end == AttemptEnd::Failed && reason.contains(cause), "{end:?}: {reason}");
        *rig.watched.health.lock() = Health::Good;
        assert_eq!(rig.finish(&id).exits(0).stdout, "text");
    }
}

#[test]
fn an_action_whose_supervisor_is_killed_runs_again() {
    for mode in ["", "isolation = 'off'"] {
        let (rig, sleeper) = (Rig::new(mode), Sleeper::new());
        let id = rig.submit(sh(format!("exec {sleeper}")));
        sleeper.await_count(1);
        let supervisor = crate::daemon::parent_of(sleeper.processes()[0]);
        rustix::process::kill_process(supervisor, rustix::process::Signal::KILL).unwrap();
        assert_eq!(await_end_of_attempt(&rig, &id).0, AttemptEnd::Failed);
        eventually("a second attempt", || rig.show(&id).history.get(1).map(drop));
        sleeper.wake();
        rig.finish(&id).exits(143);
    }
}

#[test]
fn a_lease_is_renewed_for_as_long_as_the_command_runs() {
    let rig = Rig::new("lease_ttl = '3s'");
    assert_eq!(rig.run(sh("sleep 5")).exits(0).job.history.len(), 1);
}

#[test]
fn a_job_that_is_no_action_fails_with_the_reason() {
    let rig = Rig::new("");
    let job = JobSpec::default().kind(headrace_cas::job::KIND).payload("junk").attempts(1_u32);
    let job = rig.end_of(&rig.runtime.block_on(rig.client.enqueue(job)).unwrap().id);
    assert!(job.state == State::Failed && job.reason.contains("no action"), "{}", job.reason);
    rig.run(sh("true")).exits(0);
}
