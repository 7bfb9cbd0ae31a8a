//! Tests that need the daemon to be a process of its own: each runs itself again as that process.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use headrace_executor::Error;
use rustix::process::{Pid, WaitOptions};

use crate::persistent::with_child;
use crate::rig::{MODES, Rig, Sleeper, eventually, open_folder_in, sh};

pub(crate) const ROLE: &str = "HEADRACE_TEST_DAEMON";

pub(crate) fn run_again(role: &str, scratch: &Path) -> Child {
    let test = std::thread::current().name().unwrap().to_owned();
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", &test, "--include-ignored", "--nocapture"]);
    command.env(ROLE, role).env("TMPDIR", scratch);
    command.stdout(Stdio::null()).spawn().unwrap()
}

/// Runs `body` in a process whose settings no other test shares.
pub(crate) fn alone(body: impl FnOnce()) {
    if env::var_os(ROLE).is_some() {
        return body();
    }
    assert!(run_again("alone", &env::temp_dir()).wait().unwrap().success());
}

pub(crate) fn parent_of(process: Pid) -> Pid {
    let status = fs::read_to_string(format!("/proc/{}/status", process.as_raw_pid())).unwrap();
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:")).unwrap();
    Pid::from_raw(parent.trim().parse().unwrap()).unwrap()
}

/// The cgroups that an executor made for this process.
pub(crate) fn cgroups_of(process: Pid) -> Vec<PathBuf> {
    let table = fs::read_to_string(format!("/proc/{}/cgroup", process.as_raw_pid())).unwrap();
    let rows = table.lines().filter(|row| row.contains("headrace-slot-"));
    rows.map(|row| {
        format!("/sys/fs/cgroup/{}", row.split_once(':').unwrap().1.replace(':', "")).into()
    })
    .collect()
}

#[test]
fn a_killed_daemon_leaves_no_process_and_no_cgroup() {
    if let Ok(role) = env::var(ROLE) {
        let (sleeper, mode) = role.split_once(';').unwrap();
        Rig::new(mode).run(sh(format!("setsid {sleeper} & (setsid {sleeper} &); {sleeper}")));
        return;
    }
    for mode in MODES {
        let (scratch, sleeper) = (open_folder_in(env::temp_dir()).unwrap(), Sleeper::new());
        let mut daemon = run_again(&format!("{sleeper};{mode}"), scratch.path());
        sleeper.await_count(3);
        let cgroups = cgroups_of(sleeper.processes()[0]);
        assert!(cgroups.iter().all(|cgroup| cgroup.exists()));
        assert!(!cgroups.is_empty() || mode.contains("cgroups") || !crate::cgroups::required());
        daemon.kill().and_then(|()| daemon.wait()).unwrap();
        sleeper.await_count(0);
        eventually("the cgroups to go", || (!cgroups.iter().any(|it| it.exists())).then_some(()));
    }
}

#[test]
fn a_killed_daemon_leaves_no_persistent_worker() {
    if let Ok(role) = env::var(ROLE) {
        let (seconds, mode) = role.split_once(';').unwrap();
        let (rig, sleeper) = (Rig::new(mode), Sleeper(seconds.into()));
        rig.run(with_child("idle", &sleeper)).exits(0);
        rig.run(with_child("busy", &sleeper).file("work", "wait"));
        return;
    }
    for mode in MODES {
        let (scratch, sleeper) = (open_folder_in(env::temp_dir()).unwrap(), Sleeper::new());
        let mut daemon = run_again(&format!("{};{mode}", sleeper.0), scratch.path());
        sleeper.await_count(2);
        daemon.kill().and_then(|()| daemon.wait()).unwrap();
        sleeper.await_count(0);
    }
}

#[test]
fn a_daemon_that_adopts_orphans_as_pid_1_does_is_left_none() {
    alone(|| {
        rustix::process::set_child_subreaper(Some(rustix::process::getpid())).unwrap();
        for mode in MODES {
            let (rig, sleeper) = (Rig::new(mode), Sleeper::new());
            rig.run(sh(format!("(setsid {sleeper} &); (true &)"))).exits(0);
            let id = rig.submit(sh(format!("(setsid {sleeper} &); {sleeper}")));
            sleeper.await_count(2);
            rig.runtime.block_on(rig.client.cancel(id)).unwrap();
            drop(rig);
            assert_eq!(
                rustix::process::wait(WaitOptions::NOHANG).err(),
                Some(rustix::io::Errno::CHILD)
            );
        }
    });
}

/// Makes `unshare` fail for this thread and all that it starts, as a container's profile does.
fn forbid_namespaces() {
    let step = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, libc::SYS_unshare as u32, 1),
        step(libc::BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
        step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the program is valid for the call, which copies it.
    let set = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    assert_eq!(set, 0);
}

#[test]
fn a_host_without_namespaces_gets_the_weaker_mode_unless_isolation_is_required() {
    alone(|| {
        forbid_namespaces();
        let mut rig = Rig::new("");
        assert!(!rig.isolated);
        assert_eq!(rig.stdout(sh("cat in").file("in", "text")), "text");
        let refused = rig.start("strict", "isolation = 'required'").unwrap_err();
        assert!(
            matches!(&refused, Error::Sandbox(cause) if cause.contains("namespace") && cause.contains("seccomp=unconfined")),
            "{refused}"
        );
    });
}

#[test]
fn open_files_stay_few_however_many_inputs_and_outputs() {
    alone(|| {
        use rustix::process::{Resource, Rlimit, setrlimit};
        setrlimit(Resource::Nofile, Rlimit { current: Some(128), maximum: Some(128) }).unwrap();
        let copy = sh("cp -r in out; chmod u+w out/*; truncate -s 40K out/*");
        let action =
            (0..400).fold(copy, |it, index| it.file(&format!("in/{index}"), index.to_string()));
        assert_eq!(Rig::new("").run(action.output("out")).exits(0).job.history.len(), 1);
    });
}

#[test]
fn a_command_that_fails_on_a_full_disk_is_not_blamed() {
    use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_change};
    // SAFETY: the file table stays as it is.
    if unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNS) }.is_err() {
        return eprintln!("not run: only root can mount a small disk");
    }
    // Only this thread and those that it starts see the mount.
    mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
    let mut rig = Rig::bare(open_folder_in(env::temp_dir()).unwrap());
    fs::create_dir(rig.path("small")).unwrap();
    mount("tmpfs", rig.path("small"), "tmpfs", MountFlags::empty(), c"size=8m").unwrap();
    rig.start("small", "").unwrap();
    let id = rig.submit(sh("cat /dev/zero >out").with(|action| action.job.attempts = 1));
    let job = rig.end_of(&id);
    assert!(job.result.is_empty() && job.reason.contains("disk full"), "{job:?}");
    rig.run(sh("head -c 4M /dev/zero >out; exit 1")).exits(1);
    rig.drain()();
    rustix::mount::unmount(rig.path("small"), rustix::mount::UnmountFlags::DETACH).unwrap();
}
