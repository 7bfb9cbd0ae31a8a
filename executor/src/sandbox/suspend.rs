//! Holding a long-lived command still while the daemon works on its folder.
//!
//! The request to suspend travels with a socket of its own. The supervisor reports on that socket
//! once every thread has stopped, and lets them go on when the daemon closes it. If the socket
//! closes without a report, the command has ended. So a report never crosses with an ending.

use std::fs;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, Signal};

use super::mounts::SCRATCH_FOLDERS;
use super::processes::{self, Process};
use super::protocol::{self, Finished};

/// How long threads get to stop at first. It doubles with each try.
const FIRST_STOP_PATIENCE: Duration = Duration::from_millis(20);
const STOP_TRIES: u32 = 9;
const STOP_POLL_INTERVAL: Duration = Duration::from_micros(200);
/// How often a suspended command is checked. A timer, say, can send it SIGCONT.
const CHECK_INTERVAL: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// The daemon's hold on a suspended command.
#[derive(Debug)]
pub(crate) struct Suspended {
    /// CPU time since the start, and peak memory since the last suspension.
    pub(crate) used: Finished,
    /// What it holds now, temporary files included.
    pub(crate) memory_bytes: u64,
    hold: UnixStream,
}

impl Suspended {
    /// `None` if the command has ended.
    pub(super) fn await_report(hold: UnixStream) -> std::io::Result<Option<Self>> {
        match protocol::receive(&hold) {
            Ok(((used, memory_bytes), _)) => Ok(Some(Self { used, memory_bytes, hold })),
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn resume(self) {
        // A keeper that is being started has a copy of the socket, so closing would not do.
        let _ = self.hold.shutdown(std::net::Shutdown::Both);
    }
}

/// The supervisor's side of one suspension.
pub(super) struct Suspension<'a> {
    pub(super) hold: UnixStream,
    pub(super) daemon: &'a UnixStream,
    pub(super) command: Pid,
    pub(super) isolated: bool,
    pub(super) signal_all: &'a dyn Fn(Signal),
}

impl Suspension<'_> {
    /// Returns when the suspension is over: `true` if the command goes on, and `false` if it must be
    /// killed. `used` covers the processes that have been reaped.
    pub(super) fn keep(&self, mut used: Finished) -> bool {
        if !self.stop() {
            return false;
        }
        let all = processes::descendants();
        for (user, system) in all.iter().filter_map(|process| cpu_times(process.pid)) {
            used.user_time += user;
            used.system_time += system;
        }
        let memory_bytes = match &all[..] {
            [only] => only.resident_bytes,
            all => all.iter().map(Process::proportional_bytes).sum(),
        };
        let file_bytes = if self.isolated { scratch_bytes() } else { 0 };
        if protocol::send(&self.hold, &(used, memory_bytes + file_bytes), &[]).is_err() {
            return false;
        }
        loop {
            let mut sources = [self.daemon, &self.hold].map(|it| PollFd::new(it, PollFlags::IN));
            if retry_on_intr(|| poll(&mut sources, Some(&CHECK_INTERVAL))).is_err()
                || !sources[0].revents().is_empty()
                || self.state() != State::Stopped
            {
                return false;
            }
            if !sources[1].revents().is_empty() {
                (self.signal_all)(Signal::CONT);
                return true;
            }
        }
    }

    fn stop(&self) -> bool {
        for tries in 0..STOP_TRIES {
            let deadline = Instant::now() + FIRST_STOP_PATIENCE * (1 << tries);
            (self.signal_all)(Signal::STOP);
            while Instant::now() < deadline {
                std::thread::sleep(STOP_POLL_INTERVAL * (1 << tries));
                match self.state() {
                    State::Running => {}
                    state => return state == State::Stopped,
                }
            }
            // The parent of a `vfork` cannot stop before its child has got as far as `exec`.
            (self.signal_all)(Signal::CONT);
            std::thread::sleep(STOP_POLL_INTERVAL * (1 << tries));
        }
        false
    }

    fn state(&self) -> State {
        let mut state = State::Exited;
        for Process { pid, .. } in processes::descendants() {
            let threads = fs::read_dir(format!("/proc/{}/task", pid.as_raw_pid()));
            for thread in threads.into_iter().flatten().flatten() {
                let stat = fs::read(thread.path().join("stat")).unwrap_or_default();
                match stat_fields(&stat).next() {
                    Some("T" | "t") if pid == self.command => state = State::Stopped,
                    Some("T" | "t" | "Z" | "X") | None => {}
                    Some(_) => return State::Running,
                }
            }
        }
        state
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Some thread of some process has not stopped.
    Running,
    Stopped,
    Exited,
}

/// The fields after the name, which may hold any bytes.
fn stat_fields(stat: &[u8]) -> impl Iterator<Item = &str> {
    let fields = stat.rsplit(|byte| *byte == b')').next().unwrap_or_default();
    str::from_utf8(fields).unwrap_or_default().split_ascii_whitespace()
}

/// User and system time, with that of the children which the process has reaped.
fn cpu_times(pid: Pid) -> Option<(Duration, Duration)> {
    let stat = fs::read(format!("/proc/{}/stat", pid.as_raw_pid())).ok()?;
    let mut ticks = stat_fields(&stat).skip(11).map(|field| field.parse::<u64>().ok());
    // SAFETY: no memory is involved.
    let per_second = unsafe { libc::sysconf(libc::_SC_CLK_TCK) }.max(1) as u64;
    let mut next = || Some(Duration::from_millis(ticks.next()?? * 1000 / per_second));
    let (user, system) = (next()?, next()?);
    Some((user + next()?, system + next()?))
}

fn scratch_bytes() -> u64 {
    let folders = SCRATCH_FOLDERS.iter().filter_map(|folder| rustix::fs::statvfs(*folder).ok());
    folders.map(|folder| folder.f_blocks.saturating_sub(folder.f_bfree) * folder.f_frsize).sum()
}
