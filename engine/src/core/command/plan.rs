//! Checking a batch of jobs as a whole, before any of it is made.

use std::collections::BTreeMap;
use std::mem::take;
use std::sync::Arc;

use bytes::Bytes;
use compact_str::CompactString;
use headrace_wire::{EnqueuedAs, JobSpec, Refusal, RefusalKind, Size, Windows};

use super::dependencies::DependencyEdge;
use crate::calendar::Calendar;
use crate::core::collections::{Map, seeded_map};
use crate::core::db::{Job, NO_RULES, Slot, definition_bytes};
use crate::core::index::{Demand, ShapeKey, Terms};
use crate::core::{Core, full};

const MAX_SHAPES: usize = 200_000;

/// A job's definition, split as the database stores it.
#[derive(PartialEq)]
pub(super) struct Draft {
    pub(super) id: String,
    pub(super) payload: Bytes,
    pub(super) named_queue: String,
    pub(super) group: String,
    pub(super) priority: i32,
    pub(super) attempts: u16,
    pub(super) rules: Option<Arc<JobSpec>>,
}

impl Draft {
    fn take(spec: &mut JobSpec) -> Self {
        Self {
            id: take(&mut spec.id),
            payload: take(&mut spec.payload),
            named_queue: take(&mut spec.queue),
            group: take(&mut spec.group),
            priority: take(&mut spec.priority),
            attempts: take(&mut spec.attempts) as u16,
            rules: spec.has_rules().then(|| Arc::new(take(spec))),
        }
    }

    pub(super) fn rules(&self) -> &JobSpec {
        self.rules.as_deref().unwrap_or_else(|| &NO_RULES)
    }
}

/// A job that is stored, or one that this batch makes.
#[derive(Clone, Copy)]
pub(super) enum JobRef {
    Stored(Slot),
    /// By its place in the batch.
    New(usize),
}

/// What becomes of one job of a batch.
pub(super) struct PlannedJob {
    pub(super) draft: Draft,
    pub(super) job: JobRef,
    pub(super) outcome: EnqueuedAs,
    /// Set if the job is made.
    pub(super) queue: CompactString,
}

pub(super) struct BatchPlan {
    pub(super) steps: Vec<PlannedJob>,
    /// Dependencies that are not met yet, in the order of their dependents.
    pub(super) edges: Vec<DependencyEdge>,
}

/// The jobs of a batch by a key of theirs.
pub(super) type Seen<'a> = Map<&'a str, usize>;

fn conflict(id: &str) -> Refusal {
    Refusal::new(RefusalKind::Conflict, format!("job {id:?} exists with another definition"))
}

impl Core {
    /// Every job must have an id.
    pub(super) fn plan(&self, mut specs: Vec<JobSpec>) -> Result<BatchPlan, Refusal> {
        let batched = specs.len() > 1;
        let mut checked_windows = Windows::default();
        let mut drafts = Vec::with_capacity(specs.len());
        for spec in &mut specs {
            self.ids.prefetch(spec.id.as_bytes());
            check_definition(spec, &mut checked_windows)
                .map_err(|e| name_job(e, &spec.id, batched))?;
            drafts.push(Draft::take(spec));
        }
        // Not drawn, so that later draws do not depend on which way an enqueue took.
        let seed = self.rng.get_seed();
        let (mut ids, mut uniques): (Seen<'_>, Seen<'_>) = (seeded_map(seed), seeded_map(seed));
        let mut outcomes: Vec<(JobRef, EnqueuedAs)> = Vec::with_capacity(drafts.len());
        for (index, draft) in drafts.iter().enumerate() {
            let outcome = match ids.get(draft.id.as_str()) {
                Some(&first) if drafts[first] != *draft => return Err(conflict(&draft.id)),
                Some(&first) if outcomes[first].1 == EnqueuedAs::Merged => outcomes[first],
                Some(&first) => (outcomes[first].0, EnqueuedAs::Existing),
                None => self.fate_of(index, draft, &mut uniques)?,
            };
            outcomes.push(outcome);
            ids.entry(&draft.id).or_insert(index);
        }
        let edges = self.plan_edges(&drafts, &outcomes, &ids)?;
        drop((ids, uniques));
        let steps = drafts.into_iter().zip(outcomes).map(|(draft, (job, outcome))| {
            let queue = match outcome {
                EnqueuedAs::Created => {
                    self.place(&draft).map_err(|e| name_job(e, &draft.id, batched))?
                }
                _ => CompactString::default(),
            };
            Ok(PlannedJob { draft, job, outcome, queue })
        });
        Ok(BatchPlan { steps: steps.collect::<Result<_, Refusal>>()?, edges })
    }

