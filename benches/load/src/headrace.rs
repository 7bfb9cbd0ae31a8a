//! The cycle on Headrace, through the ordinary client and with one job a request.

use std::time::Duration;

use headrace_client::{Bytes, Claim, Client, JobSpec, Lease, Options, WorkerSpec};

use crate::{Connection, Error, Result, Tally, filler};

/// A phased run holds every lease until its last phase, with no renewal.
const TTL: Duration = Duration::from_secs(3600);

/// One client, working on a queue of the run's own.
#[derive(Clone, Debug)]
pub struct HeadraceConnection {
    client: Client,
    queue: String,
    id_prefix: String,
    payload: Bytes,
    claim: Claim,
}

impl HeadraceConnection {
    /// Opens connections that share a new queue, so that no other job is touched.
    pub async fn open(options: &Options, count: usize, payload_bytes: usize) -> Result<Vec<Self>> {
        let first = options.clone().connect().await?;
        let run = first.new_job_id();
        // Without the hyphen, a serial number could turn it into a later id of this client.
        let (queue, id_prefix) = (format!("bench-{run}"), format!("{run}-"));
        let claim = Claim::default().worker(WorkerSpec::default().queue(&queue)).ttl(TTL);
        let first = Self { client: first, queue, id_prefix, payload: filler(payload_bytes), claim };
        let mut connections = vec![first];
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
        &self.queue
    }

    /// The job with this serial number.
    pub fn job(&self, serial: u64) -> JobSpec {
        let id = [&self.id_prefix, itoa::Buffer::new().format(serial)].concat();
        JobSpec::default().id(id).queue(&self.queue).payload(self.payload.clone())
    }

    /// The serial number in a job's id.
    pub fn serial(&self, id: &str) -> Result<u64> {
        let serial = id.strip_prefix(&self.id_prefix).and_then(|serial| serial.parse().ok());
        serial.ok_or_else(|| Error::Inconsistent(format!("job {id:?} was never enqueued")))
    }

    /// Compares the tally with the engine's counts of the queue.
    pub async fn check(&self, tally: &Tally) -> Result<()> {
        let stats = self.client.stats().await?;
        let stats = stats.into_iter().find(|stats| stats.queue == self.queue).unwrap_or_default();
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
        let serial = self.serial(&job.lease.id)?;
        if job.payload != self.payload {
            return Err(Error::Inconsistent(format!("job {serial} has another payload")));
        }
        Ok(Some((serial, job.lease)))
    }

    async fn complete(&self, lease: Lease) -> Result<()> {
        self.client.complete(lease, Bytes::new()).await?;
        Ok(())
    }
}
