//! Running commands so that they can harm nothing and leave nothing behind.
//!
//! Each slot has a *keeper*: this program run again, small and single-threaded, so that the daemon
//! never forks for an action. The keeper builds the slot's view of the filesystem once. It then
//! makes a *supervisor*, PID 1 of new namespaces, which gets ready while the slot is idle and so
//! leaves only the command's own `exec` between a request and its start. A supervisor ends with
//! its action, unless that left nothing behind.
//!
//! ```text
//! daemon ──socket── keeper (one a slot) ── supervisor ── command
//! ```
//!
//! The socket is also the lifeline: when it closes, for whatever reason, the action is killed.
//! Without namespaces the keeper is its own supervisor.

mod affinity;
mod cgroup;
mod counter;
mod handle;
mod host;
mod image;
mod keeper;
mod launch;
mod leftovers;
mod mounts;
mod network;
mod overlay;
mod processes;
mod protocol;
mod remedy;
mod seccomp;
mod spool;
mod supervisor;
mod suspend;
mod vfork;

use std::io;

pub(crate) use cgroup::memory_limit_bytes;
pub(crate) use handle::Sandbox;
pub(crate) use host::Host;
pub(crate) use protocol::{End, Finished, Identity, RootMount, Run, View};
pub(crate) use spool::{Logs, Spool};
pub(crate) use suspend::Suspended;

/// What a service manager or a terminal stops a daemon with.
pub(crate) const STOP_SIGNALS: [i32; 3] = [libc::SIGHUP, libc::SIGINT, libc::SIGTERM];
/// The `PATH` of a command that names none.
pub(crate) const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// Names the step that a system call's error comes from.
trait During<T> {
    fn during(self, step: impl std::fmt::Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> During<T> for Result<T, E> {
    fn during(self, step: impl std::fmt::Display) -> io::Result<T> {
        self.map_err(|error| {
            let error = error.into();
            io::Error::new(error.kind(), format!("cannot {step}: {error}"))
        })
    }
}

/// The result of a C function that returns -1 and sets `errno`.
fn checked(returned: impl Into<i64>) -> io::Result<()> {
    if returned.into() == -1 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The number after `key` in a kernel file with one key a line.
pub(crate) fn field(text: &str, key: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_ascii_whitespace);
    lines.find_map(|mut words| (words.next()? == key).then(|| words.next()?.parse().ok())?)
}
