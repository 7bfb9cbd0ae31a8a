//! Making the jobs of a checked batch.

use headrace_wire::limits::{MAX_FRAME_BYTES, MAX_NAME_BYTES};
use headrace_wire::matching::TENANT;
use headrace_wire::{Enqueued, EnqueuedAs, JobSpec, Refusal, RefusalKind};

use super::plan::{BatchPlan, JobRef, PlannedJob};
use crate::core::clock::millis;
use crate::core::db::{Alias, Event, IdAndPayload, NewJob, Slot};
use crate::core::{Call, Core};

fn outcome_unknown(job: &str) -> Refusal {
    let message = format!("{job} may have been enqueued and run before the connection broke");
    Refusal::new(RefusalKind::OutcomeUnknown, message)
}

impl Core {
    pub(in crate::core) fn enqueue_for(
        &mut self,
        call: Call,
        mut specs: Vec<JobSpec>,
    ) -> Result<Vec<Enqueued>, Refusal> {
        self.impose_group(call, &mut specs);
        let mut unnamed = false;
        for spec in specs.iter_mut().filter(|spec| spec.id.is_empty()) {
            spec.id = format!("{:012x}{:012x}", self.rng.u64(..1 << 48), self.rng.u64(..1 << 48));
            unnamed = true;
        }
        // What refuses a resend now, such as a purged dependency, need not have refused it before.
        let untraceable = call.may_have_made(self.db.counters.forgotten_seq)
            || (unnamed && call.may_have_made(self.position()));
        let plan = self.plan(specs).map_err(|refusal| match refusal.kind {
            kind if kind == RefusalKind::Invalid || !untraceable => refusal,
            _ => outcome_unknown(&format!("a job that is refused now ({refusal})")),
        })?;
        if call.resent_after.is_some() {
            self.check_resend(call, &plan, untraceable)?;
        }
        self.check_receipts(&plan)?;
        self.check_room(&plan.steps)?;
        let mut replies = self.carry_out(plan);
        for reply in replies.iter_mut().filter(|reply| reply.outcome == EnqueuedAs::Existing) {
            if self.find(&reply.id).is_some_and(|slot| call.may_have_made(self.db.jobs[slot].seq)) {
                reply.outcome = EnqueuedAs::Created;
            }
        }
        Ok(replies)
    }

    pub(super) fn impose_group(&self, call: Call, specs: &mut [JobSpec]) {
        if let Some(group) = &self.clients.principal(call.reply_to).group {
            for spec in specs {
                spec.group.clone_from(group);
                if spec.attrs.get(TENANT).is_some() {
                    spec.attrs.remove(TENANT);
                    spec.attrs.insert(TENANT, group);
                }
            }
        }
    }

    /// A reply that does not fit a frame would leave its client not knowing of jobs that were made.
    fn check_receipts(&self, plan: &BatchPlan) -> Result<(), Refusal> {
        /// Of a receipt beside its id and queue, with a share of the frame's own.
        const OVERHEAD_BYTES: usize = 12;
        if plan.steps.len() * (2 * MAX_NAME_BYTES + OVERHEAD_BYTES) <= MAX_FRAME_BYTES {
            return Ok(());
        }
        let names = plan.steps.iter().map(|step| match step.job {
            JobRef::New(index) => plan.steps[index].draft.id.len() + plan.steps[index].queue.len(),
            JobRef::Stored(slot) => {
                let job = &self.db.jobs[slot];
                job.id().len() + self.queue_of(job).len()
            }
        });
        match names.sum::<usize>() + plan.steps.len() * OVERHEAD_BYTES {
            ..=MAX_FRAME_BYTES => Ok(()),
            bytes => Err(Refusal::invalid(format!(
                "the reply to this batch would take {bytes} bytes, over the limit of {MAX_FRAME_BYTES}; split it"
            ))),
        }
    }

