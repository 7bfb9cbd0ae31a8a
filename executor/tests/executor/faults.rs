//! Stops and outages, none of which may show as a command's exit code.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use headrace_client::{AttemptEnd, JobSpec, Options, State};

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
fn a_store_that_is_down_costs_no_attempt() {
    let rig = Rig::new("");
    *rig.observed.health.lock() = Health::Down;
    let id = rig.submit(sh("cat in").file("in", "text").with(|action| action.job.attempts = 1));
    let (end, reason) = await_end_of_attempt(&rig, &id);
    assert!(end == AttemptEnd::Released && reason.contains("the store is down"), "{reason}");
    *rig.observed.health.lock() = Health::Good;
    let done = rig.finish(&id).exits(0);
    assert_eq!((&*done.stdout, done.job.history.len()), ("text", 2));
}

#[test]
fn an_action_that_brings_the_store_down_each_time_runs_out_of_attempts() {
    let rig = Rig::new("");
    *rig.observed.health.lock() = Health::CrashesOnReads;
    let id = rig.submit(sh("cat in").file("in", "text").with(|action| action.job.attempts = 1));
    let job = rig.end_of(&id);
    let ends: Vec<_> = job.history.iter().filter_map(|attempt| attempt.end).collect();
    // The history keeps only the last two hand-backs before a lease.
    assert_eq!(ends, [AttemptEnd::Released, AttemptEnd::Released, AttemptEnd::Failed]);
    assert_eq!(job.state, State::Failed);
}

#[test]
fn a_store_that_fails_only_an_actions_transfers_costs_an_attempt_and_frees_the_slot() {
    for (health, cause) in [
        (Health::SilentOnReads, "took over 2s"),
        (Health::SilentOnWrites, "uploading the outputs took over 2s"),
    ] {
        let rig = Rig::new("phase_timeout = '2s'");
        *rig.observed.health.lock() = health;
        let id = rig.submit(sh("cat in").file("in", "text"));
        let (end, reason) = await_end_of_attempt(&rig, &id);
        assert!(end == AttemptEnd::Failed && reason.contains(cause), "{end:?}: {reason}");
        *rig.observed.health.lock() = Health::Good;
        assert_eq!(rig.finish(&id).exits(0).stdout, "text");
    }
}

#[test]
fn outputs_wait_for_a_full_store_and_the_command_never_runs_again() {
    for (health, state) in [
        (Health::FullOnce, State::Completed),
        (Health::Full, State::Failed),
        (Health::FullForResults, State::Failed),
    ] {
        let rig = Rig::new("phase_timeout = '4s'");
        *rig.observed.health.lock() = health;
        let job = rig.end_of(&rig.submit(sh("echo output")));
        assert_eq!((job.state, job.history.len()), (state, 1), "{health:?}");
        let is_named = job.reason.ends_with("no room for the action's outputs: all held");
        assert!(is_named == (state == State::Failed) && !job.result.is_empty(), "{}", job.reason);
    }
}

#[test]
fn large_transfers_may_take_longer_than_a_phase() {
    let rig = Rig::new("phase_timeout = '3s'");
    *rig.observed.health.lock() = Health::SlowOnStreams(Duration::from_secs(4));
    let done = rig.run(sh("cat in in").file("in", "x".repeat(3 << 20))).exits(0);
    assert_eq!((done.stdout.len(), done.job.history.len()), (6 << 20, 1));
}

#[test]
fn a_download_outlives_the_action_that_began_it() {
    let rig = Rig::new("slots = 2");
    let action = sh("cat in").file("in", "shared");
    *rig.observed.health.lock() = Health::Distant(Duration::from_secs(1));
    let [first, second] = [(); 2].map(|()| rig.submit(action.clone()));
    eventually("the tree to be read", || rig.observed.reads.lock().first().map(drop));
    rig.runtime.block_on(rig.client.cancel(first)).unwrap();
    assert_eq!(rig.finish(&second).exits(0).stdout, "shared");
    assert_eq!(rig.observed.times_read("shared"), 1);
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

/// A relay to `target`. Raising the number silences the connections made so far, and closes none.
fn relay(target: String) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, cuts) = (listener.local_addr().unwrap(), Arc::new(AtomicUsize::new(0)));
    let shared = cuts.clone();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&target) else { return };
            let born = shared.load(Ordering::SeqCst);
            let back = (far.try_clone().unwrap(), near.try_clone().unwrap());
            for (mut from, mut to) in [(near, far), back] {
                let (cuts, mut data) = (shared.clone(), [0; 4096]);
                thread::spawn(move || {
                    while let Ok(len @ 1..) = from.read(&mut data) {
                        if cuts.load(Ordering::SeqCst) == born {
                            _ = to.write_all(&data[..len]);
                        }
                    }
                });
            }
        }
    });
    (address.to_string(), cuts)
}

#[test]
fn an_idle_executor_notices_a_silent_connection_and_reconnects() {
    for mode in ["dispatch = 'pull'", "dispatch = 'probe'"] {
        let mut rig = Rig::bare(crate::rig::open_folder_in(std::env::temp_dir()).unwrap());
        let (address, cuts) = relay(rig.address());
        let pings = Options::new(address).ping_interval(Duration::from_millis(100));
        rig.start_with("main", mode, pings.ping_timeout(Duration::from_secs(2))).unwrap();
        rig.run(sh("true")).exits(0);
        cuts.fetch_add(1, Ordering::SeqCst);
        assert_eq!(rig.stdout(sh("echo back")), "back\n");
    }
}

#[test]
fn a_command_that_traps_the_signal_to_its_whole_service_has_no_result() {
    for mode in ["", "isolation = 'off'"] {
        let (mut rig, sleeper) =
            (Rig::new(&format!("drain_timeout = '1h'\n{mode}")), Sleeper::new());
        let id = rig.submit(sh(format!("trap 'exit 0' TERM; {sleeper} & wait")));
        sleeper.await_count(1);
        let command = crate::daemon::parent_of(sleeper.processes()[0]);
        let stopped = rig.drain();
        for process in [crate::daemon::parent_of(command), command] {
            rustix::process::kill_process(process, rustix::process::Signal::TERM).unwrap();
        }
        stopped();
        assert_eq!(await_end_of_attempt(&rig, &id).0, AttemptEnd::WorkerShutdown);
    }
}

#[test]
fn a_busy_executor_keeps_telling_the_engine_what_it_offers() {
    let (rig, sleeper) = (Rig::new(""), Sleeper::new());
    rig.submit(sh(sleeper.gate()));
    sleeper.await_count(1);
    let blank = headrace_client::WorkerSpec::default().name("main");
    rig.runtime.block_on(rig.client.heartbeat(blank)).unwrap();
    eventually("a heartbeat", || {
        rig.runtime.block_on(rig.client.workers()).unwrap()[0]
            .spec
            .properties
            .get("cores")
            .map(drop)
    });
    sleeper.wake();
}
