//! Persistent workers. The tool's reply, and so an action's stderr, counts its process's requests.

use std::fs;
use std::time::Duration;

use headrace_cas::proto::Code;
use headrace_executor::ResourceUsage;

use crate::rig::{Action, MODES, Rig, Sleeper, digest, eventually, program};

const LIMIT_MODES: [&str; 3] = ["", "cgroups = false", "isolation = 'off'\ncgroups = false"];
const TOOL: &str = include_str!("persistent_tool.sh");

fn tool(protocol: &str, key: &str, work: impl AsRef<str>) -> Action {
    unstated(protocol, key, work).property("persistentWorkerProtocol", protocol)
}

/// The action does not say which protocol the tool speaks.
fn unstated(protocol: &str, key: &str, work: impl AsRef<str>) -> Action {
    program(&["./tool", "@flags"])
        .executable("tool", TOOL)
        .file("flags", "")
        .file("work", work.as_ref())
        .env("PROTOCOL", if protocol == "json" { "json" } else { "proto" })
        .property("persistentWorkerKey", key)
}

fn work(script: impl AsRef<str>) -> Action {
    tool("json", "key", script)
}

/// How many requests the process has had that runs this action.
#[track_caller]
fn turn(rig: &Rig, action: Action) -> u32 {
    let done = rig.run(action).exits(0);
    assert_eq!(done.job.history.len(), 1);
    done.stderr.parse().unwrap_or_else(|_| panic!("{done:?}"))
}

/// A persistent worker with a child by which the test can tell whether it is alive.
pub(crate) fn with_child(key: &str, child: &Sleeper) -> Action {
    let start = format!("{child} & until grep -q ^sleep /proc/$!/cmdline; do :; done");
    tool("json", key, "").file("start", start)
}

