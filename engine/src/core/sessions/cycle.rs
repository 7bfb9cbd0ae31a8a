//! The requests of the job cycle, from a connection's buffer to their commands and back.

use std::time::Duration;

use headrace_wire::view::{self, Jobs, List, Rule};
use headrace_wire::{Outcome, Refusal, Reply, State as JobState, codec};

use super::resends::first_reply;
use super::{Client, OpenRequest, Replies, ReplyTo, Sessions};
use crate::core::command::{ClaimParams, Standing};
use crate::core::scheduler::Claimant;
use crate::core::state::{Evidence, Slot, State};
use crate::core::{Txn, unreadable};

/// A longer description is not remembered, which bounds what a connection costs.
const MAX_KNOWN_WORKER_BYTES: usize = 2 << 10;

/// The worker of a connection's last claim.
pub(super) struct KnownWorker {
    encoded: Box<[u8]>,
    claimant: Claimant,
    /// The worker's [`description`](crate::core::scheduler::Worker::description) at that time.
    description: u64,
}

impl Client {
    #[inline]
    pub(in crate::core) fn enqueue(
        &mut self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        resent_after: Option<u64>,
        jobs: Jobs<'_>,
        out: &mut dyn Replies,
    ) -> Result<(), Refusal> {
        let evidence = self.begin(tx, reply_to.request, resent_after);
        let kept = match &evidence {
            Evidence::Decided => Some(&[][..]),
            Evidence::Replied(kept) => Some(&**kept),
            Evidence::NoEffect | Evidence::Lacking => None,
        };
        let outcome = tx.enqueue(self.call(resent_after, &evidence), jobs, kept, |tx, receipts| {
            let envelope = reply_to.envelope(tx.state());
            let mut reply =
                envelope.list(List::Enqueued, receipts.len(), out.frames(reply_to.conn));
            let to_keep = receipts.write(tx.view(), &mut reply);
            reply.finish();
            if !to_keep.is_empty() {
                self.keep_reply(tx, reply_to.request, &to_keep);
            }
        });
        self.end(tx, outcome.is_ok());
        outcome
    }

    #[inline]
    pub(in crate::core) fn report(
        &mut self,
        tx: &mut Txn<'_>,
        id: u64,
        resent_after: Option<u64>,
        report: &view::Report<'_>,
    ) -> Result<Standing, Refusal> {
        let evidence = self.begin(tx, id, resent_after);
        if !matches!(evidence, Evidence::NoEffect | Evidence::Lacking) {
            let state = match first_reply(&evidence) {
                Some(Reply::Status(status)) => status.state,
                _ => usual_state_after(report.outcome),
            };
            return Ok(tx.view().standing_since(report.lease, state));
        }
        let outcome = tx.report(self.call(resent_after, &evidence), report);
        if let Ok(standing) = &outcome
            && standing.state.is_final()
            && standing.state != usual_state_after(report.outcome)
        {
            let mut encoded = Vec::new();
            codec::encode(&Reply::Status(standing.status(tx.state(), "").into()), &mut encoded);
            self.keep_reply(tx, id, &encoded);
        }
        self.end(tx, outcome.is_ok());
        outcome
    }

    #[inline]
    pub(in crate::core) fn renew(
        &mut self,
        tx: &mut Txn<'_>,
        id: u64,
        renew: &view::Renew<'_>,
    ) -> Result<Standing, Refusal> {
        self.see(tx, id);
        tx.renew(self.principal.session, renew)
    }

    #[inline]
    fn read_claim<'a>(
        &mut self,
        tx: &mut Txn<'_>,
        id: u64,
        encoded: &'a [u8],
    ) -> Result<(ClaimParams, &'a str), Refusal> {
        let workers = &mut tx.scheduler.matcher.workers;
        let known = self.last_worker.as_ref().filter(|known| {
            workers.get(known.claimant.worker).is_some_and(|it| it.description == known.description)
        });
        let claim = view::Claim::read(encoded, known.map(|known| &*known.encoded));
        let mut claim = claim.map_err(|error| unreadable(&error))?;
        claim.validate()?;
        let claimant = match (claim.worker.take(), known) {
            (None, Some(known)) => {
                workers[known.claimant.worker].heard_ms = tx.env.clock.timer_ms;
                known.claimant
            }
            (spec, _) => {
                let claimant = self.identify(tx, *spec.unwrap_or_default())?;
                let description = tx.scheduler.matcher.workers[claimant.worker].description;
                let short =
                    Some(claim.encoded_worker).filter(|it| it.len() <= MAX_KNOWN_WORKER_BYTES);
                self.last_worker =
                    short.map(|it| KnownWorker { encoded: it.into(), claimant, description });
                claimant
            }
        };
        Ok((ClaimParams::new(claimant, self.principal.session, id, &claim), claim.id))
    }
}

