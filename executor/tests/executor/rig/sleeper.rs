//! A process that a test can see from outside any sandbox.

use std::{fmt, fs};

use rustix::process::{Pid, Signal, kill_process};

use super::eventually;

/// Displays as a `sleep` command that no other process on the host has.
#[derive(Clone)]
pub(crate) struct Sleeper(pub(crate) String);

impl Sleeper {
    pub(crate) fn new() -> Self {
        Self(format!("600.{}", fastrand::u64(..)))
    }

    pub(crate) fn processes(&self) -> Vec<Pid> {
        let wanted = format!("sleep\0{}\0", self.0).into_bytes();
        let all = fs::read_dir("/proc").unwrap().flatten();
        all.filter(|entry| fs::read(entry.path().join("cmdline")).is_ok_and(|line| line == wanted))
            .filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?))
            .collect()
    }

    pub(crate) fn await_count(&self, count: usize) {
        eventually(&format!("{count} of {self}"), || {
            (self.processes().len() == count).then_some(())
        });
    }

    /// Waits for it to start, then ends it with SIGTERM.
    pub(crate) fn wake(&self) {
        let pid = eventually("the sleeper to start", || self.processes().pop());
        kill_process(pid, Signal::TERM).unwrap();
    }

    /// A line of shell that waits for [`wake`](Self::wake).
    pub(crate) fn gate(&self) -> String {
        format!("{{ {self} || true; }} 2>/dev/null")
    }
}

impl fmt::Display for Sleeper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sleep {}", self.0)
    }
}
