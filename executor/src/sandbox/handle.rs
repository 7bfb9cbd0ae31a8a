//! The daemon's end of one slot's sandbox.

use std::borrow::Cow;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, fchown};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::RwLock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{Pid, Signal, kill_process};

use super::affinity::Cores;
use super::cgroup::Cgroup;
use super::counter::Counter;
use super::network::COVERED_FILES;
use super::protocol::{self, End, Finished, KEEPER_VARIABLE, Request, Run, Setup, View};
use super::{During, Host, Logs, Suspended};
use crate::interrupt::Interrupt;

/// How long a keeper may take to start, or to answer past its command's timeout.
const PATIENCE: Duration = Duration::from_secs(60);
/// How long a keeper may take to kill its action and exit.
const EXIT_PATIENCE: Duration = Duration::from_secs(10);
const PIPE_READ_BYTES: usize = 64 << 10;

/// Between its fork and its `exec`, a new keeper holds every file that the daemon is writing, and
/// running such a file fails with ETXTBSY. Starting keepers share this lock; a command waits them out.
static FORKING: RwLock<()> = RwLock::new(());

/// Tells one file from another that has taken its path.
type FileId = Option<(u64, u64, Option<SystemTime>)>;

/// A running keeper. Dropping it kills its action and waits for that.
#[derive(Debug)]
pub(crate) struct Sandbox {
    keeper: Child,
    socket: UnixStream,
    cgroup: Option<Cgroup>,
    /// Those of the running command, if no cgroup limits its CPU.
    cores: Option<Cores>,
    hidden: Vec<(FileId, PathBuf)>,
    owner: Option<u32>,
    /// Only without a cgroup.
    host_memory_kills: Option<Counter>,
}

impl Sandbox {
    pub(crate) fn start(host: &Host, workspace: &Path, view: &View) -> io::Result<Self> {
        let bytes = |path: &Path| path.as_os_str().as_bytes().to_vec();
        let cgroup = host.cgroups.map(Cgroup::create).transpose()?;
        let hide = if host.isolated { &host.hide[..] } else { &[] };
        let covered = COVERED_FILES.iter().filter(|_| host.isolated).map(PathBuf::from);
        let watch = |path: PathBuf| (identify(&path), path);
        let hidden = hide.iter().cloned().chain(covered).map(watch).collect();
        let setup = Setup {
            isolated: host.isolated,
            view: view.clone(),
            workspace: bytes(workspace),
            hide: hide.iter().filter_map(|path| Some(bytes(&path.canonicalize().ok()?))).collect(),
            cgroups: cgroup.iter().flat_map(Cgroup::paths).map(bytes).collect(),
            filter: host.filter,
            tmp_bytes: host.tmp_bytes,
            identity: host.identity,
        };
        let (socket, far_end) = UnixStream::pair()?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        let _forking = FORKING.read_recursive();
        let keeper = Command::new("/proc/self/exe")
            .arg0("headrace-keeper")
            .env_clear()
            .env(KEEPER_VARIABLE, "1")
            .stdin(OwnedFd::from(far_end))
            .stdout(Stdio::null())
            .spawn()
            .during("start the sandbox's keeper")?;
        let host_memory_kills = cgroup
            .is_none()
            .then(|| Counter::open("/proc/vmstat", Some("oom_kill")).ok())
            .flatten();
        let sandbox = Self {
            keeper,
            socket,
            cgroup,
            cores: None,
            hidden,
            owner: host.identity.map(|id| id.uid),
            host_memory_kills,
        };
        protocol::send(&sandbox.socket, &setup, &[])?;
        sandbox.answer::<()>()?;
        Ok(sandbox)
    }

    /// Whether the keeper has died, or a hidden path now names another file: a mount covers a
    /// file and not its name, so a rotated secret would show.
    pub(crate) fn is_stale(&mut self) -> bool {
        !matches!(self.keeper.try_wait(), Ok(None))
            || self.hidden.iter().any(|(id, path)| identify(path) != *id)
    }

