//! Stopping blocking work that nobody waits for any more, or that has run past its deadline.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, eventfd};

/// A flag that can also be polled as a file.
#[derive(Debug)]
pub(crate) struct Interrupt {
    raised: AtomicBool,
    wake: OwnedFd,
}

impl Interrupt {
    pub(crate) fn check(&self) -> io::Result<()> {
        if self.raised.load(Ordering::Relaxed) {
            return Err(io::Error::other("the action was stopped"));
        }
        Ok(())
    }
}

impl AsFd for Interrupt {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wake.as_fd()
    }
}

/// Raises its interrupt when dropped, which is how a dropped future reaches a blocked thread.
#[derive(Debug)]
pub(crate) struct RaiseOnDrop(pub(crate) Arc<Interrupt>);

impl RaiseOnDrop {
    pub(crate) fn new() -> io::Result<Self> {
        let wake = eventfd(0, EventfdFlags::CLOEXEC)?;
        Ok(Self(Arc::new(Interrupt { raised: AtomicBool::new(false), wake })))
    }
}

impl Drop for RaiseOnDrop {
    fn drop(&mut self) {
        self.0.raised.store(true, Ordering::Relaxed);
        let _ = rustix::io::write(&self.0.wake, &1_u64.to_ne_bytes());
    }
}

/// A stretch of disk work, which checks between its steps whether to go on.
pub(crate) struct Phase<'a> {
    name: &'static str,
    interrupt: &'a Interrupt,
    started: Instant,
    timeout: Duration,
}

impl<'a> Phase<'a> {
    pub(crate) fn start(name: &'static str, interrupt: &'a Interrupt, timeout: Duration) -> Self {
        Self { name, interrupt, started: Instant::now(), timeout }
    }

    pub(crate) fn check(&self) -> io::Result<()> {
        if self.started.elapsed() > self.timeout {
            return Err(overdue(self.name, self.timeout));
        }
        self.interrupt.check()
    }
}

pub(crate) fn overdue(phase: &str, timeout: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("{phase} took over {timeout:?}"))
}
