//! The requests of producers and workers.

use bytes::Bytes;
use headrace_wire::limits::MAX_BATCH_JOBS;
use headrace_wire::{
    Claim, Claimed, Enqueued, IntoField, JobInfo, JobSpec, JobStatus, Lease, Offer, Outcome,
    Refusal, Renew, Report, Request, Sample, WorkerSpec,
};

use crate::client::expect_reply;
use crate::session::{Encoded, Message};
use crate::{Client, Error, Result};

impl Client {
    /// Enqueues one job, and returns once it is durable.
    pub fn enqueue(&self, mut job: JobSpec) -> impl Future<Output = Result<Enqueued>> + Send {
        enum Prepared {
            Encoded(Result<Encoded>),
            ForHooks(Box<JobSpec>),
        }
        // A job is large. Keeping it out of the future keeps thousands of waiting callers in the
        // processor's cache.
        let prepared = if self.session().options.hooks.is_empty() {
            self.name_job(&mut job);
            Prepared::Encoded(Encoded::new(
                Message::Enqueue(std::slice::from_ref(&job)),
                self.timeout,
            ))
        } else {
            Prepared::ForHooks(Box::new(job))
        };
        async move {
            match prepared {
                Prepared::Encoded(request) => {
                    self.session().reply_future(request?).await?.one_enqueued()
                }
                Prepared::ForHooks(mut job) => {
                    let enqueued = Box::pin(self.enqueue_hooked(std::slice::from_mut(&mut job)));
                    enqueued.await?.pop().ok_or_else(Error::unexpected_reply)
                }
            }
        }
    }

    /// Enqueues all of the jobs or none, and returns an entry for each, in order.
    pub async fn enqueue_batch(&self, mut jobs: Vec<JobSpec>) -> Result<Vec<Enqueued>> {
        if jobs.len() > MAX_BATCH_JOBS {
            let len = jobs.len();
            let cause = format!("a batch of {len} jobs is over the limit of {MAX_BATCH_JOBS}");
            return Err(Refusal::invalid(cause).into());
        }
        if !self.session().options.hooks.is_empty() {
            return self.enqueue_hooked(&mut jobs).await;
        }
        jobs.iter_mut().for_each(|job| self.name_job(job));
        let enqueued = self.send_jobs(&jobs);
        drop(jobs);
        enqueued.await
    }

    fn send_jobs(&self, jobs: &[JobSpec]) -> impl Future<Output = Result<Vec<Enqueued>>> + use<'_> {
        let (reply, count) = (self.send(Message::Enqueue(jobs)), jobs.len());
        async move {
            let enqueued = reply?.await?.enqueued()?;
            if enqueued.len() == count { Ok(enqueued) } else { Err(Error::unexpected_reply()) }
        }
    }

    async fn enqueue_hooked(&self, jobs: &mut [JobSpec]) -> Result<Vec<Enqueued>> {
        let hooks = &self.session().options.hooks;
        for job in jobs.iter_mut() {
            self.name_job(job);
            for hook in hooks {
                hook.before_enqueue(job)?;
                self.name_job(job);
            }
        }
        let outcome = self.send_jobs(jobs).await;
        for hook in hooks.iter().rev() {
            for (index, job) in jobs.iter().enumerate() {
                hook.after_enqueue(job, outcome.as_ref().map(|enqueued| &enqueued[index]));
            }
        }
        outcome
    }

    fn name_job(&self, job: &mut JobSpec) {
        if job.id.is_empty() {
            job.id = self.new_job_id();
        }
    }

    /// Leases jobs; none if nothing fits within the claim's wait.
    ///
    /// If the future is dropped or times out, the claim is withdrawn and whatever it took is
    /// released, so it is safe in a `select!`.
    pub async fn claim(&self, claim: &Claim) -> Result<Vec<Claimed>> {
        self.send(Message::Claim(claim))?.await?.claimed()
    }

    /// Extends a lease once. [`hold`](Self::hold) keeps doing so.
    pub async fn renew(&self, renew: Renew) -> Result<JobStatus> {
        self.send(Message::Renew(&renew))?.await?.status()
    }

    /// Ends a lease with any outcome. In this and every other report, a reason over
    /// [the limit](crate::limits::MAX_TEXT_BYTES) loses its middle and keeps both of its ends.
    pub async fn report(&self, report: Report) -> Result<JobStatus> {
        self.send(Message::Report(&report))?.await?.status()
    }

    /// Completes a job with a result, which may be empty.
    pub async fn complete(&self, lease: Lease, result: impl IntoField<Bytes>) -> Result<JobStatus> {
        let reply_future =
            self.send(Message::Report(&Report::default().lease(lease).result(result)))?;
        reply_future.await?.status()
    }

    /// Fails a job for good.
    pub async fn fail(&self, lease: Lease, reason: impl Into<String>) -> Result<JobStatus> {
        self.end(lease, Outcome::Fail, reason.into()).await
    }

    /// Fails this attempt. The job runs again after a backoff, if it has attempts left.
    pub async fn retry(&self, lease: Lease, reason: impl Into<String>) -> Result<JobStatus> {
        self.end(lease, Outcome::Retry, reason.into()).await
    }

    /// Puts a job back in its place in the queue, with no attempt spent.
    pub async fn release(&self, lease: Lease) -> Result<JobStatus> {
        self.end(lease, Outcome::Release, String::new()).await
    }

    async fn end(&self, lease: Lease, outcome: Outcome, reason: String) -> Result<JobStatus> {
        self.report(Report::default().lease(lease).outcome(outcome).reason(reason)).await
    }

    /// A uniform random sample of the pending jobs that fit a worker.
    pub async fn sample(&self, sample: Sample) -> Result<Vec<Offer>> {
        expect_reply!(self.request(Request::Sample(sample.into())).await?, Offers)
    }

    /// Keeps the ids that name pending jobs.
    pub async fn still_pending(&self, ids: Vec<String>) -> Result<Vec<String>> {
        expect_reply!(self.request(Request::StillPending(ids)).await?, Ids)
    }

    /// Keeps a worker in the registry while it neither claims nor renews.
    pub async fn heartbeat(&self, worker: WorkerSpec) -> Result<()> {
        expect_reply!(self.request(Request::Heartbeat(worker.into())).await?, Done)
    }

    /// Describes a job.
    pub async fn show(&self, id: impl Into<String>) -> Result<JobInfo> {
        expect_reply!(self.request(Request::Show(id.into())).await?, Job).map(|job| *job)
    }

    /// Cancels a job and tells its worker. A finished job stays as it is.
    pub async fn cancel(&self, id: impl Into<String>) -> Result<JobStatus> {
        expect_reply!(self.request(Request::Cancel(id.into())).await?, Status)
    }

    /// Queues a finished job again, with fresh attempts. An unfinished job stays as it is.
    pub async fn rerun(&self, id: impl Into<String>) -> Result<JobStatus> {
        expect_reply!(self.request(Request::Rerun(id.into())).await?, Status)
    }

    /// Frees a job from its delay, dependencies and windows, though not from locks.
    pub async fn force(&self, id: impl Into<String>) -> Result<JobStatus> {
        expect_reply!(self.request(Request::Force(id.into())).await?, Status)
    }
}
