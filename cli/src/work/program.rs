//! One run of a worker's program.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::pin::pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use headrace_client::{Bytes, Failure, Job};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::process::Command;

use super::process_group::ProcessGroup;

/// `EX_TEMPFAIL`: the program asks for another attempt.
const TEMPORARY_FAILURE: i32 = 75;
const RESULT_BYTES: usize = 1 << 20;
const REASON_BYTES: usize = 500;
/// How long to read on after the program's end. A child that left its process group may hold the
/// pipes open for ever.
const OUTPUT_GRACE: Duration = Duration::from_secs(2);

pub(super) struct Program {
    pub(super) command: Vec<OsString>,
    /// Variables that the program does not inherit.
    pub(super) private_variables: Vec<OsString>,
    pub(super) timeout: Option<Duration>,
    /// Retry after any failure.
    pub(super) retry: bool,
    /// Keeps the worker's own standard output for JSON.
    pub(super) stdout_to_stderr: bool,
}

pub(super) enum ProgramOutcome {
    Succeeded(Bytes),
    Failed(Failure),
    /// The program is missing or may not be run.
    Unstartable(String),
}

impl Program {
    /// Dropping the future kills the program and its process group.
    pub(super) async fn run(&self, job: &Job) -> ProgramOutcome {
        let mut child = match self.command(job).spawn() {
            Ok(child) => child,
            Err(error) => {
                let cause = format!("cannot start {}: {error}", self.command[0].display());
                return match error.kind() {
                    ErrorKind::NotFound | ErrorKind::PermissionDenied => {
                        ProgramOutcome::Unstartable(cause)
                    }
                    _ => ProgramOutcome::Failed(Failure::retry(cause)),
                };
            }
        };
        let group = ProcessGroup::led_by(&child);
        let (stdin, mut stdout, stderr) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (mut result, mut stderr_tail) = (VecDeque::new(), VecDeque::new());
        let status = {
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
            let limit = self.timeout.unwrap_or(Duration::MAX);
            let mut exit = pin!(tokio::time::timeout(limit, child.wait()));
            tokio::select! {
                _ = &mut streams => exit.await,
                status = &mut exit => {
                    drop(group);
                    _ = tokio::time::timeout(OUTPUT_GRACE, streams).await;
                    status
                }
            }
        };
        // If nobody reads the worker's own output, the end of the result is still in the pipe.
        let rest = tee(stdout, tokio::io::sink(), &mut result, RESULT_BYTES);
        _ = tokio::time::timeout(OUTPUT_GRACE, rest).await;
        let result = Bytes::from(Vec::from(result));
        let failure = match status {
            Ok(Ok(status)) if status.success() => return ProgramOutcome::Succeeded(result),
            Ok(Ok(status)) => self.failure(status, stderr_tail.make_contiguous()),
            Ok(Err(error)) => Failure::retry(format!("cannot wait for the program: {error}")),
            Err(_) => {
                let limit = humantime::format_duration(self.timeout.unwrap_or_default());
                self.classify(false, format!("killed after the timeout of {limit}"))
            }
        };
        ProgramOutcome::Failed(failure.result(result))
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

    fn command(&self, job: &Job) -> Command {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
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
