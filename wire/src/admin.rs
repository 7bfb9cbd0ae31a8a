//! Counts, listings and bulk changes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::record::record;
use crate::{JobInfo, State};

record! {
    /// The counts of one queue. Those of final states run from the queue's creation, whatever the
    /// retention.
    pub struct QueueStats {
        /// The queue's name.
        pub queue: String,
        /// Jobs held back by a time, a dependency, a lock or a window.
        pub waiting: u64,
        /// Claimable jobs.
        pub pending: u64,
        /// Leased jobs.
        pub running: u64,
        /// Jobs that completed.
        pub completed: u64,
        /// Jobs that failed.
        pub failed: u64,
        /// Jobs that were cancelled.
        pub cancelled: u64,
        /// Jobs that were collapsed.
        pub collapsed: u64,
        /// Jobs that passed their deadline.
        pub expired: u64,
        /// It hands out no job.
        pub paused: bool,
        /// How long its oldest claimable job has been pending, to the second above.
        pub oldest_pending: Duration,
        /// Leases granted since the engine started.
        pub claims: u64,
        /// The sum of the times for which those jobs had been pending.
        pub claims_waited: Duration,
    }

    /// The progress of a job set. Each job counts once, under its latest state.
    pub struct SetInfo {
        /// The set's name.
        pub name: String,
        /// Jobs that are waiting or pending.
        pub queued: u64,
        /// Leased jobs.
        pub running: u64,
        /// Jobs that completed.
        pub completed: u64,
        /// Jobs that failed.
        pub failed: u64,
        /// Jobs that were cancelled.
        pub cancelled: u64,
        /// Jobs that were collapsed.
        pub collapsed: u64,
        /// Jobs that passed their deadline.
        pub expired: u64,
        /// It takes no new job.
        pub sealed: bool,
    }

    /// One page of sets, in no order. It may be empty and still have a successor.
    pub struct SetPage {
        /// Each set, and when its oldest retained job was enqueued, in Unix milliseconds.
        pub sets: Vec<(SetInfo, u64)>,
        /// The cursor of the next page.
        pub next: Option<u64>,
    }

    /// Asks for one page of jobs. Empty fields match every job.
    pub struct ListQuery {
        /// Only jobs in this queue.
        pub queue: String,
        /// Only jobs in this state.
        pub state: Option<State>,
        /// Only jobs in this set. They come in order of arrival; other listings have no order.
        pub set: String,
        /// Only jobs in this group.
        pub group: String,
        /// Only jobs that this worker runs, or ran last.
        pub worker: String,
        /// Only jobs whose id or attribute values contain this text.
        pub search: String,
        /// Most jobs in the page. Zero means 100.
        pub max: u32,
        /// Zero, or the last page's [`next`](field@Page::next).
        pub cursor: u64,
    }

    /// One page of jobs. The engine looks at a bounded number for each, so a page may be empty
    /// and still have a successor.
    pub struct Page {
        /// The jobs.
        pub jobs: Vec<JobInfo>,
        /// The cursor of the next page.
        pub next: Option<u64>,
    }

    /// Routes one stretch of the queued jobs again, under the rules now in force.
    pub struct Migrate {
        /// Count the moves without making them.
        pub dry_run: bool,
        /// Zero, or the last reply's [`next`](field@Migrated::next).
        pub cursor: u64,
    }

    /// Jobs that went from one queue to another.
    pub struct Move {
        /// The old queue.
        pub from: String,
        /// The new queue.
        pub to: String,
        /// How many went.
        pub jobs: u64,
    }

    /// What one stretch of a migration did.
    pub struct Migrated {
        /// The moves.
        pub moves: Vec<Move>,
        /// Jobs that stay where they are because no queue takes them now.
        pub unroutable: u64,
        /// The cursor of the next stretch.
        pub next: Option<u64>,
    }
}

impl SetInfo {
    /// Whether every job has reached a final state.
    pub fn is_resolved(&self) -> bool {
        self.queued + self.running == 0
    }
}

/// One job, or the unfinished jobs of a set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Target {
    /// The job with this id.
    Job(String),
    /// The set with this name.
    Set(String),
}
