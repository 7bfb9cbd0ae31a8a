//! Requests with many replies: watches and offers.

use std::future::poll_fn;

use headrace_wire::{JobInfo, Offer, Reply, Request, WorkerSpec};

use crate::client::expect_reply;
use crate::session::{Encoded, Message};
use crate::{Client, Result};

impl Client {
    /// Follows a job up to a final state. An unknown id is refused here.
    pub async fn watch(&self, id: impl Into<String>) -> Result<Watch> {
        let (stream, first) = Stream::open(self, Request::Watch(id.into())).await?;
        Ok(Watch { stream, first: Some(first), last: None })
    }

    /// Waits, however long it takes, until a job is in a final state.
    pub async fn wait(&self, id: impl Into<String>) -> Result<JobInfo> {
        self.watch(id).await?.finished().await
    }

    /// Asks to be offered jobs that fit `worker` as they become claimable.
    pub async fn offers(&self, worker: WorkerSpec) -> Result<Offers> {
        let (stream, first) = Stream::open(self, Request::Offers(worker.into())).await?;
        Ok(Offers { stream, first: Some(first) })
    }
}

#[derive(Debug)]
struct Stream {
    client: Client,
    key: u64,
}

impl Stream {
    async fn open(client: &Client, request: Request) -> Result<(Self, Reply)> {
        let key =
            client.session().open_stream(Encoded::new(Message::Other(&request), client.timeout)?);
        let stream = Self { client: client.clone(), key };
        let first = stream.next().await?;
        Ok((stream, first))
    }

    async fn next(&self) -> Result<Reply> {
        poll_fn(|cx| self.client.session().calls().poll_stream(self.key, cx)).await
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.client.session().calls().abandon(self.key);
    }
}

/// The states of one job. It outlasts restarts of the engine, and is withdrawn when dropped.
///
/// A reconnect repeats the current state. A reader that falls far behind misses the oldest
/// states, never the latest.
#[derive(Debug)]
pub struct Watch {
    stream: Stream,
    first: Option<Reply>,
    last: Option<Box<JobInfo>>,
}

impl Watch {
    /// The job as it is now, then after each change; `None` after a final state. It has no
    /// deadline, and is safe to cancel. An error ends the watch.
    pub async fn next(&mut self) -> Result<Option<JobInfo>> {
        if self.last.is_some() {
            return Ok(None);
        }
        let reply = match self.first.take() {
            Some(first) => first,
            None => self.stream.next().await?,
        };
        let job = expect_reply!(reply, Job)?;
        if job.state.is_final() {
            self.last = Some(job.clone());
        }
        Ok(Some(*job))
    }

    /// Skips to the job's final state.
    pub async fn finished(mut self) -> Result<JobInfo> {
        loop {
            if let Some(last) = self.last {
                return Ok(*last);
            }
            self.next().await?;
        }
    }
}

/// Jobs offered to a worker. It outlasts restarts of the engine, and is withdrawn when dropped.
///
/// Offers are hints: those made during an outage, or to a reader far behind, are missed.
#[derive(Debug)]
pub struct Offers {
    stream: Stream,
    first: Option<Reply>,
}

impl Offers {
    /// The next offers. An empty list marks each opening of the stream, the first included: the
    /// time to [`sample`](Client::sample) for what was missed. It has no deadline, and is safe to
    /// cancel. An error ends the stream.
    pub async fn next(&mut self) -> Result<Vec<Offer>> {
        let reply = match self.first.take() {
            Some(first) => first,
            None => self.stream.next().await?,
        };
        expect_reply!(reply, Offers)
    }
}
