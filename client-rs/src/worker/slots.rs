//! Keeps a worker's slots filled. The reports of all jobs that have ended, and one claim for the
//! slots that they free, go out in one frame.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use headrace_wire::{Claim, Claimed, Report};
use tokio::task::JoinSet;
use tokio::time::{Instant, Sleep, sleep};

use super::perform::{Finished, Performer};
use super::{Failure, Job};
use crate::batches::statuses;
use crate::session::{Encoded, Message, RawReply, ReplyFuture, Session};
use crate::{Client, Error, Result};

/// A slot that comes free does not wait for an earlier claim's answer, which takes a sync. Past this
/// many claims it does, so that an idle worker does not park a claim for each slot.
const MAX_CLAIMS: usize = 8;
/// Renewals do not say what a busy worker offers, which an engine forgets when it restarts.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

type Task<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

pub(super) struct Slots<'a, H> {
    client: &'a Client,
    performer: Arc<Performer<H>>,
    count: usize,
    running: JoinSet<Option<Finished>>,
    claim: Claim,
    /// Each with the number of slots that are kept for it.
    claims: Vec<(usize, ReplyFuture<&'a Session>)>,
    /// The last news was a claim that found nothing, so one waiting claim is enough.
    is_idle: bool,
    /// No claim is sent until this is over.
    pause: Option<Pin<Box<Sleep>>>,
    /// Each ends with the answer to a batch of reports, and those come in order.
    reporting: VecDeque<Task<'a>>,
    heartbeat: Option<Task<'a>>,
}

impl<'a, H, F> Slots<'a, H>
where
    H: Fn(Job) -> F + Send + Sync + 'static,
    F: Future<Output = Result<Bytes, Failure>> + Send + 'static,
{
    pub(super) fn new(
        client: &'a Client,
        claim: Claim,
        count: u32,
        grace_period: Duration,
        handler: H,
    ) -> Self {
        Self {
            client,
            performer: Arc::new(Performer::new(handler, grace_period)),
            count: count as usize,
            running: JoinSet::new(),
            claim,
            claims: Vec::new(),
            is_idle: false,
            pause: None,
            reporting: VecDeque::new(),
            heartbeat: None,
        }
    }

    /// Claims and runs jobs until the engine refuses a claim for good.
    pub(super) async fn serve(&mut self) -> Error {
        loop {
            let refused = poll_fn(|cx| self.turn(cx).err().map_or(Poll::Pending, Poll::Ready));
            if let Ok(refusal) = tokio::time::timeout(HEARTBEAT_INTERVAL, refused).await {
                return refusal;
            }
            if self.claims.is_empty() {
                let (client, worker) = (self.client, self.claim.worker.clone());
                self.heartbeat = Some(Box::pin(async { drop(client.heartbeat(worker).await) }));
            }
        }
    }

    /// Withdraws the claims, and resolves when every job has ended and its report is answered.
    pub(super) async fn drain(&mut self) {
        (self.claims, self.heartbeat) = (Vec::new(), None);
        poll_fn(|cx| {
            let finished = self.take_finished(cx);
            self.send(finished, None);
            self.poll_reporting(cx);
            let is_drained = self.running.is_empty() && self.reporting.is_empty();
            if is_drained { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Stops the running jobs, which then report that the worker is stopping.
    pub(super) fn evict(&self) {
        self.performer.evict();
    }

    /// Does all that can be done now, and arranges to be woken for the rest.
    fn turn(&mut self, cx: &mut Context<'_>) -> Result<()> {
        self.heartbeat.take_if(|heartbeat| heartbeat.as_mut().poll(cx).is_ready());
        loop {
            self.poll_reporting(cx);
            self.start_claimed(cx)?;
            let finished = self.take_finished(cx);
            self.pause.take_if(|pause| pause.as_mut().poll(cx).is_ready());
            let claim = self.next_claim()?;
            if finished.is_empty() && claim.is_none() {
                return Ok(());
            }
            self.send(finished, claim);
        }
    }

    fn start_claimed(&mut self, cx: &mut Context<'_>) -> Result<()> {
        let mut index = 0;
        while let Some((_, claim)) = self.claims.get_mut(index) {
            let Poll::Ready(reply) = Pin::new(claim).poll(cx) else {
                index += 1;
                continue;
            };
            self.claims.remove(index);
            match reply.and_then(RawReply::claimed) {
                Ok(jobs) => self.start(jobs),
                Err(error) if error.is_transient() => {
                    tracing::warn!(%error, "cannot claim jobs for now");
                    self.pause = Some(Box::pin(sleep(RETRY_PAUSE)));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn start(&mut self, jobs: Vec<Claimed>) {
        self.is_idle = jobs.is_empty();
        let now = Instant::now();
        for job in jobs {
            let guard = self.client.hold_since(&job, now);
            self.running.spawn(Arc::clone(&self.performer).perform(job, guard));
        }
    }

    fn take_finished(&mut self, cx: &mut Context<'_>) -> Vec<Finished> {
        let mut finished = Vec::new();
        loop {
            // Only the second registers the waker, and only the first is free of the task's budget.
            let joined = match self.running.try_join_next() {
                Some(joined) => joined,
                None => match self.running.poll_join_next(cx) {
                    Poll::Ready(Some(joined)) => joined,
                    Poll::Ready(None) | Poll::Pending => return finished,
                },
            };
            self.is_idle = false;
            // After a panic, the job's guard has reported.
            finished.extend(joined.ok().flatten());
        }
    }

    /// A claim for every free slot. The reports that free them take effect before it.
    fn next_claim(&mut self) -> Result<Option<Encoded>> {
        let kept: usize = self.claims.iter().map(|(kept, _)| kept).sum();
        let free = self.count.saturating_sub(self.running.len() + kept);
        let max_claims = if self.is_idle { 1 } else { MAX_CLAIMS };
        if free == 0 || self.claims.len() >= max_claims || self.pause.is_some() {
            return Ok(None);
        }
        self.claim.max = free as u32;
        let claim = Encoded::new(Message::Claim(&self.claim), self.client.timeout)?;
        Ok(Some(claim.following_reports()))
    }

    fn send(&mut self, finished: Vec<Finished>, claim: Option<Encoded>) {
        let timeout = finished.iter().map(Finished::timeout).max().unwrap_or_default();
        let reports: Vec<Report> = finished.into_iter().filter_map(Finished::into_report).collect();
        let mut requests = Encoded::reports(&reports, timeout).expect("the reports are valid");
        let has_claim = claim.is_some();
        requests.extend(claim);
        let mut replies = self.client.session().submit(requests);
        if let Some((_, claim)) = replies.pop_if(|_| has_claim) {
            self.claims.push((self.claim.max as usize, claim));
        }
        if replies.is_empty() {
            return;
        }
        let ids: Vec<_> = reports.into_iter().map(|report| report.lease.id).collect();
        self.reporting.push_back(Box::pin(async move {
            let answers = statuses::<()>(replies).await;
            for (index, id) in ids.iter().enumerate() {
                if let Err(error) = answers.as_ref().and_then(|all| all[index].as_ref()) {
                    tracing::warn!(job = id, %error, "the job's report was not accepted");
                }
            }
        }));
    }

    fn poll_reporting(&mut self, cx: &mut Context<'_>) {
        while self.reporting.front_mut().is_some_and(|it| it.as_mut().poll(cx).is_ready()) {
            self.reporting.pop_front();
        }
    }
}
