//! A build on every part at once: engines, two gateways, two executors and a bucket.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use tempfile::TempDir;

use super::{Gate, PRIMES};
use crate::harness::bazel::{Workspace, runners};
use crate::harness::{Finished, Process, S3, eventually, headrace, run};

struct Site {
    engines: Vec<String>,
    folder: TempDir,
}

impl Site {
    fn new(engines: usize, s3: &S3) -> Self {
        // On a loopback address of its own, no other test takes an engine's port while it is free.
        let free = |node| TcpListener::bind(format!("127.0.9.{}:0", node + 1))?.local_addr();
        let engines = (0..engines).map(|node| free(node).unwrap().to_string()).collect();
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("s3.toml"), s3.table()).unwrap();
        Self { engines, folder }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = headrace(line.split_whitespace());
        command.current_dir(&self.folder).env("HEADRACE_ENGINE", self.engines.join(","));
        command
    }

    fn serve(&self, line: &str) -> Process {
        Process::server(&mut self.command(line))
    }

    fn engine(&self, node: usize) -> Process {
        let address = &self.engines[node];
        let mut line = format!("engine --data e{node} --listen {address} --http 127.0.0.1:0");
        if self.engines.len() > 1 {
            line += &format!(" --node {node}");
            line.extend(self.engines.iter().enumerate().map(|(n, at)| format!(" --peer {n}={at}")));
        }
        self.serve(&line)
    }

    /// A loaded machine may hold an election at any moment.
    fn ask(&self, line: &str) -> Finished {
        let answer = || run(self.command(line).arg("--json"), "");
        eventually(line, || Some(answer()).filter(|answer| answer.status == Some(0)))
    }

    fn leader(&self) -> usize {
        if self.engines.len() == 1 {
            return 0;
        }
        let roles = || self.ask("cluster status").column("role");
        eventually("a leader", || roles().iter().position(|role| role == "leader"))
    }
}

fn build_while_the_leader_is_killed(engine_count: usize) {
    let s3 = S3::start();
    let site = Site::new(engine_count, &s3);
    let mut engines: Vec<_> = (0..engine_count).map(|node| site.engine(node)).collect();
    site.leader();
    let gateway =
        |name| site.serve(&format!("gateway --data {name} --config s3.toml --grpc 127.0.0.1:0"));
    let gateways = ["a", "b"].map(gateway);
    let _executors = [0, 1].map(|n| {
        let cas = gateways[n].address("grpc");
        site.serve(&format!("executor --name x{n} --data x{n} --slots 1 --cas grpc://{cas}"))
    });
    let workspace = Workspace::new(&gateways[0]);
    let gate = Gate::define(&workspace, 3 + engine_count as u32);
    let mut build = workspace.spawn("build //rules:after");
    gate.await_start();
    let leader = site.leader();
    engines[leader].kill();
    // The action ends with no leader to tell. A second run of it would wait at the gate for good.
    gate.open();
    if engine_count == 1 {
        engines[leader] = site.engine(leader);
    }
    let first = build.finish().exits(0);
    assert_eq!(workspace.read("bazel-bin/rules/after.out"), PRIMES);

    workspace.bazel("clean");
    let newcomer = gateway("empty");
    let other = newcomer.address("grpc");
    let second = workspace.bazel(&format!("build //rules:after --remote_executor=grpc://{other}"));
    assert_eq!(runners(&second), [("remote cache hit", runners(&first)["remote"])].into());
    assert_eq!(workspace.read("bazel-bin/rules/after.out"), PRIMES);
}

#[test]
fn a_build_on_two_gateways_and_a_bucket_outlives_a_lone_engine() {
    build_while_the_leader_is_killed(1);
}

#[test]
fn a_build_on_three_engines_two_gateways_and_a_bucket_outlives_the_leader() {
    build_while_the_leader_is_killed(3);
}
