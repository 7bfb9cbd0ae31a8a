//! The usual forms of enqueue, claim and complete, answered straight from and into a connection's
//! buffers.
//!
//! Each makes the events and the reply that [`Core::handle`] would. Whatever is out of the
//! ordinary, every refusal included, is declined before it has changed a job and goes that way.

use bytes::Bytes;
use compact_str::CompactString;
use headrace_wire::frequent::{Completion, Envelope, Frequent, PlainJob};
use headrace_wire::{Claim, Reply, codec};

use super::claim::ClaimParams;
use crate::core::clients::{ConnId, ReplyTo};
use crate::core::db::{Event, IdAndPayload, NO_RULES, NewJob, definition_bytes};
use crate::core::{Call, Core};

/// A longer claim is not remembered, which bounds what a connection costs.
const MAX_CLAIM_BYTES: usize = 2 << 10;

/// A connection's last claim, and what it was found to mean.
pub(crate) struct LastClaim {
    encoded: Box<[u8]>,
    params: ClaimParams,
    /// The worker's [`description`](crate::core::index::Worker::description) at that time.
    description: u64,
}

impl Core {
    /// Appends the reply to `out`, unless the request waits. Returns `false` if it declines.
    pub(crate) fn handle_frequent(
        &mut self,
        conn: ConnId,
        id: u64,
        request: &Frequent<'_>,
        out: &mut Vec<u8>,
    ) -> bool {
        let reply_to = ReplyTo { conn, request: id };
        let handled = match request {
            Frequent::Enqueue(job) => self.enqueue_plain(reply_to, job, out),
            Frequent::Claim(claim) => self.claim_encoded(reply_to, claim, out),
            Frequent::Complete(completion) => self.complete_live(reply_to, completion, out),
        };
        handled.map(|()| self.follow_up_request()).is_some()
    }

    fn envelope<'a>(&self, reply_to: ReplyTo, out: &'a mut Vec<u8>) -> Envelope<'a> {
        Envelope { id: reply_to.request, position: self.position(), out }
    }

    fn enqueue_plain(
        &mut self,
        reply_to: ReplyTo,
        job: &PlainJob<'_>,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        self.ids.prefetch(job.id.as_bytes());
        let group =
            self.clients.client(reply_to.conn)?.principal.group.as_deref().unwrap_or(job.group);
        let (group, routed) = (CompactString::new(group), job.queue.is_empty());
        let routed_to;
        let queue = if routed {
            routed_to = self.route("", &NO_RULES).ok()?;
            &routed_to
        } else {
            job.queue
        };
        let depth = self.db.queues.named(queue)?.counts.queued();
        self.check_storage(definition_bytes(job.id.len() + job.payload.len(), None)).ok()?;
        let new = NewJob {
            slot: self.db.jobs.vacant(),
            seq: self.position() + 1,
            body: IdAndPayload::new(job.id, job.payload),
            queue: queue.into(),
            routed,
            group,
            priority: job.priority,
            attempts: job.attempts as u16,
            ..NewJob::default()
        };
        // Last, to give the prefetch time.
        if self.policy.passed_depth_limit(queue, depth + 1).is_some() || self.find(job.id).is_some()
        {
            return None;
        }
        self.commit(Event::Enqueued(new));
        self.envelope(reply_to, out).enqueued(job.id, queue);
        Some(())
    }

    fn claim_encoded(
        &mut self,
        reply_to: ReplyTo,
        encoded: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let last = self.clients.client(reply_to.conn)?.last_claim.as_ref().filter(|last| {
            let worker = self.workers.get(last.params.claimant.worker);
            *last.encoded == *encoded && worker.is_some_and(|it| it.description == last.description)
        });
        let params = match last {
            Some(last) => ClaimParams { request: reply_to.request, ..last.params },
            None => self.learn_claim(reply_to, encoded)?,
        };
        self.workers[params.claimant.worker].heard_ms = self.clock.mono_ms;
        let mut slots = std::mem::take(&mut self.granted);
        self.grant_all(params, |_, slot| slots.push(slot));
        if slots.is_empty() && params.wait_ms > 0 {
            if let Err(refusal) = self.hold_claim(reply_to, params) {
                self.clients.send(reply_to, Reply::Refused(refusal));
            }
        } else {
            self.envelope(reply_to, out).claimed(slots.iter().map(|&slot| self.leased(slot)));
        }
        slots.clear();
        self.granted = slots;
        Some(())
    }

    fn learn_claim(&mut self, reply_to: ReplyTo, encoded: &[u8]) -> Option<ClaimParams> {
        let short = Some(encoded).filter(|encoded| encoded.len() <= MAX_CLAIM_BYTES)?;
        let mut claim = codec::decode_bounded::<Claim>(short).ok().filter(|it| it.id.is_empty())?;
        let params = self.params(Call { reply_to, resent_after: None }, &mut claim).ok()?;
        let description = self.workers[params.claimant.worker].description;
        self.clients.client_mut(reply_to.conn)?.last_claim =
            Some(LastClaim { encoded: encoded.into(), params, description });
        Some(params)
    }

    fn complete_live(
        &mut self,
        reply_to: ReplyTo,
        &Completion { id, token, result }: &Completion<'_>,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        self.clients.client(reply_to.conn)?;
        let slot = self.slot_of_lease(id, token)?;
        self.db.jobs[slot].live_run().filter(|run| run.token == token)?;
        self.complete(slot, Bytes::copy_from_slice(result), String::new(), Default::default());
        self.envelope(reply_to, out).completed(id, self.queue_of(&self.db.jobs[slot]));
        Some(())
    }
}
