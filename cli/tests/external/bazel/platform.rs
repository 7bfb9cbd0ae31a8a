//! Platform properties, and the endings that Bazel must not retry.

use std::net::TcpListener;

use super::Gate;
use crate::harness::Farm;
use crate::harness::bazel::{Workspace, genrule};

fn rule(name: &str, script: &str, properties: &str) -> String {
    let rule = genrule(name, &[], script);
    format!("{}, exec_properties = {{{properties}}})\n", rule.trim_end().trim_end_matches(')'))
}

/// A test that passes if it reaches a port of the host.
fn connecting(name: &str, more: &str) -> String {
    format!("connecting_test(name = {name:?}, tags = [\"requires-network\"], {more})\n")
}

const TEST_RULE: &str = r##"
def _implementation(ctx):
    script = ctx.actions.declare_file(ctx.label.name + ".sh")
    ctx.actions.write(script, "#!/bin/bash\nexec 3<>/dev/tcp/127.0.0.1/PORT", is_executable = True)
    return DefaultInfo(executable = script)

connecting_test = rule(_implementation, test = True)
"##;

fn jobs_of(farm: &Farm, name: &str) -> Vec<String> {
    let is_its = |id: &String| {
        farm.one(&format!("show {id}"))["attrs"]["target"]
            .to_string()
            .contains(&format!(":{name}\""))
    };
    farm.run("list").exits(0).column("id").into_iter().filter(is_its).collect()
}

#[test]
fn properties_take_effect_and_an_ending_that_would_repeat_is_not_retried() {
    if std::env::var("HEADRACE_BAZEL").is_ok_and(|version| version == "4") {
        eprintln!("not run: Bazel 4 names no target in its requests, and has no `test.` prefix");
        return;
    }
    let config =
        "[gateway]\nattempts = 2\nunmatched_grace = '2s'\nnetwork_tests = ['//rules:listed']";
    let farm = Farm::engine(config);
    let gateway = farm.gateway();
    let _executor = farm.executor("one", &gateway, "--slots 2");
    let workspace = Workspace::new(&gateway);
    workspace.configure("--remote_retries=5");

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    workspace.write("rules/test.bzl", TEST_RULE.replace("PORT", &port));
    let hints = "'resources:cpu': '1', 'resources:memory': '64', 'EstimatedMemory': '64MB', \
                 'cache-silo-key': 'v2', 'Pool': '', 'env-overrides': 'A=1'";
    workspace.define([
        "load(':test.bzl', 'connecting_test')\n".into(),
        connecting("tagged", ""),
        connecting("listed", ""),
        connecting("asking", "exec_properties = {'test.network': 'on'}"),
        rule("hinted", "echo $$A >$@", hints),
        rule(
            "greedy",
            "echo ate $$((6 * 7)) >&2; head -c 1G /dev/zero | tail >$@",
            "'max-mem': '64MB'",
        ),
        rule("homeless", "touch $@", "'Pool': 'absent'"),
        rule("malformed", "touch $@", "'EstimatedCPU': 'many'"),
    ]);
    workspace.bazel("test //rules:listed //rules:asking //rules:hinted");
    assert_eq!(workspace.read("bazel-bin/rules/hinted.out"), "1\n");
    let tagged = workspace.bazel("query attr(tags,\"requires-network\",tests(//rules/...))").stdout;
    assert_eq!(tagged.lines().count(), 3, "{tagged}");
    // The tag alone does not reach the server.
    workspace.spawn("test //rules:tagged").finish().exits(3);

    let fails = |name: &str| workspace.spawn(&format!("build //rules:{name}")).finish().exits(34);
    fails("greedy").says("out of memory").says("ate 42");
    fails("homeless").says("no worker offers Pool=absent");
    fails("malformed").says("EstimatedCPU=\"many\"");
    assert_eq!(["greedy", "homeless", "malformed"].map(|it| jobs_of(&farm, it).len()), [1, 1, 0]);

    let seconds = format!("600.7{}", std::process::id());
    let gate = Gate(format!("sleep\0{seconds}\0"));
    workspace.define([
        genrule("stuck", &[], &format!("echo got to $$((6 * 7)) >&2; sleep {seconds}; touch $@")),
        rule("doomed", "touch $@", "'Pool': 'broken'"),
    ]);
    let mut build = workspace.spawn("build //rules:stuck");
    gate.await_start();
    farm.one(&format!("cancel {}", jobs_of(&farm, "stuck")[0]));
    build.finish().exits(34).says("cancelled on request").says("got to 42");

    let mut build = workspace.spawn("build //rules:doomed");
    for _ in 0..2 {
        let job = farm.one("claim --kind reapi --property Pool=broken --property headrace.exclusive=Pool --wait 2m");
        farm.one(&format!("fail {} --lease {} --retry --reason on-fire", job["id"], job["lease"]));
    }
    build.finish().exits(34).says("on-fire");
    assert_eq!(["stuck", "doomed"].map(|it| jobs_of(&farm, it).len()), [1, 1]);
}
