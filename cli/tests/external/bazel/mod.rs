//! Real Bazel against real server processes. `HEADRACE_BAZEL` chooses its version.

mod downloads;
mod failover;
mod persistent;
mod platform;
mod restart;

use std::fs;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::bazel::{Workspace, genrule, runners};
use crate::harness::{Farm, Secured, eventually, run};

const PRIMES: &str = "2\n3\n5\n7\n11\n13\n17\n19\n23\n29\n";

/// A step in the middle of a build that lasts until the test ends it.
struct Gate(String);

impl Gate {
    /// `//rules:after` needs the gate, which needs the example's binary.
    fn define(workspace: &Workspace, number: u32) -> Self {
        let seconds = format!("600.{number}{}", std::process::id());
        let wait = format!("sleep {seconds} || true; $(location //:primes) >$@");
        let after = genrule("after", &[":gate"], "cat $< >$@");
        workspace.define([genrule("gate", &["//:primes"], &wait), after]);
        Self(format!("sleep\0{seconds}\0"))
    }

    fn process(&self) -> Option<Pid> {
        let mut all = fs::read_dir("/proc").unwrap().flatten();
        let is_gate = |line: Vec<u8>| line == self.0.as_bytes();
        let found = all.find(|entry| fs::read(entry.path().join("cmdline")).is_ok_and(is_gate))?;
        Pid::from_raw(found.file_name().to_str()?.parse().ok()?)
    }

    fn await_start(&self) -> Pid {
        eventually("the gate to run", || self.process())
    }

    fn await_end(&self) {
        eventually("the gate to end", || self.process().is_none().then_some(()));
    }

    fn open(&self) {
        kill_process(self.await_start(), Signal::TERM).unwrap();
    }
}

fn count(farm: &Farm, state: &str) -> u64 {
    farm.run("stats").exits(0).lines().iter().map(|queue| queue[state].as_u64().unwrap()).sum()
}

#[test]
fn the_example_builds_and_tests_remotely_and_then_comes_from_the_cache() {
    let farm = Farm::up("", 2);
    let workspace = Workspace::new(&farm.server);
    let first = workspace.bazel("test //...");
    assert!(first.stdout.contains("PASSED"), "{first:#?}");
    let executed = count(&farm, "completed");
    assert!(executed >= 6, "three files are compiled, two programs linked and one run");
    assert_eq!(runners(&first), [("remote", executed as u32)].into());
    assert_eq!(run(&mut Command::new(workspace.path("bazel-bin/primes")), "").stdout, PRIMES);

    workspace.bazel("clean");
    let second = workspace.bazel("test //...");
    assert_eq!(runners(&second), [("remote cache hit", executed as u32)].into());
    assert_eq!(count(&farm, "completed"), executed);

    workspace.define([genrule("broken", &[], "echo it $$((6 * 7)) broke >&2; exit 7")]);
    workspace.spawn("build //rules:broken").finish().exits(1).says("it 42 broke").says("Exit 7");
}

#[test]
fn the_example_builds_over_tls_with_a_producers_token_and_a_cache_reader_gets_its_results() {
    let files = Secured::new(&["producer", "cache-read"], "");
    let up = files.server("up --grpc 127.0.0.1:0 --slots 2");
    let workspace = Workspace::new(&up);
    let (grpc, ca) = (up.address("grpc"), files.path("ca.pem"));
    workspace
        .configure(&format!("--remote_executor=grpcs://{grpc} --tls_certificate={}", ca.display()));
    let header = |role| format!("--remote_header=x-api-key={}", Secured::secret(role));
    workspace.spawn("test //...").finish().exits(34).says("needs an access token");

    let first = workspace.bazel(&format!("test //... {}", header("producer")));
    assert!(first.stdout.contains("PASSED") && runners(&first)["remote"] >= 6, "{first:#?}");
    assert_eq!(run(&mut Command::new(workspace.path("bazel-bin/primes")), "").stdout, PRIMES);

    workspace.bazel(&format!("clean {}", header("producer")));
    let cache = format!("--remote_executor= --remote_cache=grpcs://{grpc}");
    let local = "--spawn_strategy=local --noremote_upload_local_results";
    let second = workspace.bazel(&format!("test //... {cache} {local} {}", header("cache-read")));
    assert!(runners(&second)["remote cache hit"] >= 5, "{second:#?}");
}

