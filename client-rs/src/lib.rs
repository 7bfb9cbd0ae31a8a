//! The async client of the Headrace queue server, and a worker loop on top of it.
//!
//! A [`Client`] is one connection that any number of tasks share. It pipelines their requests,
//! reconnects, and resends what was unanswered without doing anything twice. A [`Worker`] runs a
//! function on each job that it claims; a [`LeaseGuard`] keeps one lease alive for those who claim
//! by themselves.

mod admin;
mod batches;
mod client;
mod cluster;
mod error;
mod hooks;
mod ids;
mod jobs;
mod options;
mod session;
mod streams;
mod subscription;
mod worker;

pub use bytes::Bytes;
pub use client::Client;
pub use error::{ConnectError, Error, Result};
pub use headrace_access::{ClientTls, Credentials, Secret};
pub use headrace_wire::{
    Attempt, AttemptEnd, Change, ChangeBatch, ChangeFilter, ChangeQuery, Claim, Claimed,
    ClusterInfo, Collapse, Enqueued, EnqueuedAs, IntoField, JobInfo, JobSpec, JobStatus, Lease,
    Limit, ListQuery, MemberInfo, MemberRole, Migrate, Migrated, MissedTicks, Move, Offer, Outcome,
    Page, Properties, QueueStats, Rate, Refusal, RefusalKind, Renew, Report, ResourceUse, Sample,
    Schedule, ScheduleInfo, SetInfo, SetPage, Size, State, Target, Windows, WorkerInfo, WorkerSpec,
    limits,
};
pub use hooks::{Hook, Veto};
pub use options::Options;
pub use streams::{Offers, Watch};
pub use subscription::{Event, Subscription};
pub use worker::{Failure, Job, LeaseGuard, LeaseLoss, Worker};
