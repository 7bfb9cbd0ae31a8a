//! What a producer says about a job.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::record::record;
use crate::{Limit, Properties, Rate};

record! {
    /// The definition of a job. Every field is optional.
    pub struct JobSpec {
        /// Names the job. Sending the same id and definition again succeeds and changes nothing;
        /// another definition conflicts. Generated when empty.
        pub id: String,
        /// The queue. When empty, the engine's routes and provisioned queues choose.
        pub queue: String,
        /// Bytes for the worker, which the engine never reads.
        pub payload: Bytes,
        /// Inside a group, lower runs first.
        pub priority: i32,
        /// Groups take turns, so that a large one cannot starve a small one.
        pub group: String,
        /// Runs that lease expiry and retried failures may spend. Zero means
        /// [`DEFAULT_ATTEMPTS`](crate::limits::DEFAULT_ATTEMPTS).
        pub attempts: u32,
        /// What a worker must offer.
        pub properties: Properties,
        /// What routes and selectors match on.
        pub attrs: Properties,
        /// While an unfinished job has this key, a new one merges into it.
        pub unique: String,
        /// The payload's format. Only a worker of the same kind gets the job.
        pub kind: String,
        /// Time from the enqueue until the job may run.
        pub delay: Duration,
        /// Time from the enqueue until the job expires, in whatever unfinished state.
        pub deadline: Option<Duration>,
        /// Ids of jobs that must complete first.
        pub after: Vec<String>,
        /// Ids of jobs that must end first, in any way.
        pub after_resolved: Vec<String>,
        /// End with a job in `after` that does not complete, rather than wait for its rerun.
        pub cancel_with_dependency: bool,
        /// The job set that this job joins.
        pub set: String,
        /// A key that the job holds while it runs. One job holds a key at a time.
        pub lock: String,
        /// Hold `lock` as one unit with the jobs of the same set and lock: they may run together,
        /// and keep the lock from the first one's start to the last one's end.
        pub share_lock: bool,
        /// Lock keys that must be free for the job to start.
        pub blocked_by: Vec<String>,
        /// Whether the job replaces older unstarted jobs of its lock.
        pub collapse: Collapse,
        /// When the job may start.
        pub windows: Windows,
        /// Prefer the worker that last completed a job with this key.
        pub affinity: String,
        /// Reserve the memory and CPU that the last job with this key used.
        pub size_key: String,
        /// Cancel the job once nobody has watched it for this long.
        pub unwatched_grace: Option<Duration>,
        /// Fail the job once no live worker could have taken it for this long.
        pub unmatched_grace: Option<Duration>,
        /// The job starts only while each of these has room.
        pub limits: Vec<Limit>,
        /// The job starts only when each of these allows it.
        pub rates: Vec<Rate>,
        /// Jobs with this key run one at a time in order of arrival, through retries too.
        pub fifo: String,
        /// The job does not run before this time, in Unix milliseconds. Zero means at once.
        pub run_at_ms: u64,
        /// The engine ends an attempt that has run this long. Zero means never.
        pub timeout: Duration,
        /// The waits before retries, of which the last repeats. When empty, the engine chooses.
        pub backoff: Vec<Duration>,
    }

    /// Times at which a job may start, as five-field cron patterns that match whole minutes.
    pub struct Windows {
        /// If there are any, the job starts only inside one of these.
        pub run: Vec<String>,
        /// The job never starts inside one of these.
        pub freeze: Vec<String>,
        /// An IANA time zone. UTC when empty.
        pub zone: String,
    }
}

impl JobSpec {
    /// Adds one of the [`properties`](field@Self::properties).
    #[must_use]
    pub fn property(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.properties.insert(key, value);
        self
    }

    /// Adds one of the [`limits`](field@Self::limits).
    #[must_use]
    pub fn limit(mut self, key: impl Into<String>, max: u32) -> Self {
        self.limits.push(Limit { key: key.into(), max });
        self
    }

    /// Adds one of the [`rates`](field@Self::rates).
    #[must_use]
    pub fn rate(mut self, key: impl Into<String>, max: u32, span: Duration) -> Self {
        self.rates.push(Rate { key: key.into(), max, span });
        self
    }

    /// Adds one of the [`attrs`](field@Self::attrs).
    #[must_use]
    pub fn attr(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.attrs.insert(key, value);
        self
    }
}

impl Windows {
    /// Whether the job may start at any time.
    pub fn is_empty(&self) -> bool {
        self.run.is_empty() && self.freeze.is_empty()
    }
}

/// When a job replaces the older unstarted jobs of its lock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Collapse {
    /// It replaces none.
    #[default]
    Never,
    /// As it is enqueued, it replaces all of them.
    OnEnqueue,
    /// Once its dependencies are met, it replaces those whose dependencies are met too. A later
    /// run of a workflow then overtakes an earlier one only at a step where both wait.
    WhenTriggered,
}