/// The request that the tool gets, which is also its output.
fn echo(protocol: &str) -> Action {
    tool(protocol, "key", r#"printf %s "$request" >out"#).output("out")
}

fn only_output(rig: &Rig, action: Action) -> String {
    String::from_utf8(rig.blob(&rig.run(action).exits(0).result.output_files[0].digest)).unwrap()
}

#[test]
fn one_process_serves_many_actions_in_either_protocol() {
    for mode in MODES {
        let rig = Rig::new(mode);
        for (protocol, first) in [("json", 1), ("proto", 1), ("protobuf", 4)] {
            let action = |script| tool(protocol, "key", script);
            assert_eq!(turn(&rig, action("echo noise >&2")), first);
            let failed = rig.run(action("code=3 output='no good'")).exits(3);
            assert_eq!((&*failed.stdout, &*failed.stderr), ("", "no good"));
            let made = only_output(&rig, action("echo $count >out").output("out"));
            assert_eq!(made, format!("{}\n", first + 2));
        }
    }
}

#[test]
fn a_protocol_that_the_client_does_not_state_is_found_by_trying() {
    let rig = Rig::new("");
    let strict = r#"mkdir once; case $request in '{"arguments"'*) ;; *) exit 2; esac"#;
    for (protocol, script) in [("proto", ""), ("json", ""), ("json", strict)] {
        let action = || unstated(protocol, &format!("{protocol}{}", script.len()), script);
        assert_eq!([turn(&rig, action()), turn(&rig, action())], [1, 2]);
    }
    let crash = || unstated("json", "json0", "exit 3");
    let tried = |stderr: &str| ["(proto)", "(JSON)"].map(|name| stderr.contains(name));
    assert_eq!(tried(&rig.run(crash()).exits(3).stderr), [false, true]);
    assert_eq!(tried(&rig.run(crash()).exits(3).stderr), [true, true]);
}

#[test]
fn a_request_has_the_lines_of_the_flag_files_and_every_input() {
    let rig = Rig::new("");
    let action = |protocol| {
        let action = echo(protocol).file("flags", "a b\n@link\n@@c\n").file("sub/more", "d\n");
        action.symlink("link", "sub/more")
    };
    let request: serde_json::Value = only_output(&rig, action("json")).parse().unwrap();
    assert_eq!(request["arguments"], serde_json::json!(["a b", "d", "@@c"]));
    let paths = request["inputs"].as_array().unwrap().iter().map(|input| &input["path"]);
    assert_eq!(paths.collect::<Vec<_>>(), ["flags", "link", "sub/more", "tool", "work"]);
    let request = only_output(&rig, action("proto"));
    assert!(request.starts_with("..a b..d..@@c"), "{request}");
    assert!(request.contains(&format!("sub/more.@{}", digest(b"d\n").hex())), "{request}");
}

#[test]
fn an_inputs_time_changes_with_its_content_and_with_nothing_else() {
    let rig = Rig::new("");
    let look =
        |content| work("stat -c %Y in >out; cat in >/dev/null").file("in", content).output("out");
    let [first, again, changed, back] =
        ["x=1", "x=1", "x=2", "x=1"].map(|it| only_output(&rig, look(it)));
    assert!(first == again && first != changed && first == back);
}

#[test]
fn a_request_and_a_reply_may_be_larger_than_a_pipe() {
    let rig = Rig::new("");
    let action = work(r#"output=$(echo "$request" | tr -cd '#')"#);
    let action = action.file("flags", "##########\n".repeat(10_000));
    assert!(rig.run(action).exits(0).stderr == "#".repeat(100_000));
}

#[test]
fn paths_start_from_the_working_directory_which_outlasts_each_action() {
    let rig = Rig::new("");
    let action = |script: &str| {
        let action = work("").directory("sub").file("sub/work", script);
        action.with(|it| it.command.arguments = vec!["../tool".into(), "@../flags".into()])
    };
    let request = only_output(&rig, action(r#"echo "$request" >out"#).output("out"));
    assert!(request.contains(r#""../flags""#) && request.contains(r#""work""#), "{request}");
    assert_eq!(turn(&rig, action("mv ../sub ../moved")), 2);
    assert_eq!(turn(&rig, action("test -e work || code=1")), 1);
}

#[test]
fn an_action_that_no_request_can_describe_runs_as_a_plain_process() {
    let rig = Rig::new("");
    for argument in ["flags", "@absent", "@../flags", "@/etc/passwd", "@host", "@up", "@loop"] {
        let action = work("").symlink("host", "/etc/passwd").symlink("up", "../../executor.tag");
        let action = action.file("loop", "@loop");
        let action = action.with(|action| action.command.arguments[1] = argument.into());
        assert_eq!(rig.stdout(action), format!("plain {argument}\n"));
    }
    let rig = Rig::new("persistent_workers.enabled = false");
    assert_eq!(rig.stdout(work("")), "plain @flags\n");
}

#[test]
fn a_process_is_shared_only_by_actions_that_agree_in_everything() {
    let rig = Rig::new("persistent_workers.max_idle = 20");
    let actions = [
        work(""),
        tool("json", "other", ""),
        work("").tenant("red"),
        work("").tenant("blue"),
        work("").with(|action| action.instance = "other"),
        work("").env("LANG", "C"),
        work("").with(|action| action.command.arguments.push("--fast".into())),
        work("").property("network", "on"),
        work("").property("max-mem", "1000000000"),
    ];
    for round in 1..=2 {
        assert_eq!(actions.clone().map(|action| turn(&rig, action)), [round; 9]);
    }
    let other = work(":").file("new", "").with(|action| action.timeout /= 2);
    assert_eq!(turn(&rig, other), 3);
}

#[test]
fn a_process_is_not_reused_once_the_tool_differs_whatever_the_key_says() {
    for mode in MODES {
        let rig = Rig::new(mode);
        let action = || {
            let action = work("").file("start", ". lib/read").file("lib/read", "");
            let action = action.file("named", "").file("tool.runfiles/late", "");
            action.with(|action| action.command.arguments.push("--path=x:named".into()))
        };
        assert_eq!(turn(&rig, action()), 1);
        for path in ["lib/read", "named", "tool.runfiles/late"] {
            assert_eq!(turn(&rig, action().file(path, "# new")), 1, "{path}");
            assert!(turn(&rig, action().file("lib/source", path)) > 1);
        }
        assert_eq!(turn(&rig, action().executable("tool", format!("{TOOL}# new"))), 1);
    }
}

#[test]
fn each_action_finds_exactly_its_own_inputs() {
    for mode in MODES {
        let rig = Rig::new(mode);
        let mess = "mkdir junk; touch junk/a; chmod 0 junk; rm kept; echo changed >kept";
        assert_eq!(turn(&rig, work(mess).file("kept", "same").file("old/a", "").output("o/ut")), 1);
        let look = work(r#"output="$count $(find . | sort | xargs) $(cat kept)""#);
        let found = rig.run(look.file("kept", "same").file("new", "")).exits(0).stderr;
        assert_eq!(found, "2 . ./flags ./kept ./new ./tool ./work same");
    }
}

#[test]
fn a_process_that_goes_on_writing_reaches_neither_the_outputs_nor_the_next_action() {
    for mode in MODES {
        let rig = Rig::new(mode);
        // It keeps the file open, so once that is removed it can trouble nobody.
        let write = "while :; do echo more; done >out & until [ -s out ]; do :; done";
        let done = rig.run(work(write).output("out")).exits(0);
        let output = &done.result.output_files[0].digest;
        assert_eq!(Some(digest(&rig.blob(output)).to_proto()), *output);
        assert_eq!(turn(&rig, work("kill $!; test ! -e out || code=1")), 2);
    }
}

#[test]
fn an_idle_process_is_stopped_and_costs_nothing_if_it_dies_or_wakes() {
    use rustix::process::{Signal, kill_process};
    for mode in MODES {
        let (rig, child) = (Rig::new(mode), Sleeper::new());
        for signal in [Signal::KILL, Signal::CONT] {
            assert_eq!(turn(&rig, with_child("key", &child)), 1);
            let [pid] = child.processes()[..] else { panic!("not one child") };
            let stat = fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_pid())).unwrap();
            let fields: Vec<_> = stat.split(' ').collect();
            assert_eq!(fields[2], "T");
            let parent = rustix::process::Pid::from_raw(fields[3].parse().unwrap()).unwrap();
            kill_process(parent, signal).unwrap();
            child.await_count(0);
        }
        assert_eq!(turn(&rig, with_child("key", &child)), 1);
    }
}

#[test]
fn a_used_process_that_fails_is_replaced_within_the_attempt() {
    let rig = Rig::new("");
    assert_eq!(turn(&rig, work("")), 1);
    for failure in ["exit 9", "echo garbage"] {
        let script = format!("mkdir once || code=1; [ $count = 1 ] || {failure}");
        assert_eq!(turn(&rig, work(script)), 1);
    }
}

#[test]
fn a_tool_that_always_fails_fails_the_action_at_once_and_says_why() {
    for mode in MODES {
        let rig = Rig::new(mode);
        let flood = "yes | head -c 1000000 >&2; echo last words >&2; exit 7";
        for (action, code, texts) in [
            (work("").file("start", "echo no licence >&2; exit 5"), 5, ["no licence", "exited"]),
            (work(flood), 7, ["last words", "exited with code 7"]),
            (work("exit 0"), 1, ["exited with code 0", "JSON"]),
            (work("kill -SEGV $$"), 139, ["exited with code 139", "JSON"]),
            (work("echo Compiling"), 1, ["Compiling", "malformed"]),
            (work("").file("start", "echo {}; sleep 600"), 1, ["{}", "no request"]),
            (tool("proto", "key", r"printf '\377\377\377\177'"), 1, ["longer than", "proto"]),
            (work("").with(|it| it.command.arguments[0] = "./gone".into()), 127, ["./gone"; 2]),
        ] {
            let done = rig.run(action).exits(code);
            assert!(texts.iter().all(|text| done.stderr.contains(text)), "{}", done.stderr);
            assert!(done.stderr.len() < 100_000 && done.job.history.len() == 1);
        }
    }
}

#[test]
fn a_timeout_ends_the_process_with_sigterm_first() {
    for mode in MODES {
        let (rig, child) = (Rig::new(mode), Sleeper::new());
        assert_eq!(turn(&rig, work("")), 1);
        let hang = work(format!("trap 'echo stack $count >&2; exit' TERM; {child} & wait"));
        let done = rig.run(hang.with(|action| action.timeout = Duration::from_secs(2)));
        let done = done.fails(Code::DeadlineExceeded, "timed out after 2s");
        assert!(done.stderr.contains("stack 2"), "{}", done.stderr);
        assert_eq!(child.processes(), []);
        assert_eq!(turn(&rig, work("")), 1);
    }
}

#[test]
fn a_cancel_ends_the_process() {
    for mode in MODES {
        let (rig, child) = (Rig::new(mode), Sleeper::new());
        let id = rig.submit(work(child.to_string()));
        child.await_count(1);
        rig.runtime.block_on(rig.client.cancel(id)).unwrap();
        assert_eq!(turn(&rig, work("")), 1);
        assert_eq!(child.processes(), []);
    }
}

#[test]
fn the_memory_limit_ends_the_process() {
    for mode in LIMIT_MODES {
        let rig = Rig::new(mode);
        let limited = |script| work(script).property("max-mem", "67108864");
        let greedy = limited("dd if=/dev/zero of=/dev/null bs=200M");
        rig.run(greedy).fails(Code::FailedPrecondition, "out of memory, at its limit of 64.0 MiB");
        assert_eq!(turn(&rig, limited("")), 1);
    }
}

#[test]
fn a_drain_ends_idle_and_busy_processes_and_hands_the_action_back() {
    for mode in MODES {
        let mut rig = Rig::new(&format!("{mode}\ndrain_timeout = '0s'"));
        let (idle, busy) = (Sleeper::new(), Sleeper::new());
        turn(&rig, with_child("idle", &idle));
        let id = rig.submit(work(busy.gate()));
        busy.await_count(1);
        rig.drain()();
        assert_eq!((idle.processes(), busy.processes()), (vec![], vec![]));
        assert_eq!(fs::read_dir(rig.path("main/work")).unwrap().count(), 0);
        rig.start("heir", mode).unwrap();
        busy.wake();
        assert_eq!(rig.finish(&id).exits(0).stderr, "1");
    }
}

#[test]
fn the_pool_is_bounded_in_number_memory_and_time() {
    let rig = Rig::new("persistent_workers = { max_idle = 2, max_idle_memory = '20 MiB' }");
    let turns = ["a", "b", "a", "c", "a", "b"].map(|key| turn(&rig, tool("json", key, "")));
    assert_eq!(turns, [1, 1, 2, 1, 3, 1]);
    let large = work("held=$(head -c 30000000 /dev/zero | tr -c x x)");
    assert_eq!([large, work("")].map(|action| turn(&rig, action)), [1, 1]);

    let (rig, child) = (Rig::new("persistent_workers.idle_timeout = '100ms'"), Sleeper::new());
    turn(&rig, with_child("key", &child));
    child.await_count(0);
    let workspaces = || fs::read_dir(rig.path("main/work")).unwrap().count();
    eventually("the workspace to be removed", || (workspaces() == 0).then_some(()));
}

#[test]
fn usage_is_that_of_the_request() {
    let rig = Rig::new("");
    let usage = |script| ResourceUsage::find(rig.run(work(script)).exits(0).metadata()).unwrap();
    let busy = usage("i=0; while [ $i -lt 200000 ]; do i=$((i + 1)); done");
    let lazy = usage("");
    assert!(busy.user_time_us >= 50_000 && lazy.user_time_us < busy.user_time_us / 2, "{lazy:?}");
    assert!((1..50 << 20).contains(&lazy.peak_memory_bytes), "{lazy:?}");
}

#[test]
fn a_persistent_worker_is_isolated_and_shares_no_temporary_file_with_another() {
    let rig = Rig::new("");
    if !rig.has_namespaces() {
        return;
    }
    let look = r#"output="$PWD $(ls /tmp) $(grep -c : /proc/net/dev)"; touch /tmp/mine"#;
    let found = ["a", "b", "a"].map(|key| rig.run(tool("json", key, look)).exits(0).stderr);
    let interfaces = rig.stdout(crate::rig::sh("grep -c : /proc/net/dev"));
    let expected = ["", "", "mine"].map(|tmp| format!("/run/action {tmp} {}", interfaces.trim()));
    assert_eq!(found, expected);
}