    fn fate_of<'a>(
        &self,
        index: usize,
        draft: &'a Draft,
        uniques: &mut Seen<'a>,
    ) -> Result<(JobRef, EnqueuedAs), Refusal> {
        if let Some(slot) = self.find(&draft.id) {
            let same = self.is_defined_by(&self.db.jobs[slot], draft);
            return same
                .then_some((JobRef::Stored(slot), EnqueuedAs::Existing))
                .ok_or_else(|| conflict(&draft.id));
        }
        let key = draft.rules().unique.as_str();
        if !key.is_empty() {
            let has_key = |slot| self.db.jobs[slot].rules().unique == key;
            if let Some(twin) = self.uniques.find(key.as_bytes(), has_key) {
                return Ok((JobRef::Stored(twin), EnqueuedAs::Merged));
            }
            let first = *uniques.entry(key).or_insert(index);
            if first != index {
                return Ok((JobRef::New(first), EnqueuedAs::Merged));
            }
        }
        Ok((JobRef::New(index), EnqueuedAs::Created))
    }

    fn is_defined_by(&self, job: &Job, draft: &Draft) -> bool {
        job.body.payload() == draft.payload
            && draft.named_queue == if job.routed { "" } else { self.queue_of(job) }
            && **self.db.groups.name(job.group) == draft.group
            && job.progress().first_priority.unwrap_or(job.priority) == draft.priority
            && job.attempts == draft.attempts
            && job.rules == draft.rules
    }

    /// The queue of a new job.
    fn place(&self, draft: &Draft) -> Result<CompactString, Refusal> {
        let rules = draft.rules();
        if !rules.set.is_empty() && self.db.sets.named(&rules.set).is_some_and(|set| set.sealed) {
            return Err(Refusal::new(
                RefusalKind::Conflict,
                format!("set {:?} is sealed", rules.set),
            ));
        }
        self.route(&draft.named_queue, rules)
    }

    pub(super) fn route(
        &self,
        named_queue: &str,
        rules: &JobSpec,
    ) -> Result<CompactString, Refusal> {
        let queue = self.policy.route(named_queue, &rules.properties, &rules.attrs);
        queue
            .map(CompactString::from)
            .map_err(|e| Refusal::new(RefusalKind::Unroutable, e.to_string()))
    }

    /// Refuses a plan for which a queue, the memory or the disk has no room.
    pub(super) fn check_room(&self, steps: &[PlannedJob]) -> Result<(), Refusal> {
        let mut bytes = 0;
        let mut added = BTreeMap::<&str, u64>::new();
        for PlannedJob { draft, queue, .. } in
            steps.iter().filter(|s| s.outcome == EnqueuedAs::Created)
        {
            bytes += definition_bytes(draft.id.len() + draft.payload.len(), draft.rules.as_deref());
            if self.policy.max_depth(queue).is_some() || self.db.queues.find(queue).is_none() {
                *added.entry(queue).or_default() += 1;
            }
        }
        let mut new_queues = 0;
        for (name, jobs) in added {
            let queue = self.db.queues.named(name);
            new_queues += usize::from(queue.is_none());
            let depth = queue.map_or(0, |queue| queue.counts.queued());
            if let Some(limit) = self.policy.passed_depth_limit(name, depth + jobs) {
                return Err(full(format!(
                    "queue {name} is full: it holds {depth} jobs, and {jobs} more would pass its depth limit of {limit}"
                )));
            }
        }
        self.check_queue_count(new_queues)?;
        self.check_shape_count(steps)?;
        if bytes == 0 { Ok(()) } else { self.check_storage(bytes) }
    }

    fn check_shape_count(&self, steps: &[PlannedJob]) -> Result<(), Refusal> {
        if self.shapes.table.len() + steps.len() <= MAX_SHAPES {
            return Ok(());
        }
        let made = steps.iter().filter(|step| step.outcome == EnqueuedAs::Created);
        let keys = made.filter_map(|PlannedJob { draft, queue, .. }| {
            let queue = self.db.queues.find(queue).unwrap_or(u32::MAX);
            let rules = draft.rules.as_deref()?;
            Some(ShapeKey::new(queue, rules, self.learned_size(rules), &self.policy))
        });
        let mut new = seeded_map(self.position());
        new.extend(keys.filter(|key| !self.shapes.contains(key)).map(|key| (key, ())));
        if !new.is_empty() && self.shapes.table.len() + new.len() > MAX_SHAPES {
            return Err(full(format!(
                "the engine has its limit of {MAX_SHAPES} different sets of properties and attributes; round the amounts that jobs ask for"
            )));
        }
        Ok(())
    }

    pub(super) fn learned_size(&self, rules: &JobSpec) -> Size {
        let learned = (!rules.size_key.is_empty()).then(|| self.db.sizes.get(&rules.size_key));
        learned.flatten().copied().unwrap_or_default()
    }

    pub(super) fn check_storage(&self, more_bytes: u64) -> Result<(), Refusal> {
        let limit = self.policy.tuning().max_memory_bytes;
        if self.disk_full {
            Err(full("the engine's disk is full; workers can still drain it".into()))
        } else if self.db.bytes + more_bytes > limit {
            Err(full(format!(
                "the engine is at its memory limit of {limit} bytes; workers can still drain it"
            )))
        } else {
            Ok(())
        }
    }
}

fn check_definition(spec: &JobSpec, checked_windows: &mut Windows) -> Result<(), Refusal> {
    spec.validate()?;
    if !spec.properties.is_empty() {
        Demand::of(&spec.properties, Size::default())?;
    }
    if !spec.attrs.is_empty() {
        Terms::of(&spec.attrs)?;
    }
    if !spec.windows.is_empty() && spec.windows != *checked_windows {
        Calendar::parse(&spec.windows).map_err(|error| Refusal::invalid(error.to_string()))?;
        checked_windows.clone_from(&spec.windows);
    }
    Ok(())
}

/// Says which job of a batch was refused.
fn name_job(refusal: Refusal, id: &str, batched: bool) -> Refusal {
    if !batched {
        return refusal;
    }
    let id = &id[..id.floor_char_boundary(headrace_wire::limits::MAX_NAME_BYTES)];
    Refusal::new(refusal.kind, format!("job {id:?}: {}", refusal.message))
}
