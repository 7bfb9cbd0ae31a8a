//! The process that keeps one slot's sandbox ready.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::process::{self, DumpableBehavior, Signal, WaitOptions};

use super::cgroup::Membership;
use super::leftovers::Leftovers;
use super::protocol::{self, KEEPER_VARIABLE, Setup};
use super::seccomp::Filter;
use super::supervisor::Supervisor;
use super::vfork::Stack;
use super::{During, mounts};

// SAFETY: the loader calls each entry of this section before `main`, as a C function.
#[unsafe(link_section = ".init_array")]
#[used]
static TAKE_OVER: extern "C" fn() = take_over;

/// Running before `main` makes any program that links this crate a keeper on demand, with no
/// thread started yet and no call for its author to forget.
extern "C" fn take_over() {
    if std::env::var_os(KEEPER_VARIABLE).is_some() {
        exit_now(keep().is_err().into());
    }
}

fn exit_now(status: i32) -> ! {
    // SAFETY: `_exit` touches no memory of the process.
    unsafe { libc::_exit(status) }
}

pub(super) fn path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn keep() -> io::Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    let (setup, _) = protocol::receive::<Setup>(&socket)?;
    let mut memberships = Vec::new();
    let kept = prepare(&setup, &socket, &mut memberships).and_then(|supervisor| {
        if setup.isolated { keep_isolated(&setup, supervisor) } else { keep_plain(supervisor) }
    });
    if let Err(error) = &kept {
        let _ = protocol::send(&socket, &Err::<(), _>(error.to_string()), &[]);
    }
    kept
}

fn prepare<'a>(
    setup: &Setup,
    socket: &'a UnixStream,
    memberships: &mut Vec<Membership>,
) -> io::Result<Supervisor<'a>> {
    // Ctrl-C at the daemon's terminal asks for a drain, and must not reach the actions.
    process::setsid().during("start a session")?;
    rustix::thread::set_name(c"headrace-keeper")?;
    process::umask(0o022.into());
    shed_inheritance();
    // When memory runs out, the kernel is to kill any action before it kills the daemon.
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    for cgroup in &setup.cgroups {
        memberships.push(Membership::join(path(cgroup)).during("join the slot's cgroup")?);
    }
    let workspace = if setup.isolated {
        mounts::enter_slot_view(setup)?
    } else {
        process::set_child_subreaper(Some(process::getpid())).during("adopt orphans")?;
        path(&setup.workspace)
    };
    process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    rustix::thread::set_no_new_privs(true)?;
    setup.filter.map_or(Ok(()), Filter::install).during("install the seccomp filter")?;
    Supervisor::new(socket, setup, workspace)
}

/// Keeps from commands the files and kernel keys that the daemon was started with. Both calls may
/// be missing or forbidden, and the daemon's own files close on `exec` without them.
fn shed_inheritance() {
    const KEYCTL_JOIN_SESSION_KEYRING: libc::c_long = 1;
    // SAFETY: neither call is given memory, and no file is closed now.
    unsafe {
        libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
        libc::syscall(libc::SYS_keyctl, KEYCTL_JOIN_SESSION_KEYRING, 0_usize);
    }
}

fn keep_plain(mut supervisor: Supervisor<'_>) -> io::Result<()> {
    supervisor.announce()?;
    supervisor.serve_while(None, || true)
}

fn keep_isolated(setup: &Setup, mut supervisor: Supervisor<'_>) -> io::Result<()> {
    // The file table is shared so that the network namespace outlives the supervisor that made it.
    let flags = libc::CLONE_NEWNS | libc::CLONE_NEWPID | libc::CLONE_NEWIPC | libc::CLONE_FILES;
    let mut stack = Stack::new();
    let mut announced = false;
    loop {
        let mut served = None;
        let mut supervise = || {
            let mut serve = || {
                process::set_parent_process_death_signal(Some(Signal::KILL))?;
                let overlays = mounts::enter_action_view(setup)?;
                if !std::mem::replace(&mut announced, true) {
                    supervisor.announce()?;
                }
                let mut leftovers = setup.identity.and_then(|_| Leftovers::watch().ok());
                let is_clean = || leftovers.as_mut().is_some_and(Leftovers::erase);
                supervisor.serve_while(Some(overlays), is_clean)
            };
            served = Some(serve());
        };
        // SAFETY: a keeper starts no thread and blocks every signal, and it exits at once if the
        // child did not reach its end.
        unsafe { stack.run(flags, &mut supervise) }.during("make an action's namespaces")?;
        let Some(served) = served else { exit_now(1) };
        // The kernel takes a while to tear namespaces down, which the next action need not await.
        let wait = if served.is_ok() { WaitOptions::NOHANG } else { WaitOptions::empty() };
        while let Ok(Some(_)) = process::wait(wait) {}
        served?;
    }
}
