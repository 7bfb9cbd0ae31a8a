//! Checking a batch of jobs as a whole, before any of it is made.

use std::borrow::Cow;

use headrace_wire::view::{Job, Rule, RuleSet, Rules};
use headrace_wire::{EnqueuedAs, Refusal, RefusalKind, Size};
use smallvec::SmallVec;

use super::dependencies::DependencyEdge;
use crate::calendar::Calendar;
use crate::core::View;
use crate::core::collections::Map;
use crate::core::scheduler::{Demand, Terms};
use crate::core::state::{Slot, State};
use crate::policy::Policy;

/// How many jobs ahead of the one being planned are fetched from the indexes.
const LOOKAHEAD: usize = 8;

/// A job that is stored, or one that this batch makes.
#[derive(Clone, Copy)]
pub(super) enum JobRef {
    Stored(Slot),
    /// By its place in the batch.
    New(usize),
}

/// What becomes of one job of a batch.
pub(super) struct PlannedJob<'a> {
    pub(super) job: &'a Job<'a>,
    /// Its own, or that of the producer's token.
    pub(super) group: &'a str,
    pub(super) target: JobRef,
    pub(super) outcome: EnqueuedAs,
    /// Set if the job is made.
    pub(super) queue: Cow<'a, str>,
}

impl PlannedJob<'_> {
    pub(super) fn slot(&self) -> Slot {
        match self.target {
            JobRef::Stored(slot) => slot,
            JobRef::New(_) => unreachable!("every job of the batch is made before it is used"),
        }
    }
}

#[derive(Default)]
pub(super) struct BatchPlan<'a> {
    pub(super) steps: SmallVec<[PlannedJob<'a>; 1]>,
    /// Dependencies that are not met yet, in the order of their dependents.
    pub(super) edges: Vec<DependencyEdge>,
}

/// The jobs of a batch by a key of theirs. A lone job needs no table: it can only meet itself.
pub(super) struct Seen<'a>(Option<Map<&'a str, usize>>);

impl<'a> Seen<'a> {
    #[inline]
    fn among(jobs: usize) -> Self {
        Self((jobs > 1).then(|| Map::with_capacity_and_hasher(jobs, Default::default())))
    }

    /// The first job with this key, which may be the one at `index`.
    #[inline]
    fn first(&mut self, key: &'a str, index: usize) -> usize {
        self.0.as_mut().map_or(index, |seen| *seen.entry(key).or_insert(index))
    }