fn usual_state_after(outcome: Outcome) -> JobState {
    match outcome {
        Outcome::Complete => JobState::Completed,
        Outcome::Fail => JobState::Failed,
        Outcome::Retry => JobState::Waiting,
        _ => JobState::Pending,
    }
}

impl Standing {
    #[inline]
    pub(in crate::core) fn write(
        self,
        state: &State,
        id: &str,
        reply_to: ReplyTo,
        out: &mut dyn Replies,
    ) {
        reply_to.envelope(state).status(&self.status(state, id), out.frames(reply_to.conn));
    }
}

impl Sessions {
    #[inline]
    pub(in crate::core) fn claim(
        &mut self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        resent_after: Option<u64>,
        encoded: &[u8],
        out: &mut dyn Replies,
    ) -> Result<(), Refusal> {
        let Some(client) = self.clients.get_mut(&reply_to.conn) else { return Ok(()) };
        client.see(tx, reply_to.request);
        let (params, id) = client.read_claim(tx, reply_to.request, encoded)?;
        self.granted.clear();
        if let Some(seen) = resent_after {
            tx.reclaim(params, seen, &mut self.granted);
        }
        let mut wait_ms = 0;
        match (self.granted.is_empty(), id) {
            (true, "") => wait_ms = tx.fill(params, &mut self.granted),
            (true, id) => self.granted.extend(tx.take_by_id(params, id)),
            (false, _) => {}
        }
        if self.granted.is_empty() && wait_ms > 0 {
            return self.open_request(tx, reply_to, OpenRequest::Claim(params), Some(wait_ms));
        }
        write_claimed(tx.state(), &self.granted, reply_to, out);
        Ok(())
    }

    pub(in crate::core) fn work(
        &mut self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        resent_after: Option<u64>,
        work: &view::Work<'_>,
        out: &mut dyn Replies,
    ) -> Result<(), Refusal> {
        let Some(client) = self.clients.get_mut(&reply_to.conn) else { return Ok(()) };
        // The claim is the one part that has not been read yet, and an unreadable frame does nothing.
        if let Some(claim) = work.claim {
            let known = client.last_worker.as_ref().map(|known| &*known.encoded);
            view::Claim::read(claim, known).map_err(|error| unreadable(&error))?;
        }
        let id_of = |part: usize| reply_to.request + part as u64;
        if work.statuses() > 0 || work.claim.is_none() {
            let envelope = reply_to.envelope(tx.state());
            let mut reply =
                envelope.list(List::Statuses, work.statuses(), out.frames(reply_to.conn));
            for (part, report) in work.reports.iter().enumerate() {
                let standing = client.report(tx, id_of(part), resent_after, report);
                reply.push(&standing.map(|it| it.status(tx.state(), report.lease.id)));
            }
            for (part, renew) in (work.reports.len()..).zip(&work.renewals) {
                let standing = client.renew(tx, id_of(part), renew);
                reply.push(&standing.map(|it| it.status(tx.state(), renew.lease.id)));
            }
            reply.finish();
        }
        if let Some(claim) = work.claim {
            // As if it had come alone, after all that the reports have caused.
            tx.follow_up_request(self, out);
            let reply_to = ReplyTo { request: id_of(work.statuses()), ..reply_to };
            if let Err(refusal) = self.claim(tx, reply_to, resent_after, claim, out) {
                reply_to.send(tx.state(), Reply::Refused(refusal), out);
            }
        }
        Ok(())
    }
}

#[inline]
pub(super) fn write_claimed(
    state: &State,
    slots: &[Slot],
    reply_to: ReplyTo,
    out: &mut dyn Replies,
) {
    let mut reply =
        reply_to.envelope(state).list(List::Claimed, slots.len(), out.frames(reply_to.conn));
    for job in slots.iter().map(|&slot| state.job(slot)) {
        let run = job.live_run().expect("a claimed job is running");
        reply.push(&view::Claimed {
            lease: view::Lease { id: job.id(), token: run.token },
            queue: state.queue_of(job),
            payload: job.payload(),
            attempt: job.attempt(),
            ttl: Duration::from_millis(run.ttl_ms),
            properties: job.properties(),
            attrs: job.has(Rule::Attrs).then(|| job.attrs()),
        });
    }
    reply.finish();
}
