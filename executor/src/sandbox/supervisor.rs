//! Seeing a command through, from the request until its last process is gone.

use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process, kill_process_group, test_kill_process_group};

use super::launch::Launcher;
use super::network::Network;
use super::overlay::Overlays;
use super::protocol::{self, End, Finished, Request, RootMount, Run, Setup, View};
use super::suspend::Suspension;
use super::{During, STOP_SIGNALS, checked, mounts, processes};

/// The shortest time between two looks at an action's processes.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// Looking takes at most one part in this many of a core, however many processes there are.
const SAMPLE_PAUSE_FACTOR: u32 = 50;

pub(super) struct Supervisor<'a> {
    socket: &'a UnixStream,
    workspace: PathBuf,
    isolated: bool,
    view: View,
    /// No cgroup enforces the limits.
    enforces_limits: bool,
    launcher: Launcher,
    child_exits: OwnedFd,
    network: Option<Network>,
}

impl<'a> Supervisor<'a> {
    pub(super) fn new(socket: &'a UnixStream, setup: &Setup, workspace: &Path) -> io::Result<Self> {
        Ok(Self {
            socket,
            workspace: workspace.into(),
            isolated: setup.isolated,
            view: setup.view.clone(),
            enforces_limits: setup.cgroups.is_empty(),
            launcher: Launcher::new(setup.identity, setup.view.root == RootMount::Inputs),
            child_exits: take_signals().during("block signals")?,
            network: None,
        })
    }

    /// Tells the daemon that the sandbox works, once the last of its parts has been tried.
    pub(super) fn announce(&self) -> io::Result<()> {
        protocol::send(self.socket, &Ok::<(), String>(()), &[])
    }

    /// Runs a command, and more for as long as `is_clean`. After an error the keeper must end.
    pub(super) fn serve_while(
        &mut self,
        mut overlays: Option<Overlays>,
        mut is_clean: impl FnMut() -> bool,
    ) -> io::Result<()> {
        // Over the host's abstract sockets a command can give another action its open folders.
        let serves_once = self.isolated && (self.view.host_network || self.changes_root());
        self.enter_network()?;
        loop {
            match (protocol::receive(self.socket)?, &mut overlays) {
                ((Request::Run(run), files), overlays) => {
                    self.serve(&run, files, overlays)?;
                    if serves_once || !is_clean() {
                        return Ok(());
                    }
                    if self.network.is_none() {
                        self.enter_network()?;
                    }
                }
                ((Request::Mount { layers, scratch }, _), Some(overlays)) => {
                    let root = overlays.mount(&layers, &scratch)?;
                    protocol::send(self.socket, &Ok::<(), String>(()), &[root.as_fd()])?;
                }
                ((Request::Mount { .. }, _), None) => {
                    return Err(io::Error::other("nothing can be mounted without namespaces"));
                }
                ((Request::Bind(cores), _), _) => self.launcher.cores = cores,
                ((Request::Terminate | Request::Suspend, _), _) => {}
            }
        }
    }

    fn changes_root(&self) -> bool {
        self.view.root == RootMount::Inputs
    }

    fn enter_network(&mut self) -> io::Result<()> {
        match &self.network {
            _ if !self.isolated || self.view.host_network => Ok(()),
            Some(network) => network.enter(),
            None => Network::create().map(|network| self.network = Some(network)),
        }
    }

    fn serve(
        &mut self,
        run: &Run,
        mut files: Vec<OwnedFd>,
        overlays: &mut Option<Overlays>,
    ) -> io::Result<()> {
        let stdin = files.split_off(files.len().min(2)).pop();
        let logs = files.try_into().map_err(|_| io::Error::other("a request lacks its logs"))?;
        if self.changes_root() {
            mounts::furnish_workspace()?;
        }
        let mut finished = Finished::default();
        let launched = self.launcher.launch(run, &self.workspace, &logs, stdin.as_ref());
        // A long-lived command's pipes must close when it does.
        drop((logs, stdin));
        let watched = launched.and_then(|launched| match launched {
            Ok(command) => self.watch(command, run, &mut finished),
            Err(exit_code) => {
                finished.exit_code = exit_code;
                Ok(())
            }
        });
        self.kill_all(&mut finished);
        watched?;
        overlays.as_mut().map_or(Ok(()), Overlays::unmount)?;
        finished.saw_stop_signal = take_stop_signal();
        protocol::send(self.socket, &Ok::<_, String>(finished), &[])?;
        self.network.take_if(|network| !network.is_unused());
        Ok(())
    }