    pub(super) fn by_id(&self, steps: &[PlannedJob<'_>], id: &str) -> Option<usize> {
        match &self.0 {
            Some(seen) => seen.get(id).copied(),
            None => steps.iter().position(|step| step.job.id == id),
        }
    }
}

fn conflict(id: &str) -> Refusal {
    Refusal::new(RefusalKind::Conflict, format!("job {id:?} exists with another definition"))
}

impl View<'_> {
    /// Fills an empty plan. `group` replaces each job's own.
    #[inline]
    pub(super) fn plan<'j>(
        self,
        policy: &'j Policy,
        group: Option<&'j str>,
        jobs: &'j [Job<'j>],
        plan: &mut BatchPlan<'j>,
    ) -> Result<(), Refusal> {
        const DEPENDENCIES: RuleSet = RuleSet::of(&[Rule::After, Rule::AfterResolved]);
        let named = |refusal, job: &Job<'_>| name_job(refusal, job.id, jobs.len() > 1);
        let prefetch =
            |job: &Job<'_>| self.scheduler.keys.prefetch(job.id, job.rules.text(Rule::Unique));
        jobs.iter().take(LOOKAHEAD).skip(1).for_each(prefetch);
        let (mut checked_windows, mut has_dependencies, mut uniques) = (&[][..], false, 0);
        for job in jobs.iter().filter(|job| !job.rules.present.is_empty()) {
            check_rules(job.rules, &mut checked_windows).map_err(|refusal| named(refusal, job))?;
            has_dependencies |= !job.rules.present.among(DEPENDENCIES).is_empty();
            uniques += usize::from(job.rules.present.has(Rule::Unique));
        }
        let (mut ids, mut uniques) = (Seen::among(jobs.len()), Seen::among(uniques));
        plan.steps.reserve(jobs.len());
        for (index, job) in jobs.iter().enumerate() {
            jobs.get(index + LOOKAHEAD).into_iter().for_each(prefetch);
            let group = group.unwrap_or(job.group);
            let (target, outcome) = match plan.steps.get(ids.first(job.id, index)) {
                None => self.fate_of(index, job, group, &mut uniques)?,
                Some(first)
                    if first.job.to_spec().group(first.group) != job.to_spec().group(group) =>
                {
                    return Err(conflict(job.id));
                }
                Some(first) if first.outcome == EnqueuedAs::Merged => (first.target, first.outcome),
                Some(first) => (first.target, EnqueuedAs::Existing),
            };
            plan.steps.push(PlannedJob { job, group, target, outcome, queue: Cow::Borrowed("") });
        }
        if has_dependencies {
            plan.edges = self.plan_edges(&plan.steps, &ids)?;
        }
        for step in plan.steps.iter_mut().filter(|step| step.outcome == EnqueuedAs::Created) {
            step.queue =
                self.place(policy, step.job).map_err(|refusal| named(refusal, step.job))?;
        }
        Ok(())
    }

    #[inline]
    fn fate_of<'j>(
        self,
        index: usize,
        job: &Job<'j>,
        group: &str,
        uniques: &mut Seen<'j>,
    ) -> Result<(JobRef, EnqueuedAs), Refusal> {
        if let Some(slot) = self.find(job.id) {
            let existing = (JobRef::Stored(slot), EnqueuedAs::Existing);
            return self
                .is_defined_by(slot, job, group)
                .then_some(existing)
                .ok_or_else(|| conflict(job.id));
        }
        if job.rules.present.has(Rule::Unique) {
            let key = job.rules.text(Rule::Unique);
            if let Some(twin) = self.scheduler.twin(self.state, key) {
                return Ok((JobRef::Stored(twin), EnqueuedAs::Merged));
            }
            let first = uniques.first(key, index);
            if first != index {
                return Ok((JobRef::New(first), EnqueuedAs::Merged));
            }
        }
        Ok((JobRef::New(index), EnqueuedAs::Created))
    }

    #[cold]
    fn is_defined_by(self, slot: Slot, given: &Job<'_>, group: &str) -> bool {
        let (job, mut scratch) = (self.state.job(slot), Vec::new());
        let rules = job.encode_rules(&mut scratch);
        job.payload() == given.payload
            && given.queue == if job.is_routed() { "" } else { self.state.queue_of(job) }
            && **self.state.groups.name(job.group) == *group
            && job.progress().first_priority.unwrap_or(job.priority) == given.priority
            && job.attempts() == given.attempts
            // A number can be encoded in more than one way.
            && (rules == given.rules || rules.to_spec() == given.rules.to_spec())
    }

    /// The queue of a new job.
    #[inline]
    fn place<'j>(self, policy: &'j Policy, job: &Job<'j>) -> Result<Cow<'j, str>, Refusal> {
        if job.rules.present.has(Rule::Set) {
            let name = job.rules.text(Rule::Set);
            if self.state.sets.named(name).is_some_and(|set| set.sealed) {
                return Err(Refusal::new(RefusalKind::Conflict, format!("set {name:?} is sealed")));
            }
        }
        policy
            .route_job(job)
            .map_err(|error| Refusal::new(RefusalKind::Unroutable, error.to_string()))
    }
}

impl State {
    #[inline]
    pub(super) fn learned_size(&self, rules: Rules<'_>) -> Size {
        let learned =
            rules.present.has(Rule::SizeKey).then(|| self.sizes.get(rules.text(Rule::SizeKey)));
        learned.flatten().copied().unwrap_or_default()
    }
}

/// What only the engine knows how to read.
#[inline]
fn check_rules<'j>(rules: Rules<'j>, checked_windows: &mut &'j [u8]) -> Result<(), Refusal> {
    Demand::check(rules.pairs(Rule::Properties).iter())?;
    if rules.pairs(Rule::Attrs).iter().any(|(key, _)| Terms::may_read(key)) {
        Terms::of(&rules.value(Rule::Attrs))?;
    }
    if rules.present.has(Rule::Windows) && rules.get(Rule::Windows) != *checked_windows {
        let windows: headrace_wire::Windows = rules.value(Rule::Windows);
        if !windows.is_empty() {
            Calendar::parse(&windows).map_err(|error| Refusal::invalid(error.to_string()))?;
        }
        *checked_windows = rules.get(Rule::Windows);
    }
    Ok(())
}

/// Says which job of a batch was refused.
pub(super) fn name_job(refusal: Refusal, id: &str, batched: bool) -> Refusal {
    if !batched {
        return refusal;
    }
    let id = &id[..id.floor_char_boundary(headrace_wire::limits::MAX_NAME_BYTES)];
    Refusal::new(refusal.kind, format!("job {id:?}: {}", refusal.message))
}
