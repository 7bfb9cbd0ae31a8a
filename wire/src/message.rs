//! Requests and replies. A variant's position is its tag on the wire: add only at the end.

use serde::{Deserialize, Serialize};

use crate::codec::Batch;
use crate::{
    ChangeBatch, ChangeQuery, Claim, Claimed, ClusterChange, ClusterInfo, Enqueued, JobInfo,
    JobSpec, JobStatus, Lease, ListQuery, Migrate, Migrated, Offer, Page, QueueStats, Refusal,
    Renew, Report, Sample, Schedule, ScheduleInfo, SetInfo, SetPage, Target, Work, WorkerInfo,
    WorkerSpec,
};

/// What a client asks. Each variant names its reply; any may get [`Reply::Refused`] instead.
///
/// A connection's requests take effect in the order sent. Replies to those that wait come later,
/// so a client matches replies by request id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// Checks the connection. [`Reply::Done`].
    Ping,
    /// Enqueues all of the jobs or none. [`Reply::Enqueued`].
    Enqueue(Batch<JobSpec>),
    /// Leases jobs. [`Reply::Claimed`].
    Claim(Box<Claim>),
    /// Extends a lease. [`Reply::Status`].
    Renew(Renew),
    /// Ends a lease. [`Reply::Status`].
    Report(Report),
    /// Samples pending jobs. [`Reply::Offers`].
    Sample(Box<Sample>),
    /// Cancels a job; a finished one stays as it is. [`Reply::Status`].
    Cancel(String),
    /// Describes a job. [`Reply::Job`].
    Show(String),
    /// Follows a job: one [`Reply::Job`] now, and one after each change up to a final state.
    Watch(String),
    /// Ends the waiting request or stream with this id, which then gets its last reply: an empty
    /// one for a claim or a change query, [`Reply::Done`] for a stream. [`Reply::Done`].
    Withdraw(u64),
    /// Counts the jobs of every queue. [`Reply::Stats`].
    Stats,
    /// Keeps a worker in the registry. [`Reply::Done`].
    Heartbeat(Box<WorkerSpec>),
    /// Opens a stream of [`Reply::Offers`], of which the first is empty. Each job that becomes
    /// claimable is offered to the three best-ranked streams that it fits.
    Offers(Box<WorkerSpec>),
    /// Keeps the ids that name pending jobs. [`Reply::Ids`].
    StillPending(Vec<String>),
    /// Lists the registry. [`Reply::Workers`].
    Workers,
    /// Routes queued jobs again. [`Reply::Migrated`].
    Migrate(Migrate),
    /// Queues a finished job again, with fresh attempts; an unfinished one stays as it is.
    /// [`Reply::Status`].
    Rerun(String),
    /// Frees a job from its delay, dependencies and windows, though not from locks.
    /// [`Reply::Status`].
    Force(String),
    /// Changes priority. [`Reply::Status`] for a job, [`Reply::Set`] for a set.
    Prioritize(Target, i32),
    /// Lists jobs. [`Reply::Page`].
    List(Box<ListQuery>),
    /// Describes a set. [`Reply::Set`].
    ShowSet(String),
    /// Seals a set and cancels its unfinished jobs. [`Reply::Set`].
    CancelSet(String),
    /// Closes a set to new jobs. [`Reply::Set`].
    SealSet(String),
    /// Pauses a queue (`true`) or resumes it. [`Reply::Stats`] for that queue.
    Pause(String, bool),
    /// Quarantines a worker (`true`) or lifts that. [`Reply::Done`].
    Quarantine(String, bool),
    /// Adds or replaces a schedule. [`Reply::Schedules`] for that schedule.
    PutSchedule(Box<Schedule>),
    /// Removes a schedule; the jobs that it made stay. [`Reply::Done`].
    DeleteSchedule(String),
    /// Lists the schedules. [`Reply::Schedules`].
    Schedules,
    /// Reads the feed of state changes. [`Reply::Changes`].
    Changes(ChangeQuery),
    /// Reads the engine's config file again; a bad one leaves the old rules in force.
    /// [`Reply::Warnings`].
    Reload,
    /// Lists sets, from zero or the last page's cursor. [`Reply::Sets`].
    ListSets(u64),
    /// Describes the cluster. [`Reply::Cluster`].
    Cluster,
    /// Changes the cluster's members or its leader. [`Reply::Cluster`], once it is done.
    ChangeCluster(ClusterChange),
    /// Ends and extends many leases, and then claims. [`Reply::Statuses`] unless there is only the
    /// claim, and [`Reply::Claimed`] for the claim. A refusal under the frame's id in place of
    /// [`Reply::Statuses`] is that of every part.
    Work(Box<Work>),
}

/// What the engine answers or pushes. Nothing is sent before the changes it reveals are durable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Reply {
    /// Success, with nothing to tell.
    Done,
    /// The request changed nothing. With the push id, the engine then closes the connection.
    Refused(Refusal),
    /// One entry for each job sent, in order.
    Enqueued(Vec<Enqueued>),
    /// The jobs leased, if any.
    Claimed(Vec<Claimed>),
    /// A job's state.
    Status(JobStatus),
    /// Pending jobs.
    Offers(Vec<Offer>),
    /// A job in full.
    Job(Box<JobInfo>),
    /// Pushed to a lease's holder when the engine ends the lease, with the reason.
    LeaseLost(Lease, String),
    /// Counts, by queue name.
    Stats(Vec<QueueStats>),
    /// Job ids.
    Ids(Vec<String>),
    /// Workers, by name.
    Workers(Vec<WorkerInfo>),
    /// One stretch of a migration.
    Migrated(Migrated),
    /// One page of jobs.
    Page(Page),
    /// A set's progress.
    Set(SetInfo),
    /// Schedules, by name.
    Schedules(Vec<ScheduleInfo>),
    /// A stretch of the feed.
    Changes(ChangeBatch),
    /// Success, and what deserves a look.
    Warnings(Vec<String>),
    /// One page of sets.
    Sets(SetPage),
    /// The cluster, as its leader sees it.
    Cluster(Box<ClusterInfo>),
    /// One entry for each report and renewal of a [`Work`], in order.
    Statuses(Vec<Result<JobStatus, Refusal>>),
}
