//! Messages, frames and limits of the Headrace protocol. This crate does no I/O.
//!
//! Most messages are *records*: structs that start from [`Default`] and have a chainable setter
//! for each field. An empty string means "not given".
//!
//! ```
//! use headrace_wire::JobSpec;
//!
//! let job = JobSpec::default().queue("mail").payload("hello").property("region", "eu");
//! assert!(job.validate().is_ok());
//! ```

mod admin;
mod change;
mod cluster;
pub mod codec;
mod flow;
pub mod frame;
mod info;
mod job;
mod lease;
pub mod limits;
#[doc(hidden)]
pub mod matching;
mod message;
mod properties;
mod properties_table;
mod record;
mod refusal;
mod schedule;
mod validate;
#[doc(hidden)]
pub mod version;
#[doc(hidden)]
pub mod view;
mod worker;

pub use admin::{ListQuery, Migrate, Migrated, Move, Page, QueueStats, SetInfo, SetPage, Target};
pub use change::{Change, ChangeBatch, ChangeFilter, ChangeQuery};
pub use cluster::{ClusterChange, ClusterInfo, MemberInfo, MemberRole};
pub use flow::{Limit, Rate};
pub use info::{Attempt, AttemptEnd, Enqueued, EnqueuedAs, JobInfo, JobStatus, State};
pub use job::{Collapse, JobSpec, Windows};
pub use lease::{Claim, Claimed, Lease, Offer, Outcome, Renew, Report, Sample, Size, Work};
pub use message::{Reply, Request};
pub use properties::Properties;
pub use properties_table::properties_from_table;
pub use record::IntoField;
pub use refusal::{Refusal, RefusalKind};
pub use schedule::{MissedTicks, Schedule, ScheduleInfo};
pub use validate::check_name;
pub use worker::{ResourceUse, WorkerInfo, WorkerSpec};

#[doc(hidden)]
pub mod __record {
    pub use crate::record::{Blank, ByComparison, Field, Fill};
}
#[doc(hidden)]
pub use serde as __serde;
