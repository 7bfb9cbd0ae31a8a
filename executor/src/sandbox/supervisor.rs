//! Seeing a command through, from the request until its last process is gone.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::launch::Launcher;
use super::network::Network;
use super::protocol::{self, End, Finished, Run, Setup};
use super::{During, STOP_SIGNALS, checked, processes};

/// The shortest time between two looks at an action's processes.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// Looking takes at most one part in this many of a core, however many processes there are.
const SAMPLE_PAUSE_FACTOR: u32 = 50;

pub(super) struct Supervisor<'a> {
    socket: &'a UnixStream,
    workspace: PathBuf,
    isolated: bool,
    /// No cgroup enforces the limits.
    enforces_limits: bool,
    launcher: Launcher,
    child_exits: OwnedFd,
    network: Option<Network>,
    /// A request for the next supervisor.
    deferred: Option<(Run, Vec<OwnedFd>)>,
}

impl<'a> Supervisor<'a> {
    pub(super) fn new(socket: &'a UnixStream, setup: &Setup, workspace: &Path) -> io::Result<Self> {
        Ok(Self {
            socket,
            workspace: workspace.into(),
            isolated: setup.isolated,
            enforces_limits: setup.cgroups.is_empty(),
            launcher: Launcher::new(setup.identity),
            child_exits: take_signals().during("block signals")?,
            network: None,
            deferred: None,
        })
    }

    /// Tells the daemon that the sandbox works, once the last of its parts has been tried.
    pub(super) fn announce(&mut self) -> io::Result<()> {
        if self.isolated {
            // A child makes the network, because there is no way back to the host's.
            let mut made = None;
            let mut make = || made = Some(Network::create());
            // SAFETY: a keeper starts no thread and blocks every signal. Only a SIGKILL from the
            // host can stop the child, and then we stop too.
            let child = unsafe { super::vfork::Stack::new().run(libc::CLONE_FILES, &mut make) }?;
            let Some(made) = made else { std::process::abort() };
            rustix::process::waitpid(Some(child), rustix::process::WaitOptions::empty())?;
            self.network = Some(made?);
        }
        protocol::send(self.socket, &Ok::<(), String>(()), &[])
    }

    /// Answers a request, and more for as long as `is_clean`. After an error the keeper must end.
    pub(super) fn serve_while(&mut self, mut is_clean: impl FnMut() -> bool) -> io::Result<()> {
        let mut has_left_host_network = false;
        loop {
            let (run, files) =
                self.deferred.take().map_or_else(|| protocol::receive(self.socket), Ok)?;
            if run.network && has_left_host_network {
                self.deferred = Some((run, files));
                return Ok(());
            }
            has_left_host_network = self.isolated && !run.network;
            // Over the host's abstract sockets it can give another action its open folders.
            let could_share_mounts = self.isolated && run.network;
            self.serve(run, files)?;
            if could_share_mounts || !is_clean() {
                return Ok(());
            }
        }
    }

    fn serve(&mut self, run: Run, files: Vec<OwnedFd>) -> io::Result<()> {
        let logs = files.try_into().map_err(|_| io::Error::other("a request lacks its logs"))?;
        if self.isolated && !run.network {
            match &self.network {
                Some(network) => network.enter()?,
                None => self.network = Some(Network::create()?),
            }
        }
        let mut finished = Finished::default();
        let watched = self.launcher.launch(&run, &self.workspace, &logs).and_then(|launched| {
            match launched {
                Ok(command) => return self.watch(command, &run, &mut finished),
                Err(exit_code) => finished.exit_code = exit_code,
            }
            Ok(())
        });
        self.kill_all(&mut finished);
        watched?;
        finished.saw_stop_signal = take_stop_signal();
        protocol::send(self.socket, &Ok::<_, String>(finished), &[])?;
        self.network.take_if(|network| !network.is_unused());
        Ok(())
    }

    fn watch(&self, command: Pid, run: &Run, finished: &mut Finished) -> io::Result<()> {
        let started = Instant::now();
        let mut next_sample = SAMPLE_INTERVAL;
        let watched = loop {
            let pause = next_sample.min(run.timeout).saturating_sub(started.elapsed());
            if let Err(error) = self.sleep(pause) {
                break Err(error);
            }
            finished.wall_time = started.elapsed();
            while let Reaped::Process(pid, exit_code) = reap(finished) {
                if pid == command.as_raw_pid() {
                    finished.exit_code = exit_code;
                    return Ok(());
                }
            }
            if finished.wall_time >= run.timeout {
                finished.end = End::TimedOut;
            } else if finished.wall_time >= next_sample {
                self.sample(run, finished);
                let took = started.elapsed() - finished.wall_time;
                let pause =
                    (took * SAMPLE_PAUSE_FACTOR).clamp(SAMPLE_INTERVAL, SAMPLE_INTERVAL * 10);
                next_sample = started.elapsed() + pause;
            }
            if finished.end != End::Exited {
                break Ok(());
            }
        };
        // One signal to the group stops most of a tree that forks faster than it can be listed.
        let _ = kill_process_group(command, Signal::KILL);
        finished.exit_code = 128 + libc::SIGKILL;
        watched
    }

