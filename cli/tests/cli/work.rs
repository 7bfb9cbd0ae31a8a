//! `work`: any program as a worker.

use std::fs;

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Farm, Http, Process, eventually, run};

/// A job that starts a child, says which, and never ends.
const SPAWN_AND_HANG: &str = "'sleep 600 & echo $! > child.tmp; mv child.tmp child; wait'";

/// A job whose shell dies of SIGTERM at once. Its child cleans up for as long as `hold` exists.
const CLEANS_UP: &str = r#"
sh -c 'trap "touch cleaning; while [ -e hold ]; do sleep 0.05; done; echo done; touch cleaned; exit" TERM
  echo $$ > child.tmp; mv child.tmp child; while :; do sleep 0.05; done'
exit 1
"#;

/// A worker with a job of [`CLEANS_UP`] under way, and the id of the job's child.
fn start_cleaner(farm: &Farm, flags: &str) -> (Process, String) {
    farm.write("hold", "");
    let worker = farm.spawn(&format!("work {flags} --script -- sh"));
    farm.feed("enqueue --id a --payload-file -", CLEANS_UP).exits(0);
    (worker, await_child(farm))
}

fn await_file(farm: &Farm, name: &str) {
    eventually(name, || farm.path(name).exists().then_some(()));
}

fn finish_cleaning(farm: &Farm) {
    fs::remove_file(farm.path("hold")).unwrap();
    await_file(farm, "cleaned");
}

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

#[test]
fn a_script_is_a_private_file_that_no_step_can_swallow() {
    let farm = Farm::engine("");
    let mut worker = farm.spawn("work --script -- sh -e");
    let script = format!("wc -c\nls -l \"$0\"\necho \"$0\"\n{}exit 1\n", "# more\n".repeat(10_000));
    farm.feed("enqueue --id a --payload-file -", script).exits(0);
    let job = farm.await_state("a", "failed");
    let lines: Vec<_> = job["result"].as_str().unwrap().lines().map(str::trim).collect();
    assert!(lines[0] == "0" && lines[1].starts_with("-rw-------"), "{lines:?}");
    assert!(!fs::exists(lines[2]).unwrap());
    assert!(!worker.terminate().exits(0).stderr.contains("--script"));
}

#[test]
fn a_script_is_removed_even_if_the_worker_is_killed() {
    let farm = Farm::engine("");
    let mut worker = farm.spawn("work --script -- sh");
    farm.one("enqueue --payload 'echo $0 > child; echo under way; sleep 600'");
    worker.await_output("under way");
    let script = await_child(&farm);
    assert!(fs::exists(&script).unwrap());
    worker.kill();
    eventually("the script to go", || (!fs::exists(&script).unwrap()).then_some(()));
}

#[test]
fn a_script_that_cannot_run_costs_the_job_nothing() {
    let farm = Farm::engine("");
    farm.one("enqueue --id a --attempts 1");
    farm.run("work --script -- sh -s").exits(1).says("which --script leaves empty");
    let mut work = farm.command("work --script -- sh");
    run(work.env("TMPDIR", farm.path("missing")), "").exits(1).says("cannot write the script");
    assert_eq!(farm.one("claim")["attempt"], 1);
}

#[test]
fn an_interpreter_with_no_script_gets_a_warning() {
    let farm = Farm::engine("");
    let warns = |command: &&str| {
        let mut worker = farm.spawn(&format!("work -- {command}"));
        worker.await_output("waiting for jobs");
        worker.stderr().contains("use `work --script`")
    };
    let unsafe_forms = [
        "sh",
        "sh -e",
        "/bin/bash --norc -euo pipefail",
        "bash -s one",
        "sh /dev/stdin",
        "env A=b sh -e",
        "docker run -i python sh",
        "python3.12 -W error -",
        "perl -Mstrict",
    ];
    let safe_forms =
        ["cat", "sh -e job.sh", "sh -ec cat", "python3 -mjob", "node --eval=1", "./perform sh"];
    assert_eq!(unsafe_forms.into_iter().find(|it| !warns(it)), None);
    assert_eq!(safe_forms.into_iter().find(warns), None);
}

