//! `work`: any program as a worker.

use std::fs;

use crate::harness::{Farm, Process, eventually};

/// A job that starts a child, says which, and never ends.
const SPAWN_AND_HANG: &str = "'sleep 600 & echo $! > child.tmp; mv child.tmp child; wait'";

fn await_child(farm: &Farm) -> String {
    eventually("the job's child", || fs::read_to_string(farm.path("child")).ok()).trim().into()
}

fn await_death(pid: &str) {
    // An orphan that nobody reaps stays listed, as a zombie.
    let alive =
        || fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z"));
    eventually("the job's child to die", || (!alive()).then_some(()));
}

#[test]
fn the_program_gets_the_job_and_its_output_is_the_result() {
    let farm = Farm::engine("");
    let script = "echo $HEADRACE_JOB_ID $HEADRACE_JOB_ATTEMPT \"$HEADRACE_ATTR_MY_KEY\"; wc -c";
    let mut worker = farm.spawn(&format!("work --queue q -- sh -c '{script}'"));
    let enqueue = "enqueue --id a --queue q --attr 'my-key=$(exit 1)' --payload-file -";
    farm.feed(enqueue, vec![b'x'; 1 << 20]).exits(0);
    let result = farm.await_state("a", "completed")["result"].take();
    assert_eq!(
        result.as_str().unwrap().split_whitespace().collect::<Vec<_>>(),
        ["a", "1", "$(exit", "1)", "1048576"]
    );
    assert_eq!(worker.terminate().exits(0).one()["outcome"], "completed");
}

#[test]
fn the_exit_status_decides_between_failure_and_retry() {
    let farm = Farm::engine("[engine]\nbackoff_base = '1ms'");
    let _worker = farm.spawn("work --slots 2 -- sh");
    farm.one("enqueue --id broken --payload 'echo no such thing >&2; exit 3'");
    farm.one("enqueue --id flaky --payload '[ $HEADRACE_JOB_ATTEMPT = 3 ] || exit 75'");
    farm.one("enqueue --id killed --attempts 2 --payload 'kill -9 $$'");
    let broken = farm.await_state("broken", "failed");
    assert!(
        broken["reason"].as_str().unwrap().contains("exit status 3: no such thing"),
        "{broken}"
    );
    assert_eq!(broken["attempt"], 1);
    assert_eq!(farm.await_state("flaky", "completed")["attempt"], 3);
    assert_eq!(farm.await_state("killed", "failed")["attempt"], 2);
}

#[test]
fn a_cancel_kills_the_programs_children_and_frees_the_slot() {
    let farm = Farm::engine("");
    let mut worker = farm.spawn("work -- sh");
    farm.one(&format!("enqueue --id a --payload {SPAWN_AND_HANG}"));
    let child = await_child(&farm);
    farm.one("cancel a");
    await_death(&child);
    worker.await_output("stopped a job whose lease is lost");
    farm.one("enqueue --id b --payload 'sleep 600 & echo left behind'");
    assert_eq!(farm.await_state("b", "completed")["result"], "left behind\n");
}

#[test]
fn the_programs_children_die_with_a_worker_that_is_killed() {
    let farm = Farm::engine("");
    let mut worker = farm.spawn("work -- sh");
    farm.one(&format!("enqueue --id a --payload {SPAWN_AND_HANG}"));
    let child = await_child(&farm);
    worker.kill();
    await_death(&child);
}

#[test]
fn a_timeout_fails_the_job() {
    let farm = Farm::engine("");
    let _worker = farm.spawn("work --timeout 50ms -- sleep 600");
    farm.one("enqueue --id a");
    assert!(
        farm.await_state("a", "failed")["reason"].as_str().unwrap().contains("timeout of 50ms")
    );
}

#[test]
fn a_stopping_worker_hands_its_job_back() {
    let farm = Farm::engine("");
    let mut worker = Process::spawn(&mut farm.command("work --drain 10ms -- sh"));
    farm.one(&format!("enqueue --id a --payload {SPAWN_AND_HANG}"));
    let child = await_child(&farm);
    worker.terminate().exits(0);
    await_death(&child);
    let job = farm.one("show a");
    assert!(job["state"] == "pending" && job["history"][0]["end"] == "worker-shutdown", "{job}");
}

#[test]
fn a_missing_program_stops_the_worker_and_costs_the_job_nothing() {
    let farm = Farm::engine("");
    farm.one("enqueue --id a --attempts 1");
    farm.run("work -- ./no-such-program").exits(1).says("cannot start ./no-such-program");
    assert_eq!(farm.one("claim")["attempt"], 1);
}