    /// Runs a command to its end. After an error the sandbox must be dropped.
    pub(crate) fn run(
        &mut self,
        run: &Run,
        logs: &Logs,
        interrupt: &Interrupt,
    ) -> io::Result<Finished> {
        let (stdout, stderr) = (self.pipe()?, self.pipe()?);
        self.spawn(run, [stdout.1.as_fd(), stderr.1.as_fd()], None)?;
        let patience = run.timeout + run.kill_grace + PATIENCE;
        self.pump([&stdout.0, &stderr.0], logs, interrupt, patience)?;
        self.finish()
    }

    /// Lays the workspace over `layers` for the next command, and gives the result's root. The
    /// names start in the workspace's parent, and `scratch` is an empty folder.
    pub(crate) fn mount(&mut self, layers: Vec<String>, scratch: String) -> io::Result<OwnedFd> {
        protocol::send(&self.socket, &Request::Mount { layers, scratch }, &[])?;
        let ((), mut files) = self.answer_with_files()?;
        files.pop().ok_or_else(|| io::Error::other("the sandbox's keeper sent no folder"))
    }

    /// Starts a command. The sandbox becomes readable once [`Self::finish`] has its ending.
    pub(crate) fn spawn(
        &mut self,
        run: &Run,
        logs: [BorrowedFd<'_>; 2],
        stdin: Option<BorrowedFd<'_>>,
    ) -> io::Result<()> {
        if let Some(cgroup) = &mut self.cgroup {
            cgroup.limit(run)?;
        }
        let has_quota = self.cgroup.as_ref().is_some_and(Cgroup::limits_cpu);
        self.cores = run.max_millicores.filter(|_| !has_quota).and_then(Cores::choose);
        if let Some(cores) = &self.cores {
            protocol::send(&self.socket, &Request::Bind(cores.numbers()), &[])?;
        }
        drop(FORKING.write());
        let files: Vec<_> = logs.into_iter().chain(stdin).collect();
        protocol::send(&self.socket, &Request::Run(Cow::Borrowed(run)), &files)
    }

    /// Ends the command as its timeout would.
    pub(crate) fn terminate(&self) -> io::Result<()> {
        protocol::send(&self.socket, &Request::Terminate, &[])
    }

    /// Stops every process of the command. `None` if it has ended instead.
    pub(crate) fn suspend(&mut self) -> io::Result<Option<Suspended>> {
        let (hold, far_end) = UnixStream::pair()?;
        hold.set_read_timeout(Some(PATIENCE))?;
        // If the keeper has died, the far end just closes.
        let _ = protocol::send(&self.socket, &Request::Suspend, &[far_end.as_fd()]);
        drop(far_end);
        let Some(mut suspended) = Suspended::await_report(hold)? else { return Ok(None) };
        suspended.used.end = self.cgroup.as_mut().and_then(Cgroup::breach).unwrap_or_default();
        Ok(Some(suspended))
    }

    /// How the command ended. After an error the sandbox must be dropped.
    pub(crate) fn finish(&mut self) -> io::Result<Finished> {
        let answer = self.answer::<Finished>();
        self.cores = None;
        match (answer, self.cgroup.as_mut().and_then(Cgroup::breach)) {
            // The kernel may pick the keeper itself when memory runs out.
            (answer, Some(end @ (End::OutOfMemory | End::HostOutOfMemory))) => {
                let finished = answer.unwrap_or_else(|_| {
                    self.stop();
                    Finished { exit_code: 128 + libc::SIGKILL, ..Finished::default() }
                });
                Ok(Finished { end, ..finished })
            }
            (Ok(finished), Some(end)) if finished.end == End::Exited && finished.exit_code != 0 => {
                Ok(Finished { end, ..finished })
            }
            (Ok(finished), None) if self.was_killed_by_host(&finished) => {
                Ok(Finished { end: End::HostOutOfMemory, ..finished })
            }
            (answer, _) => answer,
        }
    }

    /// Without a cgroup nothing says whom the kernel killed. A wrong guess costs one more attempt.
    fn was_killed_by_host(&mut self, finished: &Finished) -> bool {
        (finished.end, finished.exit_code) == (End::Exited, 128 + libc::SIGKILL)
            && self.host_memory_kills.as_mut().is_some_and(Counter::has_risen)
    }

    /// Logs go through pipes, because `> /dev/stderr` would truncate a file.
    pub(crate) fn pipe(&self) -> io::Result<(OwnedFd, OwnedFd)> {
        let (read, write) = pipe_with(PipeFlags::CLOEXEC)?;
        rustix::fs::fcntl_setfl(&read, rustix::fs::OFlags::NONBLOCK)?;
        if self.owner.is_some() {
            fchown(&write, self.owner, None)?;
        }
        Ok((read, write))
    }

    /// Moves output into the logs until the keeper has an answer.
    fn pump(
        &self,
        pipes: [&OwnedFd; 2],
        logs: &Logs,
        interrupt: &Interrupt,
        patience: Duration,
    ) -> io::Result<()> {
        let deadline = Instant::now() + patience;
        let mut buffer = Vec::new();
        let mut answered = false;
        loop {
            let sources =
                [pipes[0].as_fd(), pipes[1].as_fd(), self.socket.as_fd(), interrupt.as_fd()];
            let mut sources = sources.map(|file| PollFd::from_borrowed_fd(file, PollFlags::IN));
            let left = deadline.checked_duration_since(Instant::now());
            let left = left.ok_or_else(|| io::Error::other("the sandbox does not answer"))?;
            let pause = if answered { Duration::ZERO } else { left };
            let pause = Timespec::try_from(pause).map_err(io::Error::other)?;
            retry_on_intr(|| poll(&mut sources, Some(&pause)))?;
            interrupt.check()?;
            let ready = sources.map(|source| !source.revents().is_empty());
            if answered && !ready[0] && !ready[1] {
                return Ok(());
            }
            answered |= ready[2];
            for index in (0..2).filter(|index| ready[*index]) {
                buffer.resize(PIPE_READ_BYTES, 0);
                match rustix::io::read(pipes[index], &mut buffer[..]) {
                    Ok(len) => logs.0[index].lock().append(&buffer[..len])?,
                    Err(Errno::AGAIN | Errno::INTR) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
    }

    fn answer<T: serde::de::DeserializeOwned>(&self) -> io::Result<T> {
        self.answer_with_files().map(|(answer, _)| answer)
    }

    fn answer_with_files<T: serde::de::DeserializeOwned>(&self) -> io::Result<(T, Vec<OwnedFd>)> {
        let (answer, files) = protocol::receive::<Result<T, String>>(&self.socket)
            .during("hear from the sandbox's keeper")?;
        Ok((answer.map_err(io::Error::other)?, files))
    }

    fn stop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Write);
        let _ = self.socket.set_read_timeout(Some(EXIT_PATIENCE));
        let _ = io::copy(&mut &self.socket, &mut io::sink());
        let deadline = Instant::now() + EXIT_PATIENCE;
        let _ = self.keeper.kill();
        // Without namespaces, an action may have killed its keeper to be rid of it.
        while Instant::now() < deadline {
            let left = self.cgroup.as_ref().map(Cgroup::members).unwrap_or_default();
            if !matches!(self.keeper.try_wait(), Ok(None)) && left.is_empty() {
                return;
            }
            for pid in left.into_iter().filter_map(Pid::from_raw) {
                let _ = kill_process(pid, Signal::KILL);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        tracing::warn!("an action's processes are stuck in the kernel and cannot be killed yet");
    }
}

impl AsFd for Sandbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.stop();
    }
}

fn identify(path: &Path) -> FileId {
    path.metadata().ok().map(|found| (found.dev(), found.ino(), found.created().ok()))
}
