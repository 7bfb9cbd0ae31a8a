//! A rule that runs on remote persistent workers.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::harness::Farm;
use crate::harness::bazel::{Workspace, runners};

const PROTOCOLS: [&str; 2] = ["proto", "json"];
const SOURCES: u32 = 4;
const TOOL: &str = include_str!("persistent_tool.py");
const RULE: &str = r#"
def _upper(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".out")
    flags = ctx.actions.args().add(ctx.file.src).add(out)
    flags.use_param_file("@%s", use_always = True).set_param_file_format("multiline")
    ctx.actions.run(
        executable = ctx.file._tool,
        tools = [ctx.file._tool],
        inputs = [ctx.file.src],
        outputs = [out],
        arguments = [ctx.attr.protocol, flags],
        mnemonic = "Upper",
        execution_requirements = {
            "supports-workers": "1",
            "requires-worker-protocol": ctx.attr.protocol,
        },
    )
    return DefaultInfo(files = depset([out]))

upper = rule(_upper, attrs = {
    "src": attr.label(allow_single_file = True),
    "protocol": attr.string(),
    "_tool": attr.label(default = "tool.py", allow_single_file = True, cfg = "exec"),
})
"#;

/// Builds from new sources. For each protocol, gives the one process that did all the work and the
/// numbers of the requests.
fn build(workspace: &Workspace, word: &str) -> [(String, Vec<u32>); 2] {
    (0..SOURCES).for_each(|n| workspace.write(&format!("rules/{n}.txt"), format!("{word}{n}")));
    let build = workspace.bazel("build //rules:all --experimental_remote_mark_tool_inputs");
    assert_eq!(runners(&build), [("remote", 2 * SOURCES)].into());
    PROTOCOLS.map(|protocol| {
        let (mut processes, mut counts) = (BTreeSet::new(), Vec::new());
        for n in 0..SOURCES {
            let output = workspace.read(&format!("bazel-bin/rules/{protocol}{n}.out"));
            let words: Vec<_> = output.split(' ').collect();
            assert_eq!(words[0], format!("{word}{n}").to_uppercase());
            processes.insert(words[1].to_owned());
            counts.push(words[2].parse().unwrap());
        }
        assert_eq!(processes.len(), 1, "{protocol}: {counts:?}");
        counts.sort_unstable();
        (processes.pop_first().unwrap(), counts)
    })
}

#[test]
fn two_builds_share_one_persistent_worker_for_each_protocol_until_the_tool_changes() {
    if std::env::var("HEADRACE_BAZEL").is_ok_and(|version| version == "4") {
        eprintln!("not run: Bazel 4 cannot ask for remote persistent workers");
        return;
    }
    let farm = Farm::up("", 1);
    let workspace = Workspace::new(&farm.server);
    workspace.write("rules/upper.bzl", RULE);
    workspace.write("rules/tool.py", TOOL);
    fs::set_permissions(workspace.path("rules/tool.py"), PermissionsExt::from_mode(0o755)).unwrap();
    let targets = PROTOCOLS.into_iter().flat_map(|protocol| {
        (0..SOURCES).map(move |n| {
            format!("upper(name = '{protocol}{n}', src = '{n}.txt', protocol = '{protocol}')\n")
        })
    });
    workspace.define(["load(':upper.bzl', 'upper')\n".into()].into_iter().chain(targets));

    let first = build(&workspace, "first");
    let second = build(&workspace, "second");
    workspace.write("rules/tool.py", format!("{TOOL}# changed\n"));
    let third = build(&workspace, "third");
    for ((first, second), third) in first.into_iter().zip(second).zip(third) {
        assert!(first.0 == second.0 && second.0 != third.0);
        assert_eq!([first.1, second.1, third.1], [[1, 2, 3, 4], [5, 6, 7, 8], [1, 2, 3, 4]]);
    }
}