    /// Returns early when a child exits, and fails when the daemon hangs up.
    fn sleep(&self, pause: Duration) -> io::Result<()> {
        let mut sources = [
            PollFd::new(self.socket, PollFlags::IN),
            PollFd::new(&self.child_exits, PollFlags::IN),
        ];
        let pause = Timespec::try_from(pause).map_err(io::Error::other)?;
        rustix::io::retry_on_intr(|| poll(&mut sources, Some(&pause)))?;
        if !sources[0].revents().is_empty() {
            return Err(io::Error::other("the action was stopped"));
        }
        let _ = rustix::io::read(&self.child_exits, &mut [0; size_of::<libc::signalfd_siginfo>()]);
        Ok(())
    }

    fn sample(&self, run: &Run, finished: &mut Finished) {
        let all = processes::descendants();
        let mut memory_bytes = all.iter().map(|process| process.resident_bytes).sum();
        if all.len() > 1 && memory_bytes > finished.peak_memory_bytes {
            memory_bytes = all.iter().map(processes::Process::proportional_bytes).sum();
        }
        finished.peak_memory_bytes = finished.peak_memory_bytes.max(memory_bytes);
        if !self.enforces_limits {
            return;
        }
        if run.max_memory_bytes.is_some_and(|limit| memory_bytes > limit) {
            finished.end = End::OutOfMemory;
        } else if all.iter().map(|process| process.threads).sum::<u64>() > run.max_processes {
            finished.end = End::TooManyProcesses;
        }
    }

    /// Orphans become the supervisor's children, so with no child left there is no descendant.
    fn kill_all(&self, finished: &mut Finished) {
        loop {
            match reap(finished) {
                Reaped::NoChildren => return,
                Reaped::Process(..) => continue,
                Reaped::AllRunning => {}
            }
            if self.isolated && rustix::process::getpid().is_init() {
                // SAFETY: no memory is involved. From PID 1 this reaches its own namespace only.
                unsafe { libc::kill(-1, libc::SIGKILL) };
            } else {
                for process in processes::descendants() {
                    let _ = kill_process(process.pid, Signal::KILL);
                }
            }
            if matches!(reap(finished), Reaped::AllRunning) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

enum Reaped {
    /// Its id and exit code.
    Process(i32, i32),
    AllRunning,
    NoChildren,
}

/// Reaps one child, and adds what it and its own reaped children used.
fn reap(finished: &mut Finished) -> Reaped {
    let mut status = 0;
    // SAFETY: the struct is plain data, for which zeros are valid.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: both pointers are valid for the call.
    let pid = unsafe { libc::wait4(-1, &mut status, libc::WNOHANG | libc::__WALL, &mut usage) };
    if pid <= 0 {
        return if pid == 0 { Reaped::AllRunning } else { Reaped::NoChildren };
    }
    let time = |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
    finished.user_time += time(usage.ru_utime);
    finished.system_time += time(usage.ru_stime);
    finished.peak_memory_bytes = finished.peak_memory_bytes.max(usage.ru_maxrss as u64 * 1024);
    let killed = libc::WIFSIGNALED(status);
    Reaped::Process(
        pid,
        if killed { 128 + libc::WTERMSIG(status) } else { libc::WEXITSTATUS(status) },
    )
}

/// Whether a signal to stop has come since the last call.
fn take_stop_signal() -> bool {
    // SAFETY: each call gets a valid set and time, and no place for details.
    unsafe {
        let (mut signals, no_wait) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigemptyset(&mut signals);
        STOP_SIGNALS.into_iter().for_each(|signal| _ = libc::sigaddset(&mut signals, signal));
        libc::sigtimedwait(&signals, std::ptr::null_mut(), &no_wait) > 0
    }
}

/// Blocks every signal, so that only the daemon decides when a keeper ends, and gives a file that
/// is readable when a child has exited. Commands start from the default for each signal.
fn take_signals() -> io::Result<OwnedFd> {
    // SAFETY: each call gets a valid set, and the descriptor is new, so we alone own it.
    unsafe {
        let mut signals = std::mem::zeroed();
        libc::sigfillset(&mut signals);
        checked(libc::sigprocmask(libc::SIG_SETMASK, &signals, std::ptr::null_mut()))?;
        for signal in 1..=libc::SIGRTMAX() {
            libc::signal(signal, libc::SIG_DFL);
        }
        libc::sigemptyset(&mut signals);
        libc::sigaddset(&mut signals, libc::SIGCHLD);
        let file = libc::signalfd(-1, &signals, libc::SFD_CLOEXEC | libc::SFD_NONBLOCK);
        checked(file)?;
        Ok(OwnedFd::from_raw_fd(file))
    }
}
