//! A build whose only gateway restarts, under the flags that the guide recommends.

use std::thread::sleep;
use std::time::Duration;

use super::count;
use crate::harness::bazel::{Workspace, genrule};
use crate::harness::markdown::Page;
use crate::harness::{Farm, Process, eventually};

const ACTIONS: u64 = 24;
/// Longer than Bazel's default retries last.
const DOWNTIME: Duration = Duration::from_secs(4);

/// The guide's flags for retries and timeouts. Its others name its own farm.
fn recommended_flags() -> String {
    let blocks = Page::read("docs/guide/team-farm.md").blocks;
    let bazelrc = blocks.iter().find(|block| block.file_name() == Some(".bazelrc")).unwrap();
    let flags = bazelrc.body.lines().filter_map(|line| line.strip_prefix("build "));
    let wanted = |flag: &&str| flag.starts_with("--remote_retr") || flag.contains("timeout");
    flags.filter(wanted).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_build_with_the_recommended_flags_outlives_a_restart_of_its_gateway() {
    let farm = Farm::engine("");
    let start = |grpc: &str| {
        Process::server(&mut farm.command(&format!("gateway --data gateway --grpc {grpc}")))
    };
    // On a loopback address of its own, no other test takes the port while it is free.
    let mut gateway = start("127.0.9.20:0");
    let _executor = farm.executor("only", &gateway, "--slots 2");
    let workspace = Workspace::new(&gateway);
    workspace.configure(&recommended_flags());
    let names: Vec<_> = (0..ACTIONS).map(|n| format!("r{n}")).collect();
    let inputs: Vec<_> = names.iter().map(String::as_str).collect();
    let parts = names.iter().map(|name| genrule(name, &[], &format!("sleep 0.3; echo {name} >$@")));
    workspace.define(parts.chain([genrule("whole", &inputs, "cat $(SRCS) >$@")]));

    let mut build = workspace.spawn("build //rules:whole");
    eventually("the build to be under way", || (count(&farm, "completed") >= 2).then_some(()));
    gateway.terminate().exits(0);
    assert!(count(&farm, "completed") < ACTIONS, "the gateway stops in mid-build");
    sleep(DOWNTIME);
    let _successor = start(&gateway.address("grpc"));

    build.finish().exits(0);
    assert_eq!(workspace.read("bazel-bin/rules/whole.out"), names.join("\n") + "\n");
    let jobs = farm.run("list").exits(0).lines();
    assert!(jobs.iter().all(|job| job["state"] == "completed" && job["attempt"] == 1), "{jobs:#?}");
}
