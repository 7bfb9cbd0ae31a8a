//! The feed of state changes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::State;
use crate::record::record;

/// Which changes a subscriber wants.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ChangeFilter {
    /// Every change.
    #[default]
    All,
    /// Those of the job with this id, which need not exist yet.
    Job(String),
    /// Those of the jobs in this set.
    Set(String),
    /// Those of the jobs in this queue.
    Queue(String),
}

record! {
    /// Asks for the changes after a cursor.
    pub struct ChangeQuery {
        /// Which changes.
        pub filter: ChangeFilter,
        /// The cursor of the last change seen. `None` starts from now.
        pub after: Option<u64>,
        /// Most changes in the reply. Zero means 1000.
        pub max: u32,
        /// How long the engine holds the request while there is none.
        pub wait: Duration,
    }

    /// A job entered a state.
    pub struct Change {
        /// Rises by one with each change in the engine, and survives restarts.
        pub cursor: u64,
        /// When, in Unix milliseconds.
        pub at_ms: u64,
        /// The job's id.
        pub id: String,
        /// Its queue.
        pub queue: String,
        /// Its set, if any.
        pub set: String,
        /// The state that it entered.
        pub state: State,
        /// This change left every job of the set in a final state.
        pub set_resolved: bool,
    }

    /// A stretch of the feed.
    pub struct ChangeBatch {
        /// The changes, oldest first.
        pub changes: Vec<Change>,
        /// Where the next query starts.
        pub cursor: u64,
        /// The engine no longer holds some changes after the cursor that was asked for.
        pub gap: bool,
    }
}
