//! Making the jobs of a batch.

use std::time::Duration;

use headrace_wire::matching::TENANT;
use headrace_wire::view::{self, JobList, Jobs, Rule, StoredRules};
use headrace_wire::{EnqueuedAs, JobSpec, Refusal, RefusalKind, codec};

use super::Call;
use super::plan::{BatchPlan, JobRef, PlannedJob, name_job};
use super::receipts::Receipts;
use crate::core::Txn;
use crate::core::clock::millis;
use crate::core::state::{Alias, Event, IdAndPayload, NewJob, Slot};

fn outcome_unknown(job: &str) -> Refusal {
    let message = format!("{job} may have been enqueued and run before the connection broke");
    Refusal::new(RefusalKind::OutcomeUnknown, message)
}

pub(super) fn impose_group(group: Option<&str>, specs: &mut [JobSpec]) {
    let Some(group) = group else { return };
    for spec in specs {
        group.clone_into(&mut spec.group);
        if spec.attrs.get(TENANT).is_some() {
            spec.attrs.remove(TENANT);
            spec.attrs.insert(TENANT, group);
        }
    }
}

/// Checks jobs that all have ids, and encodes them into `buffer` to be read in place.
pub(super) fn encode_jobs<'a>(
    specs: &[JobSpec],
    buffer: &'a mut Vec<u8>,
) -> Result<JobList<'a>, Refusal> {
    for spec in specs {
        spec.validate().map_err(|refusal| name_job(refusal, &spec.id, specs.len() > 1))?;
    }
    codec::encode(specs, buffer);
    Jobs::in_place(buffer, usize::MAX)
        .ok_or_else(|| Refusal::invalid("the batch has too many jobs"))
}

impl Txn<'_> {
    /// Makes all of the jobs or none, and hands `reply` their receipts. If an earlier copy
    /// took effect, `kept` is what its [receipts](Receipts::write) left to keep.
    #[inline]
    pub(in crate::core) fn enqueue(
        &mut self,
        call: Call<'_>,
        jobs: Jobs<'_>,
        kept: Option<&[u8]>,
        reply: impl FnOnce(&mut Self, &Receipts<'_, '_>),
    ) -> Result<(), Refusal> {
        let names_other_tenant = |job: &view::Job<'_>, group| {
            job.rules.pairs(Rule::Attrs).iter().any(|(key, value)| key == TENANT && value != group)
        };
        let is_final = |jobs: &JobList<'_>| {
            call.group.is_none_or(|group| !jobs.iter().any(|job| names_other_tenant(job, group)))
        };
        let (mut buffer, mut has_unnamed) = (Vec::new(), false);
        let (given, rewritten);
        let jobs: &[_] = match jobs {
            Jobs::Ready(jobs) if is_final(&jobs) => {
                given = jobs;
                &given
            }
            jobs => {
                (rewritten, has_unnamed) = self.rewrite(call, jobs, &mut buffer)?;
                &rewritten
            }
        };
        let mut plan = BatchPlan::default();
        if kept.is_some() {
            self.view().recall(jobs, &mut plan);
        } else {
            self.plan_checked(call, jobs, has_unnamed, &mut plan)?;
            self.carry_out(call, &mut plan);
        }
        reply(self, &Receipts { plan: &plan, call, has_unnamed, kept });
        Ok(())
    }

    /// Gives jobs the ids and the tenant that they lack. Also says whether any had no id.
    #[cold]
    fn rewrite<'b>(
        &mut self,
        call: Call<'_>,
        jobs: Jobs<'_>,
        buffer: &'b mut Vec<u8>,
    ) -> Result<(JobList<'b>, bool), Refusal> {
        let mut specs = match jobs {
            Jobs::Ready(jobs) => jobs.iter().map(view::Job::to_spec).collect(),
            Jobs::Decoded(specs) => specs,
        };
        impose_group(call.group, &mut specs);
        let (rng, mut has_unnamed) = (&mut self.scheduler.rng, false);
        for spec in specs.iter_mut().filter(|spec| spec.id.is_empty()) {
            spec.id = format!("{:012x}{:012x}", rng.u64(..1 << 48), rng.u64(..1 << 48));
            has_unnamed = true;
        }
        Ok((encode_jobs(&specs, buffer)?, has_unnamed))
    }
}

