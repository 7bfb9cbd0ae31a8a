//! The requests of operators: counts, listings, sets, queues, workers and schedules.

use std::collections::BTreeMap;

use headrace_wire::{
    JobStatus, ListQuery, Migrate, Migrated, Move, Page, QueueStats, Request, Schedule,
    ScheduleInfo, SetInfo, SetPage, Target, WorkerInfo,
};

use crate::client::expect_reply;
use crate::{Client, Error, Result};

impl Client {
    /// Counts the jobs of every queue.
    pub async fn stats(&self) -> Result<Vec<QueueStats>> {
        expect_reply!(self.request(Request::Stats).await?, Stats)
    }

    /// Lists one page of jobs.
    pub async fn list(&self, query: ListQuery) -> Result<Page> {
        expect_reply!(self.request(Request::List(query.into())).await?, Page)
    }

    /// Lists the registry of workers.
    pub async fn workers(&self) -> Result<Vec<WorkerInfo>> {
        expect_reply!(self.request(Request::Workers).await?, Workers)
    }

    /// Changes a job's priority.
    pub async fn prioritize(&self, id: impl Into<String>, priority: i32) -> Result<JobStatus> {
        let request = Request::Prioritize(Target::Job(id.into()), priority);
        expect_reply!(self.request(request).await?, Status)
    }

    /// Changes the priority of a set's unfinished jobs.
    pub async fn prioritize_set(&self, set: impl Into<String>, priority: i32) -> Result<SetInfo> {
        let request = Request::Prioritize(Target::Set(set.into()), priority);
        expect_reply!(self.request(request).await?, Set)
    }

    /// Lists one page of sets, from zero or the last page's cursor.
    pub async fn list_sets(&self, cursor: u64) -> Result<SetPage> {
        expect_reply!(self.request(Request::ListSets(cursor)).await?, Sets)
    }

    /// Describes a set.
    pub async fn show_set(&self, set: impl Into<String>) -> Result<SetInfo> {
        expect_reply!(self.request(Request::ShowSet(set.into())).await?, Set)
    }

    /// Seals a set and cancels its unfinished jobs.
    pub async fn cancel_set(&self, set: impl Into<String>) -> Result<SetInfo> {
        expect_reply!(self.request(Request::CancelSet(set.into())).await?, Set)
    }

    /// Closes a set to new jobs.
    pub async fn seal_set(&self, set: impl Into<String>) -> Result<SetInfo> {
        expect_reply!(self.request(Request::SealSet(set.into())).await?, Set)
    }

    /// Stops a queue from handing out jobs.
    pub async fn pause(&self, queue: impl Into<String>) -> Result<QueueStats> {
        self.set_paused(queue.into(), true).await
    }

    /// Lets a paused queue hand out jobs again.
    pub async fn resume(&self, queue: impl Into<String>) -> Result<QueueStats> {
        self.set_paused(queue.into(), false).await
    }

    async fn set_paused(&self, queue: String, paused: bool) -> Result<QueueStats> {
        let mut stats = expect_reply!(self.request(Request::Pause(queue, paused)).await?, Stats)?;
        stats.pop().ok_or_else(Error::unexpected_reply)
    }

    /// Quarantines a worker, so that it is handed no job (`true`), or lifts that.
    pub async fn quarantine(&self, worker: impl Into<String>, quarantined: bool) -> Result<()> {
        expect_reply!(self.request(Request::Quarantine(worker.into(), quarantined)).await?, Done)
    }

    /// Routes one stretch of the queued jobs again, under the rules now in force.
    pub async fn migrate(&self, migrate: Migrate) -> Result<Migrated> {
        expect_reply!(self.request(Request::Migrate(migrate)).await?, Migrated)
    }

    /// Calls [`migrate`](Self::migrate) until it has seen every job, and sums the replies.
    pub async fn migrate_all(&self, dry_run: bool) -> Result<Migrated> {
        let (mut moves, mut all) = (BTreeMap::<_, u64>::new(), Migrated::default());
        let mut next = Some(0);
        while let Some(cursor) = next {
            let page = self.migrate(Migrate::default().dry_run(dry_run).cursor(cursor)).await?;
            for moved in page.moves {
                *moves.entry((moved.from, moved.to)).or_default() += moved.jobs;
            }
            all.unroutable += page.unroutable;
            next = page.next;
        }
        let sum = |((from, to), jobs): ((String, String), u64)| {
            Move::default().from(from).to(to).jobs(jobs)
        };
        all.moves = moves.into_iter().map(sum).collect();
        Ok(all)
    }

    /// Adds or replaces a schedule.
    pub async fn put_schedule(&self, schedule: Schedule) -> Result<ScheduleInfo> {
        let request = Request::PutSchedule(Box::new(schedule));
        let mut schedules = expect_reply!(self.request(request).await?, Schedules)?;
        schedules.pop().ok_or_else(Error::unexpected_reply)
    }

    /// Removes a schedule. The jobs that it made stay.
    pub async fn delete_schedule(&self, name: impl Into<String>) -> Result<()> {
        expect_reply!(self.request(Request::DeleteSchedule(name.into())).await?, Done)
    }

    /// Lists the schedules.
    pub async fn schedules(&self) -> Result<Vec<ScheduleInfo>> {
        expect_reply!(self.request(Request::Schedules).await?, Schedules)
    }

    /// Has the engine read its config file again, and returns the warnings. A bad file is refused
    /// and leaves the old rules in force.
    pub async fn reload(&self) -> Result<Vec<String>> {
        expect_reply!(self.request(Request::Reload).await?, Warnings)
    }
}
