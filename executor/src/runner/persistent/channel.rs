//! The pipes to a persistent worker, and one exchange of a request for a reply over them.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::fchown;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::{Errno, ioctl_fionread, retry_on_intr};
use rustix::pipe::{PipeFlags, pipe_with};

use super::protocol::{BadReply, ReplyReader, WorkResponse, is_padding};
use crate::action::WorkerProtocol;
use crate::interrupt::Interrupt;

const READ_BYTES: usize = 64 << 10;
/// How much of the end of the process's stderr is kept.
const MAX_STDERR_BYTES: usize = 64 << 10;
/// How much of the start of a bad reply is shown.
const MAX_SHOWN_REPLY_BYTES: usize = 1024;
/// The kernel wakes nobody when a pipe becomes empty, so that is polled for.
const START_POLL_INTERVAL: Duration = Duration::from_millis(2);

/// How an exchange ended.
pub(super) enum Answer {
    Reply(WorkResponse),
    Bad(BadReply),
    /// The sandbox can now say how the process ended.
    Ended,
    Overdue,
}

/// What may cut a wait short.
#[derive(Clone, Copy)]
pub(super) struct Wait<'a> {
    /// Readable once the process has ended.
    pub(super) ending: BorrowedFd<'a>,
    pub(super) interrupt: &'a Interrupt,
    pub(super) deadline: Instant,
}

pub(super) struct Channel {
    protocol: WorkerProtocol,
    /// Our ends of stdin, stdout and stderr, which never block.
    near: [OwnedFd; 3],
    /// The process's ends. While they are held here too, no pipe breaks or raises SIGPIPE.
    far: [OwnedFd; 3],
    reply: ReplyReader,
    stderr: VecDeque<u8>,
}

impl Channel {
    /// `owner` is the process's user, who must own the pipes to open `/dev/stdout`.
    pub(super) fn new(protocol: WorkerProtocol, owner: Option<u32>) -> io::Result<Self> {
        let pipe = || pipe_with(PipeFlags::CLOEXEC);
        let (stdin, stdout, stderr) = (pipe()?, pipe()?, pipe()?);
        let (near, far) = ([stdin.1, stdout.0, stderr.0], [stdin.0, stdout.1, stderr.1]);
        for end in &near {
            fcntl_setfl(end, OFlags::NONBLOCK)?;
            if owner.is_some() {
                fchown(end, owner, None)?;
            }
        }
        Ok(Self { protocol, near, far, reply: ReplyReader::new(protocol), stderr: VecDeque::new() })
    }

    /// The process's stdin, stdout and stderr.
    pub(super) fn far_ends(&self) -> [BorrowedFd<'_>; 3] {
        self.far.each_ref().map(AsFd::as_fd)
    }

    /// Sends a request and waits for the reply.
    ///
    /// Given `starting`, it sends only the first byte until the process has read that, which shows
    /// that its start-up is over. It calls `starting` often until then, and once more afterwards.
    pub(super) fn exchange(
        &mut self,
        request: &[u8],
        wait: Wait<'_>,
        mut starting: Option<&mut dyn FnMut()>,
    ) -> io::Result<Answer> {
        let mut buffer = vec![0; READ_BYTES];
        let mut sent = 0;
        loop {
            if let Some(call) = &mut starting {
                let has_started = sent > 0 && self.unread_bytes()? == 0;
                call();
                if has_started {
                    starting = None;
                }
            }
            let sendable = if starting.is_some() { request.len().min(1) } else { request.len() };
            let Some(mut pause) = wait.deadline.checked_duration_since(Instant::now()) else {
                return Ok(Answer::Overdue);
            };
            if starting.is_some() {
                pause = pause.min(START_POLL_INTERVAL);
            }
            let [ended, stdin, stdout, stderr] = self.poll(sent < sendable, wait, pause)?;
            if stderr {
                self.read_stderr(&mut buffer)?;
            }
            if stdout {
                let len = moved(rustix::io::read(&self.near[1], &mut buffer[..]))?;
                match self.reply.push(&buffer[..len]) {
                    Ok(None) => {}
                    Ok(Some(reply)) => {
                        let unread = &request[sent.saturating_sub(self.unread_bytes()?)..];
                        let is_asked = is_padding(self.protocol, unread);
                        return Ok(if is_asked {
                            Answer::Reply(reply)
                        } else {
                            Answer::Bad(BadReply::Unasked)
                        });
                    }
                    Err(fault) => return Ok(Answer::Bad(fault)),
                }
            } else if ended {
                return Ok(Answer::Ended);
            } else if stdin {
                sent += moved(rustix::io::write(&self.near[0], &request[sent..sendable]))?;
            }
        }
    }

