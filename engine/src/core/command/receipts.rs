//! What the reply to an enqueue says of each job.

use headrace_wire::limits::{MAX_FRAME_BYTES, MAX_NAME_BYTES};
use headrace_wire::view::{self, ReplyWriter, Rule, RuleSet};
use headrace_wire::{EnqueuedAs, Refusal, State, codec};

use super::Call;
use super::plan::{BatchPlan, JobRef, PlannedJob};
use crate::core::View;

pub(in crate::core) struct Receipts<'a, 'j> {
    pub(super) plan: &'a BatchPlan<'j>,
    pub(super) call: Call<'a>,
    pub(super) has_unnamed: bool,
    /// Set if an earlier copy took effect.
    pub(super) kept: Option<&'a [u8]>,
}

impl Receipts<'_, '_> {
    pub(in crate::core) fn len(&self) -> usize {
        self.plan.steps.len()
    }

    /// Writes each, and returns those that the request alone would not tell, encoded with their
    /// places. It tells of every job that was made under its own id.
    #[inline]
    pub(in crate::core) fn write(&self, view: View<'_>, reply: &mut ReplyWriter<'_>) -> Vec<u8> {
        let (mut kept, mut to_keep) = (self.kept.unwrap_or_default(), Vec::new());
        for (place, step) in (0_u32..).zip(&self.plan.steps) {
            let mut rest = kept;
            let receipt = match (!kept.is_empty()).then(|| codec::decode_next(&mut rest)) {
                Some(Ok::<(u32, _), _>((kept_place, receipt))) if place == kept_place => {
                    kept = rest;
                    receipt
                }
                _ => self.of(view, step),
            };
            reply.push(&receipt);
            if self.kept.is_none() && (self.has_unnamed || receipt.outcome != EnqueuedAs::Created) {
                codec::encode(&(place, receipt), &mut to_keep);
            }
        }
        to_keep
    }

    #[inline]
    fn of<'a>(&self, view: View<'a>, step: &PlannedJob<'a>) -> view::Enqueued<'a> {
        let JobRef::Stored(slot) = step.target else { return of_forgotten(view, step.job) };
        let job = view.state.job(slot);
        let is_own = step.outcome == EnqueuedAs::Existing && self.call.may_have_made(job.seq);
        view::Enqueued {
            id: if step.outcome == EnqueuedAs::Merged { job.id() } else { step.job.id },
            queue: view.state.queue_of(job),
            state: view.state_of(slot),
            outcome: if is_own { EnqueuedAs::Created } else { step.outcome },
        }
    }
}

/// The first receipt of a job that is no longer retained.
#[cold]
fn of_forgotten<'a>(view: View<'a>, job: &view::Job<'a>) -> view::Enqueued<'a> {
    const WAITS: RuleSet = RuleSet::of(&[Rule::Delay, Rule::After, Rule::AfterResolved]);
    let routed = view.env.policy.route_job(job).ok().and_then(|name| view.state.queues.find(&name));
    let queue = routed.map_or(job.queue, |queue| view.state.queues.name(queue));
    let state =
        if job.rules.present.among(WAITS).is_empty() { State::Pending } else { State::Waiting };
    view::Enqueued { id: job.id, queue, state, outcome: EnqueuedAs::Created }
}

impl View<'_> {
    /// The plan of a batch that made all of its jobs before, with those that are gone as new.
    #[cold]
    pub(super) fn recall<'j>(self, jobs: &'j [view::Job<'j>], plan: &mut BatchPlan<'j>) {
        plan.steps.extend(jobs.iter().enumerate().map(|(index, job)| {
            let target = self.find(job.id).map_or(JobRef::New(index), JobRef::Stored);
            PlannedJob { job, group: "", target, outcome: EnqueuedAs::Created, queue: "".into() }
        }));
    }

    /// A reply that does not fit a frame would leave its client not knowing of jobs that were made.
    #[inline]
    pub(super) fn check_receipts(self, plan: &BatchPlan<'_>) -> Result<(), Refusal> {
        /// Of a receipt beside its id and queue, with a share of the frame's own.
        const OVERHEAD_BYTES: usize = 12;
        if plan.steps.len() * (2 * MAX_NAME_BYTES + OVERHEAD_BYTES) <= MAX_FRAME_BYTES {
            return Ok(());
        }
        let names = plan.steps.iter().map(|step| match step.target {
            JobRef::New(index) => plan.steps[index].job.id.len() + plan.steps[index].queue.len(),
            JobRef::Stored(slot) => {
                let job = self.state.job(slot);
                job.id().len() + self.state.queue_of(job).len()
            }
        });
        match names.sum::<usize>() + plan.steps.len() * OVERHEAD_BYTES {
            ..=MAX_FRAME_BYTES => Ok(()),
            bytes => Err(Refusal::invalid(format!(
                "the reply to this batch would take {bytes} bytes, over the limit of {MAX_FRAME_BYTES}; split it"
            ))),
        }
    }
}