impl<'e> Txn<'e> {
    #[inline]
    fn plan_checked<'j>(
        &self,
        call: Call<'j>,
        jobs: &'j [view::Job<'j>],
        has_unnamed: bool,
        plan: &mut BatchPlan<'j>,
    ) -> Result<(), Refusal>
    where
        'e: 'j,
    {
        let (view, counters) = (self.view(), &self.state().counters);
        // What refuses a resend now, such as a purged dependency, need not have refused it before.
        let untraceable = call.may_have_made(counters.forgotten_seq)
            || (has_unnamed && call.may_have_made(counters.position));
        view.plan(&self.env.policy, call.group, jobs, plan).map_err(|refusal| {
            match refusal.kind {
                kind if kind == RefusalKind::Invalid || !untraceable => refusal,
                _ => outcome_unknown(&format!("a job that is refused now ({refusal})")),
            }
        })?;
        if call.resent_after.is_some() {
            self.check_resend(call, plan, untraceable)?;
        }
        view.check_receipts(plan)?;
        view.check_room(call.owner, &plan.steps)
    }

    /// Without a mark to say, a resend may make or merge a job only if the first copy provably
    /// made none.
    #[cold]
    fn check_resend(
        &self,
        call: Call<'_>,
        plan: &BatchPlan<'_>,
        untraceable: bool,
    ) -> Result<(), Refusal> {
        let first_copy_ran = plan.steps.iter().any(|step| match (step.target, step.outcome) {
            (JobRef::Stored(slot), EnqueuedAs::Existing) => {
                call.may_have_made(self.state().job(slot).seq)
            }
            _ => false,
        });
        let doubtful = |step: &&PlannedJob<'_>| match step.outcome {
            EnqueuedAs::Existing => false,
            EnqueuedAs::Merged => untraceable,
            // Such a job merged the first time, into a twin that has finished since.
            _ => untraceable || (first_copy_ran && step.job.rules.present.has(Rule::Unique)),
        };
        match plan.steps.iter().find(doubtful) {
            Some(step) => Err(outcome_unknown(&format!("job {:?}", step.job.id))),
            None => Ok(()),
        }
    }

    #[inline]
    pub(super) fn carry_out(&mut self, call: Call<'_>, plan: &mut BatchPlan<'_>) {
        self.scheduler.matcher.producer = call.owner;
        let (steps, edges) = (&mut *plan.steps, &plan.edges);
        let mut waiting = edges.iter().map(|edge| edge.child).peekable();
        for index in 0..steps.len() {
            let has_edges = std::iter::from_fn(|| waiting.next_if_eq(&index)).count() > 0;
            steps[index].target = match steps[index].target {
                JobRef::New(own) if own == index => {
                    JobRef::Stored(self.create(&steps[index], has_edges))
                }
                JobRef::New(earlier) => steps[earlier].target,
                stored => stored,
            };
        }
        if !edges.is_empty() {
            self.link(plan);
        }
        for step in &plan.steps {
            if step.outcome != EnqueuedAs::Created {
                // Whoever sent this is about to watch the job.
                let (state, scheduler, env) = self.split();
                scheduler.restart_unwatched_grace(state, env, step.slot());
                scheduler.steps += 1;
            } else if step.job.rules.present.has(Rule::Lock) {
                self.join_started_unit(step.slot());
                self.collapse_on_enqueue(step.slot());
            }
        }
    }

    fn link(&mut self, BatchPlan { steps, edges }: &BatchPlan<'_>) {
        let slot = |job| match job {
            JobRef::New(index) => PlannedJob::slot(&steps[index]),
            JobRef::Stored(slot) => slot,
        };
        for (edge, alias) in edges.iter().filter_map(|edge| Some((edge, edge.alias?))) {
            let (name, id) =
                (steps[alias].job.id.into(), self.state().job(slot(edge.parent)).id().into());
            self.commit(Event::Aliased {
                slot: steps[edge.child].slot(),
                alias: Alias { name, id },
            });
        }
        self.add_edges(
            edges.iter().map(|edge| (slot(edge.parent), steps[edge.child].slot(), edge.need)),
        );
    }

    #[inline]
    fn create(&mut self, step: &PlannedJob<'_>, has_edges: bool) -> Slot {
        let (job, rules, state) = (step.job, step.job.rules, self.state());
        let (slot, now_ms) = (state.jobs.vacant(), self.env.clock.wall_ms);
        let delay = rules.present.has(Rule::Delay).then(|| rules.value::<Duration>(Rule::Delay));
        let run_at_ms = Some(rules.value::<u64>(Rule::RunAt)).filter(|&at_ms| at_ms > now_ms);
        let due_ms = delay.map(|delay| now_ms + millis(delay)).max(run_at_ms);
        let new = NewJob {
            slot,
            seq: state.counters.position + 1,
            size: state.learned_size(rules),
            body: IdAndPayload { id: job.id, payload: job.payload },
            queue: &step.queue,
            routed: job.queue.is_empty(),
            group: step.group,
            priority: job.priority,
            attempts: job.attempts,
            rules: (!rules.present.is_empty()).then_some(StoredRules::Valid(rules)),
            waiting: due_ms.is_some() || has_edges,
            due_ms: due_ms.unwrap_or(0),
            deadline_ms: rules
                .value::<Option<Duration>>(Rule::Deadline)
                .map(|it| now_ms + millis(it)),
        };
        self.scheduler.steps += job.payload.len() >> 11;
        self.commit(Event::Enqueued(new));
        slot
    }
}
