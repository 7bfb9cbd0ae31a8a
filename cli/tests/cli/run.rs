//! `run`: a command on an executor.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Farm, Finished, Process, Terminal, eventually, run};

fn command(farm: &Farm, gateway: &Process, line: &str) -> Command {
    farm.command(&format!("run --grpc {} {line}", gateway.address("grpc")))
}

fn remotely(farm: &Farm, line: &str) -> Finished {
    run(&mut command(farm, &farm.server, line), "")
}

fn read(farm: &Farm, path: &str) -> String {
    fs::read_to_string(farm.path(path)).expect(path)
}

/// A `sleep` that lasts until the test ends it. Its duration tells it from any other.
struct Gate(String);

impl Gate {
    fn new(number: u32) -> Self {
        Self(format!("600.{number}{}", std::process::id()))
    }

    fn process(&self) -> Option<Pid> {
        let is_gate = |line: Vec<u8>| line == format!("sleep\0{}\0", self.0).as_bytes();
        let mut all = fs::read_dir("/proc").unwrap().flatten();
        let found = all.find(|entry| fs::read(entry.path().join("cmdline")).is_ok_and(is_gate))?;
        Pid::from_raw(found.file_name().to_str()?.parse().ok()?)
    }
}

#[test]
fn the_output_and_the_status_are_the_commands() {
    let farm = Farm::up("", 1);
    let ran = remotely(&farm, "--env A=b -- sh -c 'echo $A $HEADRACE_ENGINE; echo no >&2; exit 7'");
    assert_eq!((ran.status, &*ran.stdout, &*ran.stderr), (Some(7), "b\n", "no\n"));
    let long = remotely(&farm, "-- seq 500000").exits(0).stdout;
    assert!(long.lines().map(|line| line.parse::<u32>().unwrap()).eq(1..=500_000));
    remotely(&farm, "-- no-such-program").exits(127);
    remotely(&farm, "--timeout 50ms -- sleep 600").exits(1).says("--timeout");
    assert_eq!(remotely(&farm, "--json -- echo hi").exits(0).says("hi").one()["exit_code"], 0);
}

#[test]
fn a_run_comes_from_the_cache_only_on_request() {
    let farm = Farm::up("", 1);
    let cached = ["", "", "--cache", "--cache", ""].map(|flag| {
        remotely(&farm, &format!("--json {flag} -- echo hi")).says("hi").one()["cached"].take()
    });
    assert_eq!(cached, [false, false, false, true, false]);
}

#[test]
fn files_of_every_kind_go_there_and_back() {
    let farm = Farm::up("", 1);
    let large = "0123456789".repeat(500_000);
    fs::create_dir_all(farm.path("in/tree/empty")).unwrap();
    farm.write("in/tree/large", &large);
    farm.write("in/tree/zéro length", "");
    farm.write("in/unsent", "");
    farm.write("script", "#!/bin/sh\nls in; cp -R in/tree out/copy; cp script out/deep/tool");
    fs::set_permissions(farm.path("script"), fs::Permissions::from_mode(0o755)).unwrap();
    symlink("large", farm.path("in/tree/link")).unwrap();
    let line = "--input ./in/tree/ --input in/tree/large --input script \
                --output out/copy --output out/deep/tool -- ./script";
    for _ in 0..2 {
        assert_eq!(remotely(&farm, line).exits(0).stdout, "tree\n");
        assert!(read(&farm, "out/copy/large") == large);
        assert_eq!(read(&farm, "out/copy/zéro length"), "");
        assert_eq!(fs::read_link(farm.path("out/copy/link")).unwrap(), Path::new("large"));
        assert!(farm.path("out/copy/empty").is_dir());
        assert_eq!(fs::read_dir(farm.path("out/copy")).unwrap().count(), 4);
        let is_executable =
            |path| fs::metadata(farm.path(path)).unwrap().permissions().mode() & 0o100;
        assert_eq!(["out/deep/tool", "out/copy/large"].map(is_executable), [0o100, 0]);
    }
}

#[test]
fn outputs_come_after_a_failure_and_a_missing_one_is_an_error() {
    let farm = Farm::up("", 1);
    remotely(&farm, "--output log --output app -- sh -c 'echo why > log; exit 3'").exits(3);
    assert_eq!(read(&farm, "log"), "why\n");
    remotely(&farm, "--output app -- true").exits(1).says("did not make --output app");
}

