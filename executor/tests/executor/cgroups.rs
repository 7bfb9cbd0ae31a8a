//! The CPU limit, and what keeps an executor alive when its actions take all that there is.

use std::path::{Path, PathBuf};
use std::{env, fs};

use headrace_executor::ResourceUsage;

use crate::daemon::{ROLE, cgroups_of, run_again};
use crate::rig::{Action, Rig, Sleeper, eventually, sh};

const CONTAINER_BYTES: u64 = 256 << 20;
/// A host that is out of memory can stall for longer than the usual lease.
const TWO_SLOTS: &str = "slots = 2\nlease_ttl = '3m'";

pub(crate) fn required() -> bool {
    env::var_os("HEADRACE_REQUIRE_CGROUPS").is_some()
}

/// Calls `look` with the cgroups of an action while it runs.
fn during<T>(rig: &Rig, change: fn(Action) -> Action, look: impl FnOnce(&[PathBuf]) -> T) -> T {
    let sleeper = Sleeper::new();
    let id = rig.submit(change(sh(sleeper.gate())));
    sleeper.await_count(1);
    let seen = look(&cgroups_of(sleeper.processes()[0]));
    sleeper.wake();
    rig.finish(&id).exits(0);
    seen
}

/// The first of these files that one of the cgroups has.
fn find(cgroups: &[PathBuf], files: &[&str]) -> Option<PathBuf> {
    let mut all = cgroups.iter().flat_map(|cgroup| files.iter().map(|file| cgroup.join(file)));
    all.find(|file| file.exists())
}

fn memory_limit(cgroups: &[PathBuf]) -> Option<PathBuf> {
    let found = find(cgroups, &["memory.max", "memory.limit_in_bytes"]);
    if found.is_none() {
        assert!(!required(), "the action has no cgroup");
        eprintln!("not run: no cgroup is delegated");
    }
    found
}

#[test]
fn max_cores_is_a_quota_where_there_is_a_cpu_controller_and_else_a_set_of_cores() {
    let rig = Rig::new("");
    let quota = |cgroups: &[PathBuf]| {
        memory_limit(cgroups);
        let text = fs::read_to_string(find(cgroups, &["cpu.max", "cpu.cfs_quota_us"])?).unwrap();
        Some(text.split_whitespace().next().unwrap().parse::<u64>().ok())
    };
    let limited = during(&rig, |action| action.property("max-cores", "1"), quota);
    if required() {
        assert_eq!(limited.is_none(), env::var_os("HEADRACE_TEST_NO_CPU_CONTROLLER").is_some());
    }
    let Some(limited) = limited else { return assert_bound_to_one_core(&rig) };
    assert_eq!(limited, Some(100_000));
    assert_eq!(during(&rig, |action| action, quota), Some(None), "the next action is free of it");

    let spin = "timeout 2 sh -c 'while :; do :; done'";
    let spin = sh(format!("{spin} & {spin} & wait")).property("max-cores", "0.1");
    let started = std::time::Instant::now();
    let usage = ResourceUsage::find(rig.run(spin).exits(0).metadata()).unwrap();
    let cores = (usage.user_time_us + usage.system_time_us) as f64 / 1e6;
    let cores = cores / started.elapsed().as_secs_f64();
    assert!(cores > 0.0 && cores < 0.15, "{cores}");
}

#[test]
fn max_cores_is_a_set_of_cores_without_cgroups() {
    for mode in ["cgroups = false", "cgroups = false\nisolation = 'off'"] {
        assert_bound_to_one_core(&Rig::new(mode));
    }
}

fn assert_bound_to_one_core(rig: &Rig) {
    let all = format!("{}\n", rustix::thread::sched_getaffinity(None).unwrap().count());
    assert_eq!(rig.stdout(sh("nproc").property("max-cores", "1")), "1\n");
    assert_eq!(rig.stdout(sh("nproc")), all);
    assert_eq!(rig.stdout(sh("nproc").property("max-cores", "4000")), all);
}