#[test]
fn a_build_outlives_its_executor() {
    let farm = Farm::engine("");
    let gateway = farm.gateway();
    let mut doomed = farm.executor("doomed", &gateway, "");
    let workspace = Workspace::new(&gateway);
    let gate = Gate::define(&workspace, 1);
    let mut build = workspace.spawn("build //rules:after");
    gate.await_start();
    doomed.kill();
    gate.await_end();
    let _heir = farm.executor("heir", &gateway, "--dispatch probe");
    gate.open();
    build.finish().exits(0);
    assert_eq!(workspace.read("bazel-bin/rules/after.out"), PRIMES);
}

#[test]
fn a_build_outlives_the_engine() {
    let mut farm = Farm::engine("");
    let gateway = farm.gateway();
    let _executor = farm.executor("only", &gateway, "");
    let workspace = Workspace::new(&gateway);
    let gate = Gate::define(&workspace, 2);
    let mut build = workspace.spawn("build //rules:after");
    gate.await_start();
    farm.server.kill();
    // The action ends with no engine to tell. A second run of it would wait at the gate for good.
    gate.open();
    gate.await_end();
    farm.restart();
    build.finish().exits(0);
    assert_eq!(workspace.read("bazel-bin/rules/after.out"), PRIMES);
}

#[test]
fn actions_that_ask_for_a_gpu_run_only_on_the_executor_that_has_one() {
    let farm = Farm::engine("");
    let gateway = farm.gateway();
    let _cpu = farm.executor("cpu", &gateway, "--slots 4");
    let workspace = Workspace::new(&gateway);
    workspace.define((0..12).map(|n| genrule(&format!("r{n}"), &[], "echo $@ >$@")));
    let mut build = workspace.spawn("build //rules:all --remote_default_exec_properties=gpu=1");
    eventually("queued actions", || (count(&farm, "pending") == 4).then_some(()));
    assert_eq!(count(&farm, "completed"), 0);

    let _gpu = farm.executor("gpu", &gateway, "--slots 1 --property gpu=1");
    assert_eq!(runners(&build.finish().exits(0)), [("remote", 12)].into());
    let workers = farm
        .run("list")
        .exits(0)
        .column("id")
        .into_iter()
        .map(|id| farm.one(&format!("show '{id}'"))["history"][0]["worker"].clone());
    assert_eq!(workers.collect::<Vec<_>>(), ["gpu"; 12]);
}

#[test]
fn a_small_build_finishes_while_a_large_one_is_still_queued() {
    const LARGE: u64 = 150;
    let farm = Farm::up("", 1);
    let (large, small) = (Workspace::new(&farm.server), Workspace::new(&farm.server));
    large.define((0..LARGE).map(|n| genrule(&format!("large{n}"), &[], "sleep 1; touch $@")));
    small.define((0..3).map(|n| genrule(&format!("small{n}"), &[], "touch $@")));
    small.bazel("build //rules:all --nobuild");
    let mut build = large.spawn(&format!("build //rules:all --jobs={LARGE}"));
    let all_sent =
        || ["pending", "running", "completed"].map(|it| count(&farm, it)).iter().sum::<u64>();
    eventually("the whole large build to be queued", || (all_sent() >= LARGE).then_some(()));

    assert_eq!(runners(&small.bazel("build //rules:all")), [("remote", 3)].into());
    assert!(count(&farm, "pending") > 0, "in order of arrival, the small build would end last");
    build.signal(Signal::INT);
    build.finish();
}

#[test]
fn builds_succeed_in_a_store_a_third_the_size_of_what_they_write() {
    const PART_BYTES: usize = 512 << 10;
    // Each of four variants writes six parts and their concatenation: 24 MiB in all.
    let farm = Farm::up("[gateway]\nmax_store_size = '8 MiB'", 2);
    let workspace = Workspace::new(&farm.server);
    let parts = ["a", "b", "c", "d", "e", "f"];
    for variant in [1, 2, 3, 4, 1, 2] {
        let part =
            |name| genrule(name, &[], &format!("head -c {PART_BYTES} <(yes {name}{variant}_) >$@"));
        workspace.define(parts.map(part).into_iter().chain([genrule(
            "whole",
            &parts,
            "cat $(SRCS) >$@",
        )]));
        let build = workspace.bazel("build //rules:whole");
        assert_eq!(runners(&build), [("remote", 7)].into(), "the first variants were evicted");
        let expected = parts.map(|name| format!("{name}{variant}_\n").repeat(PART_BYTES / 4));
        assert!(workspace.read("bazel-bin/rules/whole.out") == expected.concat());
    }
}