#[test]
fn nothing_is_written_through_a_link() {
    let farm = Farm::up("", 1);
    fs::create_dir(farm.path("safe")).unwrap();
    farm.write("safe/file", "mine");
    let links = "mkdir out; ln -s ../safe out/folder; ln -s ../safe/file out/file";
    remotely(&farm, &format!("--output out -- sh -c '{links}'")).exits(0);
    assert_eq!(read(&farm, "out/folder/file"), "mine");
    remotely(&farm, "--output out/folder/file -- touch out/folder/file").exits(1).says("is a link");

    farm.write("out/kept", "mine");
    let files = "mkdir -p out/folder; echo theirs | tee out/file > out/folder/file";
    remotely(&farm, &format!("--output out -- sh -c '{files}'")).exits(0);
    let contents =
        ["safe/file", "out/kept", "out/file", "out/folder/file"].map(|it| read(&farm, it));
    assert_eq!(contents, ["mine", "mine", "theirs\n", "theirs\n"]);
}

#[test]
fn what_cannot_run_says_why() {
    let mut farm = Farm::up("[gateway]\nunmatched_grace = '1s'", 1);
    for (flags, cause) in [
        ("--input ../up", "not beneath the current folder"),
        ("--output /absolute", "not beneath the current folder"),
        ("--output .", "cannot be the current folder"),
        ("--input absent", "cannot read ./absent"),
        ("--property gpu=1", "gpu"),
    ] {
        remotely(&farm, &format!("{flags} -- true")).exits(1).says(cause);
    }
    farm.server.kill();
    remotely(&farm, "-- true").exits(1).says(&farm.server.address("grpc")).says("headrace up");
}

#[test]
fn output_is_live_and_an_interrupt_cancels() {
    let (farm, gate) = (Farm::up("[gateway]\nunwatched_grace = '1h'", 1), Gate::new(1));
    let line = format!("-- sh -c 'echo first; echo second >&2; sleep {}'", gate.0);
    let mut running = Process::spawn(&mut command(&farm, &farm.server, &line));
    running.await_output("first");
    running.await_output("second");
    eventually("the gate", || gate.process());
    running.signal(Signal::INT);
    running.finish().exits(130);
    assert_eq!(farm.one("list")["state"], "cancelled");
    eventually("the command to die", || gate.process().is_none().then_some(()));
}

#[test]
fn a_terminal_shows_the_progress() {
    let (farm, mut terminal) = (Farm::engine(""), Terminal::open());
    let gateway = farm.gateway();
    farm.write("large", vec![1; 3 << 20]);
    let mut command = command(&farm, &gateway, "--input large -- true");
    let mut running = command.env("TERM", "xterm").stderr(terminal.device()).spawn().unwrap();
    drop(command);
    terminal.await_text("/3.00 MiB");
    terminal.await_text("Waiting for an executor");
    let _executor = farm.executor("late", &gateway, "");
    assert!(eventually("the run to end", || running.try_wait().unwrap()).success());
}

#[test]
fn a_closed_pipe_cancels_quietly() {
    let farm = Farm::up("[gateway]\nunwatched_grace = '1h'", 1);
    let (_, writer) = std::io::pipe().unwrap();
    let mut command = command(&farm, &farm.server, "-- sh -c 'echo hi; sleep 100'");
    let output = command.stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), &*output.stderr), (Some(141), &b""[..]));
    assert_eq!(farm.one("list")["state"], "cancelled");
}

#[test]
fn a_run_outlives_its_gateway_and_repeats_no_output() {
    let (farm, gate) = (Farm::engine("[gateway]\nunwatched_grace = '1h'"), Gate::new(2));
    let mut gateway = farm.gateway();
    let _executor = farm.executor("only", &gateway, "");
    let script = format!("echo before; sleep {}; echo after | tee made", gate.0);
    let line = format!("--output made -- sh -c '{script}'");
    let mut running = Process::spawn(&mut command(&farm, &gateway, &line));
    running.await_output("before");
    gateway.kill();
    running.await_output("lost the gateway");

    let address = gateway.address("grpc");
    eventually("the gateway's port", || TcpListener::bind(&address).ok());
    let line = format!("gateway --data gateway --config headrace.toml --grpc {address}");
    let _gateway = Process::server(&mut farm.command(&line));
    kill_process(eventually("the gate", || gate.process()), Signal::TERM).unwrap();
    assert_eq!(running.finish().exits(0).stdout, "before\nafter\n");
    assert_eq!(read(&farm, "made"), "after\n");
    assert_eq!(farm.one("list")["attempt"], 1);
}
