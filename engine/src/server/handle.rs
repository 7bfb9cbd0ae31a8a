//! Reaching a running engine from other threads.

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crossbeam_channel::{Sender, bounded};
use headrace_wire::ClusterInfo;
use mio::Waker;

use super::reload::{ReloadRequester, Reloader};
use crate::policy::Policy;
use crate::storage::{DiskCounters, DiskReport, OsDisk};

/// Whether an engine does its work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Health {
    /// It takes every request.
    #[default]
    Serving,
    /// It refuses enqueues until the disk has room. Workers can still drain it.
    DiskFull,
    /// It is in a cluster that another node leads, and sends clients there.
    Following,
    /// It is in a cluster, or waits to be, and knows of no leader.
    Leaderless,
    /// It was told to stop, and has.
    Stopped,
    /// It met an error, which [`Engine::wait`](super::Engine::wait) returns.
    Failed,
}

/// An engine's counters, which start at zero with the process, and its sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Connections open now.
    pub connections: u64,
    /// Requests handled.
    pub requests: u64,
    /// Batches added to the log.
    pub log_batches: u64,
    /// Bytes added to the log.
    pub log_written_bytes: u64,
    /// Syncs of the log, of snapshots and of new segments.
    pub syncs: u64,
    /// Time spent in those syncs.
    pub sync_time_us: u64,
    /// Snapshots written.
    pub snapshots: u64,
    /// The size of the data folder now.
    pub disk_bytes: u64,
    /// About what a snapshot would take now.
    pub live_bytes: u64,
}

/// What other threads tell the loop.
pub(super) enum Notice {
    DiskReport(DiskReport),
    /// The log can take no more; its thread has the reason.
    LogEnded,
    Reloaded(ReloadRequester, Result<Policy, String>),
    TransferEnded {
        number: u64,
        sent: bool,
    },
    Stop,
}

/// The way to the loop.
#[derive(Clone)]
pub(super) struct Mailbox {
    pub notices: Sender<Notice>,
    pub waker: Arc<Waker>,
}

impl Mailbox {
    /// Does nothing once the loop has ended.
    pub(super) fn post(&self, notice: Notice) {
        if self.notices.send(notice).is_ok() {
            // Should this ever fail, the loop still wakes within a second.
            let _ = self.waker.wake();
        }
    }
}

pub(super) struct Shared {
    pub data: PathBuf,
    pub mailbox: Mailbox,
    pub reloader: Reloader,
    pub disk: Arc<DiskCounters>,
    pub status: Mutex<(Health, Stats)>,
    pub cluster: Mutex<ClusterInfo>,
    pub stop_sent: AtomicBool,
}

impl Shared {
    pub(super) fn is_stopping(&self) -> bool {
        self.stop_sent.load(Relaxed)
    }

    pub(super) fn cluster(&self) -> MutexGuard<'_, ClusterInfo> {
        self.cluster.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn status(&self) -> MutexGuard<'_, (Health, Stats)> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Controls and observes an [`Engine`](super::Engine). Cheap to clone.
#[derive(Clone)]
pub struct Handle(pub(super) Arc<Shared>);

impl Handle {
    /// Tells the engine to answer the requests that it has handled, sync its log and end. The
    /// leader of a cluster hands over first. Returns at once.
    pub fn stop(&self) {
        if !self.0.stop_sent.swap(true, Relaxed) {
            self.0.mailbox.post(Notice::Stop);
        }
    }

    /// Reads the policy again through [`Options::on_reload`](super::Options::on_reload), and
    /// blocks until it is in force. Returns its warnings.
    ///
    /// # Errors
    /// The reason why the old policy stays.
    pub fn reload(&self) -> Result<Vec<String>, String> {
        let (answer, answered) = bounded(1);
        self.0.reloader.ask(ReloadRequester::Handle(answer)).map_err(|refusal| refusal.message)?;
        answered.recv().unwrap_or_else(|_| Err("the engine has stopped".into()))
    }

    /// Whether the engine does its work.
    pub fn health(&self) -> Health {
        self.0.status().0
    }

    /// The cluster as this node saw it a moment ago, with or without a leader.
    pub fn cluster(&self) -> ClusterInfo {
        self.0.cluster().clone()
    }

    /// The engine's counters. Lists the data folder, and never waits for the engine.
    pub fn stats(&self) -> Stats {
        let of_loop = self.0.status().1;
        Stats {
            syncs: self.0.disk.syncs.load(Relaxed),
            sync_time_us: self.0.disk.sync_time_us.load(Relaxed),
            disk_bytes: OsDisk::used_bytes(&self.0.data),
            ..of_loop
        }
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("health", &self.health()).finish_non_exhaustive()
    }
}