/// Runs `body` in a process of its own, in a cgroup that is set up as the kubelet does a container's.
fn in_a_container(limit_bytes: Option<u64>, body: impl FnOnce()) {
    if let Ok(container) = env::var(ROLE) {
        fs::write(Path::new(&container).join("cgroup.procs"), "0").unwrap();
        return body();
    }
    let Some(slot_limit) = during(&Rig::new(""), |action| action, memory_limit) else { return };
    // Above the file are the slot's cgroup, that of all actions, and the executor's.
    let own = slot_limit.ancestors().nth(3).unwrap();
    let container = own.join(format!("headrace-test-{}", fastrand::u64(..)));
    fs::create_dir(&container).unwrap();
    if let Some(bytes) = limit_bytes {
        fs::write(container.join(slot_limit.file_name().unwrap()), bytes.to_string()).unwrap();
    }
    for (file, value) in
        [("memory.oom.group", "1"), ("memory.swap.max", "0"), ("memory.swappiness", "0")]
    {
        if container.join(file).exists() {
            fs::write(container.join(file), value).unwrap();
        }
    }
    let ended = run_again(container.to_str().unwrap(), &env::temp_dir()).wait().unwrap();
    eventually("the container's cgroup to empty", || remove_cgroup(&container).ok());
    assert!(ended.success(), "the executor's process ended with {ended}");
}

fn remove_cgroup(cgroup: &Path) -> std::io::Result<()> {
    for child in fs::read_dir(cgroup)?.flatten().filter(|child| child.path().is_dir()) {
        remove_cgroup(&child.path())?;
    }
    fs::remove_dir(cgroup)
}

/// The script is killed for want of memory, and nothing else is.
fn assert_outlives(rig: &Rig, script: &str) {
    let (neighbour, sleeper) = (Sleeper::new(), Sleeper::new());
    let other = rig.submit(sh(neighbour.gate()));
    neighbour.await_count(1);
    let greedy = sh(format!("{sleeper} & {script}")).with(|action| action.job.attempts = 1);
    let job = rig.end_of(&rig.submit(greedy));
    assert!(job.reason.contains("the host ran out of memory"), "{:?}", job.history);
    assert_eq!(sleeper.processes(), []);
    neighbour.wake();
    assert_eq!(rig.finish(&other).exits(0).job.history.len(), 1);
}

fn take(bytes: u64) -> String {
    format!("dd if=/dev/zero of=/dev/null bs={bytes} count=1 iflag=fullblock")
}

#[test]
fn the_executor_outlives_an_action_that_fills_its_container() {
    in_a_container(Some(CONTAINER_BYTES), || {
        let rig = Rig::new(TWO_SLOTS);
        let shared = during(
            &rig,
            |action| action,
            |cgroups| {
                let slot = memory_limit(cgroups).unwrap();
                fs::read_to_string(slot.ancestors().nth(2).unwrap().join(slot.file_name().unwrap()))
            },
        );
        assert_eq!(shared.unwrap().trim(), (CONTAINER_BYTES - (64 << 20)).to_string());
        assert_outlives(&rig, &take(CONTAINER_BYTES));

        // Now the executor is past the room that is kept for it, and larger than the action gets.
        let ballast = std::hint::black_box(vec![1_u8; CONTAINER_BYTES as usize * 5 / 8]);
        assert_outlives(&rig, &take(CONTAINER_BYTES));
        drop(ballast);
    });
}

/// Such memory is no process's own, so the kernel's victim is a small one and frees nothing.
#[test]
fn the_executor_outlives_an_action_that_fills_its_container_with_files() {
    in_a_container(Some(CONTAINER_BYTES), || {
        let rig = Rig::new("");
        if !rig.has_namespaces() {
            return;
        }
        let fill = sh(format!("head -c {CONTAINER_BYTES} /dev/zero >/dev/shm/full"));
        let job = rig.end_of(&rig.submit(fill.with(|action| action.job.attempts = 1)));
        assert!(job.reason.contains("the host ran out of memory"), "{:?}", job.history);
        rig.run(sh("true")).exits(0);
    });
}

#[test]
#[ignore = "takes all the host's memory, so only executor/test-in-vm runs it"]
fn the_executor_outlives_an_action_that_fills_the_host() {
    if env::var_os("HEADRACE_TEST_DISPOSABLE_HOST").is_none() {
        return eprintln!("not run: this host is not disposable");
    }
    in_a_container(None, || {
        let bytes = rustix::system::sysinfo().totalram;
        let ballast = std::hint::black_box(vec![1_u8; bytes as usize * 2 / 5]);
        assert_outlives(&Rig::new(TWO_SLOTS), &take(bytes * 3 / 4));
        drop(ballast);
    });
}
