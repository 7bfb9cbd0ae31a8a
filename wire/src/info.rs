//! What the engine says about a job.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::record::record;
use crate::{JobSpec, Size};

impl JobInfo {
    /// How the reason of a job begins that was cancelled because nobody watched it.
    #[doc(hidden)]
    pub const ABANDONED: &str = "abandoned:";
}

/// Where a job stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum State {
    /// Held back by a time, a dependency, a lock or a window.
    Waiting,
    /// Claimable.
    #[default]
    Pending,
    /// Leased to a worker.
    Running,
    /// Its worker reported success.
    Completed,
    /// Its worker reported failure, its attempts ran out, or no worker could take it.
    Failed,
    /// Stopped on request, or with a dependency.
    Cancelled,
    /// Replaced by a newer job of its lock.
    Collapsed,
    /// Its deadline passed.
    Expired,
}

impl State {
    /// Every state, in the order of a job's life.
    pub const ALL: &[Self] = &[
        Self::Waiting,
        Self::Pending,
        Self::Running,
        Self::Completed,
        Self::Failed,
        Self::Cancelled,
        Self::Collapsed,
        Self::Expired,
    ];

    /// Whether only a rerun can change the state.
    pub fn is_final(self) -> bool {
        !matches!(self, Self::Waiting | Self::Pending | Self::Running)
    }

    /// The name used in JSON and on the command line.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Pending => "pending",
            Self::Running => "running",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
            Self::Collapsed => "collapsed",
            Self::Expired => "expired",
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Why an attempt ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AttemptEnd {
    /// The worker reported success.
    Completed,
    /// The worker reported failure.
    Failed,
    /// The worker stopped renewing.
    LeaseExpired,
    /// The worker gave the job back.
    Released,
    /// The worker gave the job back because it was stopping.
    WorkerShutdown,
    /// The job's deadline passed.
    Deadline,
    /// The job was cancelled.
    Cancelled,
}

impl AttemptEnd {
    /// The name used in JSON and on the command line.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::LeaseExpired => "lease-expired",
            Self::Released => "released",
            Self::WorkerShutdown => "worker-shutdown",
            Self::Deadline => "deadline",
            Self::Cancelled => "cancelled",
        }
    }
}

/// What an enqueue did with one job.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum EnqueuedAs {
    /// It made the job.
    #[default]
    Created,
    /// A job with this id and definition was there already.
    Existing,
    /// An unfinished job has the same unique key; the reply describes that job.
    Merged,
}

record! {
    /// The result of enqueueing one job.
    pub struct Enqueued {
        /// The job's id, or its twin's after a merge.
        pub id: String,
        /// The queue that holds it.
        pub queue: String,
        /// Its state at the end of the enqueue.
        pub state: State,
        /// Whether it is new.
        pub outcome: EnqueuedAs,
    }

    /// A job's state after a command.
    pub struct JobStatus {
        /// The job's id.
        pub id: String,
        /// The queue that holds it.
        pub queue: String,
        /// Its state.
        pub state: State,
    }

    /// One lease in a job's history.
    pub struct Attempt {
        /// The lease's token.
        pub lease: u64,
        /// The worker that held it.
        pub worker: String,
        /// When it was granted, in Unix milliseconds.
        pub started_ms: u64,
        /// When it ended, in Unix milliseconds.
        pub ended_ms: Option<u64>,
        /// Why it ended; `None` while it runs.
        pub end: Option<AttemptEnd>,
        /// What the worker or the engine said of the ending.
        pub reason: String,
    }

    /// All that the engine knows of a job.
    pub struct JobInfo {
        /// The definition, with the id, queue, priority and attempt limit now in force. A listing
        /// leaves out the payload, and a watch the dependencies.
        pub spec: JobSpec,
        /// Its state.
        pub state: State,
        /// Why it is not running, or why it did not complete.
        pub reason: String,
        /// Attempts spent, counting a running one.
        pub attempt: u32,
        /// Its most recent leases, oldest first, a running one included.
        pub history: Vec<Attempt>,
        /// What its worker reported. A listing leaves it out.
        pub result: Bytes,
        /// When it was enqueued, in Unix milliseconds.
        pub created_ms: u64,
        /// When it reached a final state, in Unix milliseconds.
        pub finished_ms: Option<u64>,
        /// The size learned from the last job with its size key.
        pub size: Size,
        /// What its worker last said with a renewal. Not durable.
        pub progress: Bytes,
        /// It failed because no worker could take it; `reason` names what was missing.
        pub unmatched: bool,
        /// The key of the lock, limit, rate or order that holds it back, or the name of its queue
        /// if that is full.
        pub held_by: String,
        /// When what holds it back ends, if that is a matter of time. In Unix milliseconds.
        pub held_until_ms: Option<u64>,
    }
}