    /// Keeps the pipes from filling up until the process has ended.
    pub(super) fn drain_until_ended(&mut self, wait: Wait<'_>) -> io::Result<()> {
        let mut buffer = vec![0; READ_BYTES];
        while let Some(pause) = wait.deadline.checked_duration_since(Instant::now()) {
            let [ended, _, stdout, stderr] = self.poll(false, wait, pause)?;
            if stderr {
                self.read_stderr(&mut buffer)?;
            } else if ended {
                return Ok(());
            }
            if stdout {
                moved(rustix::io::read(&self.near[1], &mut buffer[..]))?;
            }
        }
        Err(io::Error::other("the sandbox does not answer"))
    }

    /// Forgets the last exchange, once the process is suspended. False if it has written more to
    /// stdout, which would be taken for the next reply.
    pub(super) fn reset(&mut self) -> io::Result<bool> {
        let mut buffer = vec![0; READ_BYTES];
        self.read_stderr(&mut buffer)?;
        (self.reply, self.stderr) = (ReplyReader::new(self.protocol), VecDeque::new());
        let len = moved(rustix::io::read(&self.near[1], &mut buffer[..]))?;
        Ok(len < READ_BYTES && is_padding(self.protocol, &buffer[..len]))
    }

    /// What the process has written since the last reset, for someone who must find out why it
    /// gave no reply.
    pub(super) fn last_words(&mut self) -> Vec<u8> {
        let mut words = self.stderr.make_contiguous().to_vec();
        if words.last().is_some_and(|last| *last != b'\n') {
            words.push(b'\n');
        }
        let stdout = self.reply.received();
        if !is_padding(self.protocol, stdout) {
            let shown = stdout[..stdout.len().min(MAX_SHOWN_REPLY_BYTES)].escape_ascii();
            words.extend(format!("headrace: the persistent worker's stdout: {shown}\n").bytes());
        }
        words
    }

    fn unread_bytes(&self) -> io::Result<usize> {
        Ok(ioctl_fionread(&self.far[0])? as usize)
    }

    /// Whether the process has ended, stdin has room, and stdout and stderr have data.
    fn poll(&self, sends: bool, wait: Wait<'_>, pause: Duration) -> io::Result<[bool; 4]> {
        // The ending is looked at first, so that it never shows without all that was written.
        let mut sources = [
            PollFd::new(&wait.ending, PollFlags::IN),
            PollFd::new(&self.near[0], if sends { PollFlags::OUT } else { PollFlags::empty() }),
            PollFd::new(&self.near[1], PollFlags::IN),
            PollFd::new(&self.near[2], PollFlags::IN),
            PollFd::new(wait.interrupt, PollFlags::IN),
        ];
        let pause = Timespec::try_from(pause).map_err(io::Error::other)?;
        retry_on_intr(|| poll(&mut sources, Some(&pause)))?;
        wait.interrupt.check()?;
        Ok(std::array::from_fn(|index| !sources[index].revents().is_empty()))
    }

    fn read_stderr(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let len = moved(rustix::io::read(&self.near[2], &mut *buffer))?;
        self.stderr.extend(&buffer[..len]);
        self.stderr.drain(..self.stderr.len().saturating_sub(MAX_STDERR_BYTES));
        Ok(())
    }
}

/// How many bytes a call on a pipe that never blocks has moved.
fn moved(result: rustix::io::Result<usize>) -> io::Result<usize> {
    match result {
        Err(Errno::AGAIN | Errno::INTR) => Ok(0),
        result => Ok(result?),
    }
}
