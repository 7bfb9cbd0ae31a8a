//! How a command is started, and what its client learns of it.

use headrace_cas::DigestFunction;
use headrace_cas::job::{LiveReader, Stream};
use headrace_cas::proto::Code;

use crate::rig::{MODES, Rig, Sleeper, eventually, program, sh};

#[test]
fn exit_code_and_both_logs_reach_the_result() {
    for mode in MODES {
        let rig = Rig::new(mode);
        let script =
            "echo one; echo two >/dev/stdout; echo bad >&2; echo worse >/dev/stderr; exit 3";
        let done = rig.run(sh(script)).exits(3);
        assert_eq!((&*done.stdout, &*done.stderr), ("one\ntwo\n", "bad\nworse\n"));
        rig.run(sh("kill -SEGV $$")).exits(139);
        rig.run(sh("kill -TERM $$")).exits(143);
    }
}

#[test]
fn every_timestamp_is_set_and_in_order() {
    let done = Rig::new("").run(sh("true")).exits(0);
    let metadata = done.metadata();
    let times = [
        metadata.queued_timestamp,
        metadata.worker_start_timestamp,
        metadata.input_fetch_start_timestamp,
        metadata.input_fetch_completed_timestamp,
        metadata.execution_start_timestamp,
        metadata.execution_completed_timestamp,
        metadata.output_upload_start_timestamp,
        metadata.output_upload_completed_timestamp,
        metadata.worker_completed_timestamp,
    ];
    let times = times.map(|time| time.map(|time| (time.seconds, time.nanos)).unwrap());
    assert!(times.is_sorted() && times[4] < times[5], "{times:?}");
    assert_eq!(metadata.worker, "main");
}

#[test]
fn a_command_inherits_no_variable_file_input_or_signal_setting() {
    for mode in MODES {
        let rig = Rig::new(mode);
        let environment = rig.stdout(program(&["env"]).env("A", "b=c"));
        assert_eq!(environment, "A=b=c\nPATH=/usr/local/bin:/usr/bin:/bin\n");
        assert_eq!(rig.stdout(program(&["ls", "/proc/self/fd"])), "0\n1\n2\n3\n");
        assert_eq!(rig.stdout(program(&["cat"])), "");
        let masks = rig.stdout(program(&["grep", "-E", "^Sig(Blk|Ign)", "/proc/self/status"]));
        // The C library keeps the two signals after 31 for itself.
        let standard = |line: &str| u64::from_str_radix(&line[8..], 16).unwrap() & 0x7fff_ffff;
        assert_eq!(masks.lines().map(standard).collect::<Vec<_>>(), [0, 0]);
    }
}

#[test]
fn the_program_is_found_as_each_client_expects() {
    let rig = Rig::new("");
    let run = |name, path| {
        let action = program(&[name]).directory("in").env("PATH", path);
        let action = action.executable("in/bin/tool", "#!/bin/sh\necho $0");
        rig.run(action.executable("in/bare", "echo no header").file("in/plain", ""))
    };
    assert_eq!(run("bin/tool", "/bin").exits(0).stdout, "bin/tool\n");
    assert_eq!(run("./bin/tool", "/bin").exits(0).stdout, "./bin/tool\n");
    assert_eq!(run("tool", "/absent:bin").exits(0).stdout, "bin/tool\n");
    assert_eq!(run("bare", "/bin").exits(0).stdout, "no header\n");
    assert!(run("absent", "/bin").exits(127).stderr.contains("cannot run absent"));
    assert!(run("./plain", "/bin").exits(126).stderr.contains("Permission denied"));
}

#[test]
fn the_working_directory_is_made_if_absent() {
    let rig = Rig::new("");
    assert!(rig.stdout(sh("pwd").directory("not/there")).ends_with("/not/there\n"));
    assert_eq!(rig.stdout(sh("ls").directory(".").file("here", "")), "here\n");
}

#[test]
fn malformed_commands_are_refused_with_the_cause() {
    let rig = Rig::new("");
    rig.run(program(&[])).fails(Code::InvalidArgument, "no program");
    rig.run(program(&["echo", "a\0b"])).fails(Code::InvalidArgument, "NUL");
    rig.run(sh("true").env("A=B", "c")).fails(Code::InvalidArgument, "\"A=B\"");
}

#[test]
fn process_wrappers_go_before_the_command() {
    let rig = Rig::new("process_wrappers = { a = ['env', 'BY=a'], b = ['env', 'ALSO=b'] }");
    let action = sh("echo ${BY-}${ALSO-}");
    assert_eq!(rig.stdout(action.clone()), "\n");
    let action = action.property("process-wrapper", "a");
    assert_eq!(rig.stdout(action.clone()), "a\n");
    assert_eq!(rig.stdout(action.property("process-wrapper", "b")), "ab\n");
}

#[test]
fn an_action_keeps_its_digest_function() {
    let rig = Rig::new("");
    let action = sh("cat in | tee out").file("in", "text").output("out");
    let done = rig.run(action.with(|action| action.function = DigestFunction::Blake3)).exits(0);
    let expected = Some(headrace_cas::Digest::of(DigestFunction::Blake3, b"text").to_proto());
    assert_eq!(done.result.output_files[0].digest, expected);
    assert_eq!(done.result.stdout_digest, expected);
}

#[test]
fn a_long_log_is_whole_up_to_its_limit() {
    let rig = Rig::new("max_log_size = '3 MB'");
    let done = rig.run(sh("seq 100000; yes | head -c 9000000 >&2")).exits(0);
    assert!(done.stdout.lines().map(|line| line.parse::<u32>().unwrap()).eq(1..=100_000));
    let note = "\nheadrace: output cut at 3000000 bytes\n";
    assert!(done.stderr == "y\n".repeat(1_500_000) + note);
}

#[test]
fn a_follower_sees_output_while_the_command_runs() {
    let (rig, first, second) = (Rig::new(""), Sleeper::new(), Sleeper::new());
    let id = rig.submit(sh(format!("echo one; {}; echo two; {}", first.gate(), second.gate())));
    let follow = LiveReader::follow(rig.cas.clone(), &id, Stream::Stdout, 0);
    let mut reader = rig.runtime.block_on(follow).unwrap();
    for (line, gate) in [("one\n", first), ("two\n", second)] {
        let piece = eventually("live output", || {
            rig.runtime.block_on(reader.catch_up(&rig.show(&id).progress)).unwrap();
            rig.runtime.block_on(reader.next()).unwrap()
        });
        assert_eq!(piece, line);
        gate.wake();
    }
    assert_eq!(rig.finish(&id).exits(0).stdout, "one\ntwo\n");
}
