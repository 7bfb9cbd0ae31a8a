//! An action's processes, as `/proc` shows them.

use std::collections::HashMap;
use std::fs;

use rustix::process::{Pid, getpid};

pub(super) struct Process {
    pub(super) pid: Pid,
    pub(super) threads: u64,
    pub(super) resident_bytes: u64,
    parent: i32,
}

impl Process {
    /// `None` if it has gone.
    fn read(pid: Pid) -> Option<Self> {
        let stat = fs::read(format!("/proc/{}/stat", pid.as_raw_pid())).ok()?;
        // The name before the fields may hold any bytes, parentheses too.
        let fields = str::from_utf8(stat.rsplit(|byte| *byte == b')').next()?).ok()?;
        let fields: Vec<_> = fields.split_ascii_whitespace().collect();
        let number = |index: usize| fields.get(index)?.parse::<u64>().ok();
        let resident_bytes = number(21)? * page_bytes();
        Some(Self { pid, parent: number(1)? as i32, threads: number(17)?, resident_bytes })
    }

    /// Its memory with each shared page split among the sharers. Slower to learn than the
    /// resident size, which counts a forked process's memory twice.
    pub(super) fn proportional_bytes(&self) -> u64 {
        match fs::read_to_string(format!("/proc/{}/smaps_rollup", self.pid.as_raw_pid())) {
            Ok(text) => super::field(&text, "Pss:").map_or(0, |kib| kib * 1024),
            Err(_) => Self::read(self.pid).map_or(0, |process| process.resident_bytes),
        }
    }
}

/// Not rustix's, which before Linux 6.4 reads a file of `/proc` that is closed to a keeper.
fn page_bytes() -> u64 {
    // SAFETY: no memory is involved.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

/// Every process beneath the caller.
pub(super) fn descendants() -> Vec<Process> {
    let mut children = HashMap::<i32, Vec<Process>>::new();
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let pid = entry.file_name().to_str().and_then(|name| Pid::from_raw(name.parse().ok()?));
        if let Some(process) = pid.and_then(Process::read) {
            children.entry(process.parent).or_default().push(process);
        }
    }
    let mut found = children.remove(&getpid().as_raw_pid()).unwrap_or_default();
    let mut next = 0;
    while let Some(process) = found.get(next) {
        found.extend(children.remove(&process.pid.as_raw_pid()).unwrap_or_default());
        next += 1;
    }
    found
}
