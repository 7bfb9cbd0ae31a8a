//! Time, memory and processes, with a cgroup where there is one and without.

use std::time::Duration;

use headrace_cas::proto::Code;
use headrace_executor::ResourceUsage;

use crate::rig::{MODES, Rig, Sleeper, sh};

const LIMIT_MODES: [&str; 3] = ["", "cgroups = false", "isolation = 'off'\ncgroups = false"];
const USE_100_MIB: &str = "dd if=/dev/zero of=/dev/null bs=100M count=1";

/// One child of each kind that tries to outlive its parent.
fn descendants(sleeper: &Sleeper) -> String {
    format!("{sleeper} & setsid {sleeper} & (trap '' TERM HUP; setsid {sleeper} &);")
}

#[test]
fn a_timeout_gives_partial_output_and_leaves_no_descendant() {
    for mode in MODES {
        let (rig, sleeper) = (Rig::new(&format!("{mode}\nkill_grace = '200ms'")), Sleeper::new());
        let action =
            sh(format!("echo so far | tee out; {} sleep 100", descendants(&sleeper))).output("out");
        let done = rig.run(action.with(|action| action.timeout = Duration::from_secs(2)));
        let done = done.fails(Code::DeadlineExceeded, "timed out after 2s");
        assert_eq!((&*done.stdout, done.result.output_files.len()), ("so far\n", 1));
        assert_eq!(sleeper.processes(), []);
    }
}

#[test]
fn an_action_ends_with_its_command_and_takes_its_children_along() {
    for mode in MODES {
        let (rig, sleeper, gate) = (Rig::new(mode), Sleeper::new(), Sleeper::new());
        let id = rig.submit(sh(format!("{} {}", descendants(&sleeper), gate.gate())));
        sleeper.await_count(3);
        let children = sleeper.processes();
        gate.wake();
        rig.finish(&id).exits(0);
        for child in children {
            assert!(
                rustix::process::test_kill_process(child).is_err(),
                "not even a zombie is left"
            );
        }
    }
}

#[test]
fn a_cancelled_action_is_killed_and_the_next_one_runs() {
    for mode in MODES {
        let (rig, sleeper) = (Rig::new(mode), Sleeper::new());
        let id = rig.submit(sh(format!("touch mess; {} wait", descendants(&sleeper))));
        sleeper.await_count(3);
        rig.runtime.block_on(rig.client.cancel(id)).unwrap();
        assert_eq!(rig.stdout(sh("ls; echo next")), "next\n");
        assert_eq!(sleeper.processes(), []);
    }
}

#[test]
fn running_out_of_memory_is_reported_as_that() {
    for mode in LIMIT_MODES {
        let (rig, sleeper) = (Rig::new(mode), Sleeper::new());
        let script = format!("{sleeper} & dd if=/dev/zero of=/dev/null bs=200M");
        let greedy = sh(script).property("max-mem", "67108864");
        rig.run(greedy).fails(Code::FailedPrecondition, "out of memory, at its limit of 64.0 MiB");
        assert_eq!(sleeper.processes(), []);
        rig.run(sh(USE_100_MIB)).exits(0);
    }
}

#[test]
fn too_many_processes_are_reported_as_that() {
    for mode in LIMIT_MODES {
        let (rig, sleeper) = (Rig::new(&format!("{mode}\nmax_processes = 10")), Sleeper::new());
        let done = rig.run(sh(format!("for i in $(seq 40); do {sleeper} & done; wait")));
        done.fails(Code::FailedPrecondition, "limit of 10 processes");
        assert_eq!(sleeper.processes(), []);
        rig.run(sh("for i in $(seq 40); do env true; done")).exits(0);
    }
}

#[test]
fn usage_reaches_the_result_and_sizes_the_next_run() {
    for mode in MODES {
        let rig = Rig::new(mode);
        let action = sh(USE_100_MIB).with(|action| action.job.size_key = "key".into());
        let usage = ResourceUsage::find(rig.run(action.clone()).exits(0).metadata()).unwrap();
        assert!((100 << 20..150 << 20).contains(&usage.peak_memory_bytes), "{usage:?}");
        assert!(usage.user_time_us + usage.system_time_us > 0);
        assert_eq!(rig.run(action).job.size.memory_bytes, 128 << 20);

        let small = ResourceUsage::find(rig.run(sh("true")).metadata()).unwrap();
        assert!(small.peak_memory_bytes < 50 << 20, "{small:?}");
    }
}
