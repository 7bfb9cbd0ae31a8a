//! One run of a worker's program.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::pin::pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use headrace_client::{Bytes, Failure, Job};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::process::{Child, Command};

use super::process_group::ProcessGroup;
use super::script;

/// `EX_TEMPFAIL`: the program asks for another attempt.
const TEMPORARY_FAILURE: i32 = 75;
const RESULT_BYTES: usize = 1 << 20;
const REASON_BYTES: usize = 500;
/// How long to read on after the program's end. A child that left its process group may hold the
/// pipes open for ever.
const OUTPUT_GRACE: Duration = Duration::from_secs(2);

pub(super) struct Program {
    pub(super) command: Vec<OsString>,
    /// The payload goes to a file, whose path is the last argument, and not to stdin.
    pub(super) script: bool,
    /// Variables that the program does not inherit.
    pub(super) private_variables: Vec<OsString>,
    pub(super) timeout: Option<Duration>,
    /// The time between SIGTERM and SIGKILL.
    pub(super) grace: Duration,
    /// Retry after any failure.
    pub(super) retry: bool,
    /// Keeps the worker's own standard output for JSON.
    pub(super) stdout_to_stderr: bool,
}

pub(super) enum ProgramOutcome {
    Succeeded(Bytes),
    Failed(Failure),
    /// It was told to stop, so its exit status says nothing of the job.
    Stopped,
    /// The program is missing or may not be run, or there is no place for its script.
    Unstartable(String),
}

impl ProgramOutcome {
    fn not_started(what: &str, error: &io::Error) -> Self {
        let cause = format!("cannot {what}: {error}");
        match error.kind() {
            ErrorKind::NotFound
            | ErrorKind::NotADirectory
            | ErrorKind::PermissionDenied
            | ErrorKind::ReadOnlyFilesystem => Self::Unstartable(cause),
            _ => Self::Failed(Failure::retry(cause)),
        }
    }
}

enum Ending {
    Exited(io::Result<ExitStatus>),
    TimedOut,
    Stopped,
}

impl Program {
    /// The longest that a run takes to return once it is told to stop.
    pub(super) fn time_to_stop(&self) -> Duration {
        self.grace.saturating_add(2 * OUTPUT_GRACE)
    }

    /// Ends the program gracefully when `stop` resolves. Dropping the future kills the program and
    /// its process group.
    pub(super) async fn run(&self, job: &Job, stop: impl Future<Output = ()>) -> ProgramOutcome {
        let script = match self.script.then(|| script::write(&job.payload)).transpose() {
            Ok(script) => script,
            Err(error) => return ProgramOutcome::not_started("write the script", &error),
        };
        let mut child = match self.command(job, script.as_deref()).spawn() {
            Ok(child) => child,
            Err(error) => {
                let what = format!("start {}", self.command[0].display());
                return ProgramOutcome::not_started(&what, &error);
            }
        };
        let group = ProcessGroup::led_by(&child, script.as_deref());
        let (stdin, mut stdout, stderr) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (mut result, mut stderr_tail) = (VecDeque::new(), VecDeque::new());
        let ending = {
            let echo: Box<dyn AsyncWrite + Send + Unpin> = if self.stdout_to_stderr {
                Box::new(tokio::io::stderr())
            } else {
                Box::new(tokio::io::stdout())
            };
            let mut streams = pin!(async {
                tokio::join!(
                    // A program need not read its input.
                    async { stdin?.write_all(&job.payload).await.ok() },
                    tee(stdout.as_mut(), echo, &mut result, RESULT_BYTES),
                    tee(stderr, tokio::io::stderr(), &mut stderr_tail, REASON_BYTES),
                )
            });
            let mut ending = pin!(self.supervise(&mut child, group, stop));
            tokio::select! {
                _ = &mut streams => ending.await,
                ending = &mut ending => {
                    _ = tokio::time::timeout(OUTPUT_GRACE, streams).await;
                    ending
                }
            }
        };
        // If nobody reads the worker's own output, the end of the result is still in the pipe.
        let rest = tee(stdout, tokio::io::sink(), &mut result, RESULT_BYTES);
        _ = tokio::time::timeout(OUTPUT_GRACE, rest).await;
        let result = Bytes::from(Vec::from(result));
        let failure = match ending {
            Ending::Exited(Ok(status)) if status.success() => {
                return ProgramOutcome::Succeeded(result);
            }
            Ending::Exited(Ok(status)) => self.failure(status, stderr_tail.make_contiguous()),
            Ending::Exited(Err(error)) => {
                Failure::retry(format!("cannot wait for the program: {error}"))
            }
            Ending::Stopped => return ProgramOutcome::Stopped,
            Ending::TimedOut => {
                let limit = humantime::format_duration(self.timeout.unwrap_or_default());
                self.classify(false, format!("killed after the timeout of {limit}"))
            }
        };
        ProgramOutcome::Failed(failure.result(result))
    }

