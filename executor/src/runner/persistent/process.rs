//! One persistent worker, from its start to its end, and what each ending means for an action.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use super::PoolKey;
use super::channel::{Answer, Channel, Wait};
use super::protocol::{WorkRequest, WorkResponse};
use super::tool::{OpenWatch, ToolFiles};
use crate::action::WorkerProtocol;
use crate::inputs::Folder;
use crate::runner::Task;
use crate::sandbox::{End, Finished, Host, Sandbox, Suspended};
use crate::workspace::Workspace;

/// How long past the grace period the sandbox may take to report an ending.
const END_PATIENCE: Duration = Duration::from_secs(60);

/// Dropping it kills the process and all its descendants, and waits for that.
pub(super) struct Process {
    // In this order, so that the process is not let go on just before it is killed.
    sandbox: Sandbox,
    suspended: Option<Suspended>,
    channel: Channel,
    protocol: WorkerProtocol,
    tool: ToolFiles,
    /// Held open so that no other folder can get its inode.
    working_directory: File,
    /// The totals at its last reply.
    used: Finished,
}

/// What came of one request.
pub(super) struct Served {
    pub(super) finished: Finished,
    pub(super) stderr: Vec<u8>,
    /// It died, broke the protocol or reached a limit. A timeout is the action's own failure.
    pub(super) process_failed: bool,
    /// The process, suspended, if it can serve again.
    pub(super) survivor: Option<Process>,
}

impl Process {
    /// Starts the tool on `inputs`, which are staged. Pass the watch on to the first request.
    pub(super) fn start(
        key: &PoolKey,
        protocol: WorkerProtocol,
        host: &Host,
        workspace: &Workspace,
        inputs: &Folder,
    ) -> io::Result<(Self, Option<OpenWatch>)> {
        let working_directory = open_working_directory(workspace, key)?;
        let channel = Channel::new(protocol, host.identity.map(|identity| identity.uid))?;
        let mut sandbox = Sandbox::start(host, workspace.path(), &key.view)?;
        let watch = OpenWatch::start(workspace.path(), inputs).inspect_err(warn_unwatched).ok();
        let [stdin, stdout, stderr] = channel.far_ends();
        sandbox.spawn(&key.start, [stdout, stderr], Some(stdin))?;
        let process = Self {
            sandbox,
            suspended: None,
            channel,
            protocol,
            tool: ToolFiles::named_by(&key.start, inputs),
            working_directory,
            used: Finished::default(),
        };
        Ok((process, watch))
    }

    pub(super) fn tool(&self) -> &ToolFiles {
        &self.tool
    }

    pub(super) fn protocol(&self) -> WorkerProtocol {
        self.protocol
    }

    pub(super) fn idle_memory_bytes(&self) -> Option<u64> {
        self.suspended.as_ref().map(|suspended| suspended.memory_bytes)
    }

    /// Ends it if its sandbox is stale, or if its working directory has been made anew.
    pub(super) fn if_usable(mut self, workspace: &Workspace, key: &PoolKey) -> Option<Self> {
        let now = open_working_directory(workspace, key).ok()?.metadata().ok()?;
        let is_in_place = self.working_directory.metadata().ok()?.ino() == now.ino();
        (is_in_place && !self.sandbox.is_stale()).then_some(self)
    }

    /// When this returns, the process is either suspended or gone.
    pub(super) fn serve(
        mut self,
        request: &WorkRequest,
        task: &Task<'_>,
        watch: Option<OpenWatch>,
    ) -> io::Result<Served> {
        let (started, run, before) = (Instant::now(), &task.plan.run, self.used);
        let answer =
            self.exchange(&request.frame(self.protocol), task, watch, started + run.timeout)?;
        let wall_time = started.elapsed();
        let mut served = match answer {
            Answer::Reply(reply) => self.suspend(reply)?,
            Answer::Bad(fault) => {
                let finished = Finished { exit_code: 1, ..before };
                self.failure(finished, &format!("was killed because {fault}"))
            }
            Answer::Ended => {
                let ending = self.sandbox.finish()?;
                let code = ending.exit_code;
                let finished = Finished { exit_code: code.max(1), ..ending };
                self.failure(finished, &format!("exited with code {code} before it replied"))
            }
            Answer::Overdue => {
                self.sandbox.terminate()?;
                let deadline = Instant::now() + run.kill_grace + END_PATIENCE;
                let (ending, interrupt) = (self.sandbox.as_fd(), task.interrupt);
                self.channel.drain_until_ended(Wait { ending, interrupt, deadline })?;
                let finished = Finished { end: End::TimedOut, ..self.sandbox.finish()? };
                Served { process_failed: false, ..self.failure(finished, "did not reply in time") }
            }
        };
        let finished = &mut served.finished;
        finished.wall_time = wall_time;
        finished.user_time = finished.user_time.saturating_sub(before.user_time);
        finished.system_time = finished.system_time.saturating_sub(before.system_time);
        Ok(served)
    }

    fn exchange(
        &mut self,
        request: &[u8],
        task: &Task<'_>,
        watch: Option<OpenWatch>,
        deadline: Instant,
    ) -> io::Result<Answer> {
        if let Some(suspended) = self.suspended.take() {
            suspended.resume();
        }
        let wait = Wait { ending: self.sandbox.as_fd(), interrupt: task.interrupt, deadline };
        let Some(watch) = watch else { return self.channel.exchange(request, wait, None) };
        let mut noted = Ok(());
        let mut note = || {
            if let Err(error) = watch.note_opened(&mut self.tool, task.inputs) {
                noted = Err(error);
            }
        };
        let answer = self.channel.exchange(request, wait, Some(&mut note));
        let _ = noted.inspect_err(warn_unwatched);
        answer
    }

    /// A reply stands even if the process then exits, unless a limit was reached on the way to it.
    fn suspend(mut self, reply: WorkResponse) -> io::Result<Served> {
        self.suspended = self.sandbox.suspend()?;
        self.used = match &self.suspended {
            Some(suspended) => suspended.used,
            None => self.sandbox.finish()?,
        };
        let mut finished = Finished { exit_code: reply.exit_code, ..self.used };
        let is_within_limits = finished.end == End::Exited;
        // As for any action, a refused fork counts only if the command then fails.
        if finished.end == End::TooManyProcesses && reply.exit_code == 0 {
            finished.end = End::Exited;
        }
        let survives = is_within_limits && self.suspended.is_some() && self.channel.reset()?;
        Ok(Served {
            finished,
            stderr: reply.output.into(),
            process_failed: finished.end != End::Exited,
            survivor: survives.then_some(self),
        })
    }

    fn failure(mut self, finished: Finished, what: &str) -> Served {
        // A tool that is sent the other protocol fails in ways that do not point there.
        let protocol = match self.protocol {
            WorkerProtocol::Proto => "proto",
            WorkerProtocol::Json => "JSON",
        };
        let mut stderr = self.channel.last_words();
        stderr.extend(format!("headrace: the persistent worker ({protocol}) {what}\n").bytes());
        Served { finished, stderr, process_failed: true, survivor: None }
    }
}

fn open_working_directory(workspace: &Workspace, key: &PoolKey) -> io::Result<File> {
    workspace.open_output(&format!("{}/.", key.start.directory))
}

fn warn_unwatched(cause: &io::Error) {
    tracing::warn!(
        %cause,
        "cannot learn by inotify which files a persistent worker loads, so only its key and its \
         arguments tell when the tool has changed"
    );
}
