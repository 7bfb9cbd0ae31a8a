//! Periodic schedules.

use serde::{Deserialize, Serialize};

use crate::JobSpec;
use crate::codec::Batch;
use crate::record::record;

/// What a schedule does about ticks that passed while the engine was down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum MissedTicks {
    /// Fire the latest of them.
    #[default]
    Latest,
    /// Fire each of them, oldest first.
    All,
    /// Fire none that is more than a minute late.
    Skip,
}

record! {
    /// Jobs to enqueue at each tick of a cron pattern.
    pub struct Schedule {
        /// Names the schedule, and seeds `H` in its pattern.
        pub name: String,
        /// Five fields: minute, hour, day of month, month, day of week.
        pub cron: String,
        /// An IANA time zone. UTC when empty.
        pub zone: String,
        /// Enqueued atomically at each tick. With `RUN` for `NAME@TICK`, a job's id becomes
        /// `RUN/ID` (`RUN` if it has none), dependencies among these jobs follow, and a job that
        /// names a set joins the set `RUN`.
        pub jobs: Batch<JobSpec>,
        /// What to do about ticks that passed while the engine was down.
        pub missed: MissedTicks,
    }

    /// A schedule and its progress.
    pub struct ScheduleInfo {
        /// The definition. A listing leaves out its jobs, as does any reply if they pass 16 MiB.
        pub schedule: Schedule,
        /// How many jobs each tick enqueues.
        pub job_count: u64,
        /// The last tick that fired, in Unix milliseconds.
        pub last_tick_ms: Option<u64>,
        /// The next tick, in Unix milliseconds.
        pub next_tick_ms: Option<u64>,
        /// Why the last tick's jobs were refused, if they were.
        pub last_error: String,
    }
}