    /// Returns once the program and its process group are gone.
    async fn supervise(
        &self,
        child: &mut Child,
        group: ProcessGroup,
        stop: impl Future<Output = ()>,
    ) -> Ending {
        let limit = self.timeout.unwrap_or(Duration::MAX);
        let ending = tokio::select! {
            biased;
            exit = tokio::time::timeout(limit, child.wait()) => {
                exit.map_or(Ending::TimedOut, Ending::Exited)
            }
            () = stop => Ending::Stopped,
        };
        group.terminate(child, self.grace).await;
        ending
    }

    fn failure(&self, status: ExitStatus, stderr: &[u8]) -> Failure {
        let temporary = matches!(status.code(), None | Some(TEMPORARY_FAILURE));
        let stderr = String::from_utf8_lossy(stderr);
        let ending = status.code().map_or(status.to_string(), |code| format!("exit status {code}"));
        match stderr.trim_end().lines().next_back() {
            Some(last_line) => self.classify(temporary, format!("{ending}: {last_line}")),
            None => self.classify(temporary, ending),
        }
    }

    fn classify(&self, temporary: bool, reason: String) -> Failure {
        if temporary || self.retry { Failure::retry(reason) } else { Failure::fatal(reason) }
    }

    fn command(&self, job: &Job, script: Option<&Path>) -> Command {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).args(script).process_group(0);
        command.stdin(if script.is_some() { Stdio::null() } else { Stdio::piped() });
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        self.private_variables.iter().for_each(|name| _ = command.env_remove(name));
        command.env("HEADRACE_JOB_ID", job.id()).env("HEADRACE_JOB_QUEUE", &job.queue);
        command.env("HEADRACE_JOB_ATTEMPT", job.attempt.to_string());
        for (key, _) in job.attrs.iter() {
            let name = key.replace(|c: char| !c.is_ascii_alphanumeric(), "_").to_uppercase();
            let values = job.attrs.values(key).collect::<Vec<_>>().join(",");
            command.env(format!("HEADRACE_ATTR_{name}"), values.replace('\0', ""));
        }
        #[cfg(target_os = "linux")]
        // SAFETY: between fork and exec the closure makes one system call, and neither allocates
        // nor takes a lock.
        unsafe {
            // The signal follows the spawning thread, which is the main one.
            command.pre_exec(|| {
                Ok(rustix::process::set_parent_process_death_signal(Some(
                    rustix::process::Signal::KILL,
                ))?)
            });
        }
        command
    }
}

/// Copies a stream to `echo`, for as long as that takes it, and keeps its last `limit` bytes.
async fn tee(
    stream: Option<impl AsyncRead + Unpin>,
    mut echo: impl AsyncWrite + Unpin,
    tail: &mut VecDeque<u8>,
    limit: usize,
) -> Option<()> {
    let (mut stream, mut buffer) = (stream?, vec![0; 64 << 10]);
    loop {
        let len = stream.read(&mut buffer).await.ok().filter(|&len| len > 0)?;
        tail.extend(&buffer[..len]);
        tail.drain(..tail.len().saturating_sub(limit));
        if echo.write_all(&buffer[..len]).await.is_ok() {
            _ = echo.flush().await;
        }
    }
}