#[test]
fn a_timeout_lets_a_trap_run_but_not_complete_the_job() {
    let farm = Farm::engine("");
    let _worker = farm.spawn("work --timeout 3s --grace 1h --script -- sh");
    farm.one(r#"enqueue --id a --payload 'trap "echo cleaned; exit 0" TERM; sleep 600 & wait'"#);
    let job = farm.await_state("a", "failed");
    assert!(job["reason"].as_str().unwrap().contains("timeout of 3s"), "{job}");
    assert_eq!(job["result"], "cleaned\n");
}

#[test]
fn a_cancelled_program_keeps_its_slot_while_it_cleans_up() {
    let farm = Farm::engine("");
    let _worker = start_cleaner(&farm, "--grace 1h");
    farm.one("enqueue --id b --payload 'test -e cleaned'");
    farm.one("cancel a");
    await_file(&farm, "cleaning");
    assert_eq!(farm.one("show b")["state"], "pending");
    finish_cleaning(&farm);
    farm.await_state("b", "completed");
}

#[test]
fn a_program_whose_lease_is_lost_is_killed_after_the_grace_period() {
    let farm = Farm::engine("");
    let (_worker, child) = start_cleaner(&farm, "--grace 3s --ttl 9s");
    let lease = farm.one("show a")["history"][0]["lease"].to_string();
    farm.one(&format!("fail a --lease {lease}"));
    await_file(&farm, "cleaning");
    await_death(&child);
    assert!(!farm.path("cleaned").exists());
}

#[test]
fn a_stopping_worker_holds_the_job_until_its_program_has_cleaned_up() {
    for (drain, is_cut_short) in [("10ms", false), ("1h", true)] {
        let farm = Farm::engine("");
        let (mut worker, _) = start_cleaner(&farm, &format!("--grace 1h --drain {drain}"));
        worker.signal(Signal::TERM);
        worker.await_output("draining");
        if is_cut_short {
            worker.signal(Signal::TERM);
        }
        await_file(&farm, "cleaning");
        assert_eq!(farm.one("show a")["state"], "running");
        finish_cleaning(&farm);
        worker.finish().exits(0);
        assert_eq!(farm.one("show a")["history"][0]["end"], "worker-shutdown");
    }
}

#[test]
fn a_third_signal_kills_the_program() {
    let farm = Farm::engine("");
    let (mut worker, child) = start_cleaner(&farm, "--grace 1h --drain 1h");
    for answer in ["draining", "signal again to kill"] {
        worker.signal(Signal::TERM);
        worker.await_output(answer);
    }
    worker.terminate().exits(0);
    await_death(&child);
}

#[test]
fn a_child_that_is_left_behind_may_clean_up() {
    let farm = Farm::engine("");
    let _worker = farm.spawn("work --grace 1h --script -- sh");
    farm.write("cleaner.sh", CLEANS_UP);
    farm.one("enqueue --id a --payload 'sh cleaner.sh & until [ -e child ]; do sleep 0.05; done'");
    farm.await_state("a", "completed");
    assert!(farm.path("cleaned").exists());
}

#[test]
fn a_long_reason_keeps_both_ends_from_the_command_line_and_over_http() {
    let farm = Farm::engine("");
    let traceback = format!("Traceback{}KeyError", " in frame".repeat(1200));
    let [a, b] = ["a", "b"].map(|id| {
        farm.one(&format!("enqueue --id {id}"));
        farm.one("claim")["lease"].take()
    });
    farm.one(&format!("fail a --lease {a} --reason '{traceback}'"));
    Http::of(&farm.server).ok("POST jobs/b/fail", json!({"lease": b, "reason": traceback}));
    for id in ["a", "b"] {
        let reason = farm.await_state(id, "failed")["reason"].take();
        let reason = reason.as_str().unwrap();
        assert!(reason.contains("Traceback in") && reason.ends_with("KeyError"), "{reason}");
    }
}