    /// A resend may make or merge a job only if the first copy provably made none.
    fn check_resend(&self, call: Call, plan: &BatchPlan, untraceable: bool) -> Result<(), Refusal> {
        let first_copy_ran = plan.steps.iter().any(|step| match (step.job, step.outcome) {
            (JobRef::Stored(slot), EnqueuedAs::Existing) => {
                call.may_have_made(self.db.jobs[slot].seq)
            }
            _ => false,
        });
        let doubtful = |step: &&PlannedJob| match step.outcome {
            EnqueuedAs::Existing => false,
            EnqueuedAs::Merged => untraceable,
            // Such a job merged the first time, into a twin that has finished since.
            _ => untraceable || (first_copy_ran && !step.draft.rules().unique.is_empty()),
        };
        match plan.steps.iter().find(doubtful) {
            Some(step) => Err(outcome_unknown(&format!("job {:?}", step.draft.id))),
            None => Ok(()),
        }
    }

    pub(super) fn carry_out(&mut self, plan: BatchPlan) -> Vec<Enqueued> {
        let BatchPlan { mut steps, edges } = plan;
        let mut waiting = edges.iter().map(|edge| edge.child).peekable();
        for index in 0..steps.len() {
            let has_edges = std::iter::from_fn(|| waiting.next_if_eq(&index)).count() > 0;
            steps[index].job = match steps[index].job {
                JobRef::New(own) if own == index => {
                    JobRef::Stored(self.create(&steps[index], has_edges))
                }
                JobRef::New(earlier) => steps[earlier].job,
                stored => stored,
            };
        }
        let slot = |job| match job {
            JobRef::New(index) => steps[index].slot(),
            JobRef::Stored(slot) => slot,
        };
        for (edge, alias) in edges.iter().filter_map(|edge| Some((edge, edge.alias?))) {
            let (name, id) =
                (steps[alias].draft.id.clone(), self.db.jobs[slot(edge.parent)].id().into());
            self.commit(Event::Aliased {
                slot: steps[edge.child].slot(),
                alias: Alias { name, id },
            });
        }
        self.add_edges(
            edges.iter().map(|edge| (slot(edge.parent), steps[edge.child].slot(), edge.need)),
        );
        for step in steps.iter().filter(|step| step.draft.rules.is_some()) {
            match step.outcome {
                EnqueuedAs::Created => {
                    self.join_started_unit(step.slot());
                    self.collapse_on_enqueue(step.slot());
                }
                // Whoever sent this is about to watch the job.
                _ => self.restart_unwatched_grace(step.slot()),
            }
        }
        steps.into_iter().map(|step| self.receipt(step)).collect()
    }

    fn create(&mut self, step: &PlannedJob, has_edges: bool) -> Slot {
        let (draft, rules) = (&step.draft, step.draft.rules());
        let (slot, now_ms) = (self.db.jobs.vacant(), self.clock.wall_ms);
        let delayed = !rules.delay.is_zero();
        let new = NewJob {
            slot,
            seq: self.position() + 1,
            size: self.learned_size(rules),
            body: IdAndPayload::new(&draft.id, &draft.payload),
            queue: step.queue.clone(),
            routed: draft.named_queue.is_empty(),
            group: draft.group.as_str().into(),
            priority: draft.priority,
            attempts: draft.attempts,
            rules: draft.rules.clone(),
            waiting: delayed || has_edges,
            due_ms: if delayed { now_ms + millis(rules.delay) } else { 0 },
            deadline_ms: rules.deadline.map(|deadline| now_ms + millis(deadline)),
        };
        self.commit(Event::Enqueued(new));
        slot
    }

    fn receipt(&self, step: PlannedJob) -> Enqueued {
        let slot = step.slot();
        let job = &self.db.jobs[slot];
        let id = if step.outcome == EnqueuedAs::Merged { job.id().into() } else { step.draft.id };
        let (named, queue) = (step.draft.named_queue, self.queue_of(job));
        Enqueued::default()
            .id(id)
            .queue(if named == queue { named } else { queue.into() })
            .state(self.state_of(slot))
            .outcome(step.outcome)
    }
}

impl PlannedJob {
    fn slot(&self) -> Slot {
        match self.job {
            JobRef::Stored(slot) => slot,
            JobRef::New(_) => unreachable!("every job of the batch is made before it is used"),
        }
    }
}
