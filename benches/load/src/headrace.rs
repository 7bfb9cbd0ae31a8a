//! The cycle on Headrace, through the ordinary client.

use std::ops::Range;
use std::time::Duration;

use headrace_client::{Bytes, Claim, Claimed, Client, JobSpec, Lease, Options, Report, WorkerSpec};

use crate::jobs::Jobs;
use crate::{Connection, JobKind, Result, Tally};

/// A phased run holds every lease until its last phase, with no renewal.
const TTL: Duration = Duration::from_secs(3600);

/// One client, working on a queue of the run's own.
#[derive(Clone, Debug)]
pub struct HeadraceConnection {
    client: Client,
    jobs: Jobs,
    claim: Claim,
}

impl HeadraceConnection {
    /// Opens connections that share a new queue, so that no other job is touched.
    pub async fn open(options: &Options, count: usize, payload_bytes: usize) -> Result<Vec<Self>> {
        Self::open_for(JobKind::Plain, options, count, payload_bytes).await
    }

    /// As [`open`](Self::open), for jobs of any kind.
    pub async fn open_for(
        kind: JobKind,
        options: &Options,
        count: usize,
        payload_bytes: usize,
    ) -> Result<Vec<Self>> {
        let client = options.clone().connect().await?;
        let mut jobs = Jobs::new(format!("bench-{}", client.new_job_id()), payload_bytes);
        jobs.kind = kind;
        let claim = Claim::default().worker(jobs.worker()).ttl(TTL);
        let mut connections = vec![Self { client, jobs, claim }];
        while connections.len() < count {
            let client = options.clone().connect().await?;
            connections.push(Self { client, ..connections[0].clone() });
        }
        Ok(connections)
    }

    /// The client.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The queue's name.
    pub fn queue(&self) -> &str {
        &self.jobs.queue
    }

    /// The job with this serial number.
    pub fn job(&self, serial: u64) -> JobSpec {
        self.jobs.job(serial)
    }

    /// The serial number in a job's id.
    pub fn serial(&self, id: &str) -> Result<u64> {
        self.jobs.serial(id)
    }

    /// The serial number of a claimed job, if the job is as it was enqueued.
    pub fn check_job(&self, job: &Claimed) -> Result<u64> {
        self.jobs.check(job)
    }

    pub(crate) fn worker(&self) -> WorkerSpec {
        self.jobs.worker()
    }

    /// Compares the tally with the engine's counts of the queue.
    pub async fn check(&self, tally: &Tally) -> Result<()> {
        let stats = self.client.stats().await?;
        let stats = stats.into_iter().find(|stats| stats.queue == self.queue()).unwrap_or_default();
        tally.check(stats.waiting + stats.pending + stats.running, stats.completed)
    }
}

impl Connection for HeadraceConnection {
    type Lease = Lease;

    async fn enqueue(&self, serial: u64) -> Result<()> {
        let enqueued = self.client.enqueue(self.job(serial));
        enqueued.await?;
        Ok(())
    }

    async fn claim(&self) -> Result<Option<(u64, Lease)>> {
        let Some(job) = self.client.claim(&self.claim).await?.pop() else { return Ok(None) };
        Ok(Some((self.check_job(&job)?, job.lease)))
    }

    async fn complete(&self, lease: Lease) -> Result<()> {
        self.client.complete(lease, Bytes::new()).await?;
        Ok(())
    }

    async fn enqueue_batch(&self, serials: Range<u64>) -> Result<()> {
        self.client.enqueue_batch(serials.map(|serial| self.job(serial)).collect()).await?;
        Ok(())
    }

    async fn claim_batch(&self, max: usize) -> Result<Vec<(u64, Lease)>> {
        let claim = self.claim.clone().max(u32::try_from(max).unwrap_or(u32::MAX));
        let jobs = self.client.claim(&claim).await?;
        let mut claimed = Vec::with_capacity(jobs.len());
        for job in jobs {
            claimed.push((self.check_job(&job)?, job.lease));
        }
        Ok(claimed)
    }

    async fn complete_batch(&self, leases: Vec<Lease>) -> Result<()> {
        let reports = leases.into_iter().map(|lease| Report::default().lease(lease));
        for status in self.client.report_batch(reports.collect()).await? {
            status?;
        }
        Ok(())
    }
}