    fn watch(&self, command: Pid, run: &Run, finished: &mut Finished) -> io::Result<()> {
        let started = Instant::now();
        // At the first deadline every process gets SIGTERM, and at the second SIGKILL.
        let (mut deadline, mut next_sample) = (run.timeout, SAMPLE_INTERVAL);
        finished.exit_code = 128 + libc::SIGKILL;
        let mut has_group = true;
        let watched = loop {
            match self.sleep(next_sample.min(deadline).saturating_sub(started.elapsed())) {
                Ok(Some(Order::Terminate)) if finished.end == End::Exited => {
                    deadline = Duration::ZERO
                }
                Ok(Some(Order::Suspend(hold))) => {
                    if !self.suspend(hold, command, run, finished) {
                        break Ok(());
                    }
                }
                Ok(_) => {}
                Err(error) => break Err(error),
            }
            finished.wall_time = started.elapsed();
            if reap_all(command, finished) {
                return Ok(());
            }
            // During the grace the command may be reaped. Once its group is empty too, its id may
            // become another's.
            has_group &= finished.end == End::Exited || test_kill_process_group(command).is_ok();
            if finished.wall_time >= deadline {
                if std::mem::replace(&mut finished.end, End::TimedOut) == End::TimedOut {
                    break Ok(());
                }
                deadline = finished.wall_time + run.kill_grace;
                self.signal_all(Signal::TERM);
            } else if finished.wall_time >= next_sample {
                if let Some(breach) = self.sample(run, finished) {
                    if finished.end == End::Exited {
                        finished.end = breach;
                    }
                    break Ok(());
                }
                let took = started.elapsed() - finished.wall_time;
                let pause =
                    (took * SAMPLE_PAUSE_FACTOR).clamp(SAMPLE_INTERVAL, SAMPLE_INTERVAL * 10);
                next_sample = started.elapsed() + pause;
            }
        };
        // One signal to the group stops most of a tree that forks faster than it can be listed.
        if has_group {
            let _ = kill_process_group(command, Signal::KILL);
        }
        watched
    }

    /// Returns when the suspension is over, with `false` if the command must be killed.
    fn suspend(&self, hold: UnixStream, command: Pid, run: &Run, finished: &mut Finished) -> bool {
        if let Some(breach) = self.sample(run, finished) {
            finished.end = breach;
            return false;
        }
        let (daemon, isolated) = (self.socket, self.isolated);
        let signal_all = &|signal| self.signal_all(signal);
        let used = Finished { saw_stop_signal: take_stop_signal(), ..*finished };
        let goes_on = Suspension { hold, daemon, command, isolated, signal_all }.keep(used);
        if goes_on {
            finished.peak_memory_bytes = 0;
        }
        goes_on
    }

    /// Returns early when a child exits or the daemon gives an order. Fails when it hangs up.
    fn sleep(&self, pause: Duration) -> io::Result<Option<Order>> {
        let mut sources = [
            PollFd::new(self.socket, PollFlags::IN),
            PollFd::new(&self.child_exits, PollFlags::IN),
        ];
        let pause = Timespec::try_from(pause).map_err(io::Error::other)?;
        rustix::io::retry_on_intr(|| poll(&mut sources, Some(&pause)))?;
        let _ = rustix::io::read(&self.child_exits, &mut [0; size_of::<libc::signalfd_siginfo>()]);
        if sources[0].revents().is_empty() {
            return Ok(None);
        }
        match protocol::receive(self.socket) {
            Ok((Request::Terminate, _)) => Ok(Some(Order::Terminate)),
            Ok((Request::Suspend, mut files)) => {
                Ok(files.pop().map(|hold| Order::Suspend(hold.into())))
            }
            _ => Err(io::Error::other("the action was stopped")),
        }
    }

    /// Gives the limit that the action is past, if any.
    fn sample(&self, run: &Run, finished: &mut Finished) -> Option<End> {
        let all = processes::descendants();
        let mut memory_bytes = all.iter().map(|process| process.resident_bytes).sum();
        if all.len() > 1 && memory_bytes > finished.peak_memory_bytes {
            memory_bytes = all.iter().map(processes::Process::proportional_bytes).sum();
        }
        finished.peak_memory_bytes = finished.peak_memory_bytes.max(memory_bytes);
        if !self.enforces_limits {
            return None;
        }
        if run.max_memory_bytes.is_some_and(|limit| memory_bytes > limit) {
            return Some(End::OutOfMemory);
        }
        let threads: u64 = all.iter().map(|process| process.threads).sum();
        (threads > run.max_processes).then_some(End::TooManyProcesses)
    }

    /// Orphans become the supervisor's children, so with no child left there is no descendant.
    fn kill_all(&self, finished: &mut Finished) {
        loop {
            match reap(finished) {
                Reaped::NoChildren => return,
                Reaped::Process(..) => continue,
                Reaped::AllRunning => {}
            }
            self.signal_all(Signal::KILL);
            if matches!(reap(finished), Reaped::AllRunning) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    fn signal_all(&self, signal: Signal) {
        if self.isolated && rustix::process::getpid().is_init() {
            // SAFETY: no memory is involved. From PID 1 this reaches its own namespace only.
            unsafe { libc::kill(-1, signal.as_raw()) };
        } else {
            for process in processes::descendants() {
                let _ = kill_process(process.pid, signal);
            }
        }
    }
}

/// Reaps what has exited, and says whether the action is over. After a SIGTERM that takes every
/// process: a wrapper script dies at once, while the test beneath it is still printing its stacks.
fn reap_all(command: Pid, finished: &mut Finished) -> bool {
    loop {
        match reap(finished) {
            Reaped::Process(pid, exit_code) if pid == command.as_raw_pid() => {
                finished.exit_code = exit_code;
                if finished.end == End::Exited {
                    return true;
                }
            }
            Reaped::Process(..) => {}
            Reaped::AllRunning => return false,
            Reaped::NoChildren => return true,
        }
    }
}

/// What the daemon may ask for while a command runs.
enum Order {
    Terminate,
    Suspend(UnixStream),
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
