//! What a batch of new jobs would add to the engine's tables and memory.

use headrace_wire::view::{Rule, RuleSet};

use super::plan::PlannedJob;
use crate::core::View;
use crate::core::collections::Map;
use crate::core::scheduler::{
    GROUP_JOBS_BYTES, LOCK_BYTES, QUEUE_BYTES, Shape, UNIT_BYTES, WaitLists, write_shape_key,
};
use crate::core::state::{
    Edge, JOB_BYTES, NAMED_ROW_BYTES, Progress, TEMPLATE_BYTES, write_template_key,
};

const WAITS: RuleSet = RuleSet::of(&[Rule::Delay, Rule::RunAt, Rule::After, Rule::AfterResolved]);

#[derive(Default)]
pub(super) struct Growth {
    pub(super) queues: u64,
    pub(super) used_queues: u64,
    pub(super) shapes: u64,
    pub(super) bytes: u64,
}

/// What jobs can share.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Shared {
    Queue,
    Shape,
    Template,
    Group,
    GroupJobs,
    Set,
    Lock,
    Unit,
    WaitList,
}

/// Counts each thing once, however many jobs of the batch share it.
struct Counter<'a> {
    view: View<'a>,
    growth: Growth,
    seen: Map<(Shared, Vec<u8>), u32>,
}

impl Growth {
    #[cold]
    pub(super) fn of<'a, 'j: 'a>(
        view: View<'_>,
        jobs: impl Iterator<Item = &'a PlannedJob<'j>>,
    ) -> Self {
        let mut counter = Counter { view, growth: Self::default(), seen: Map::default() };
        jobs.for_each(|job| counter.add(job));
        counter.growth
    }
}

impl Counter<'_> {
    /// Adds `bytes` at the first sight of a key. Gives the key's number, and whether this was that.
    fn once(&mut self, kind: Shared, key: &[&[u8]], bytes: u64) -> (u32, bool) {
        let next = self.seen.len() as u32;
        let number = *self.seen.entry((kind, key.join(&0))).or_insert(next);
        self.growth.bytes += if number == next { bytes } else { 0 };
        (number, number == next)
    }

    /// Gives the queue's number, or a stand-in if it is new.
    fn add_queue(&mut self, name: &str) -> u32 {
        let queues = &self.view.state.queues;
        let known = queues.find(name);
        let is_unused = known.is_none_or(|id| queues[id].counts.unfinished() == 0);
        let (number, is_first) =
            self.once(Shared::Queue, &[name.as_bytes()], u64::from(is_unused) * QUEUE_BYTES);
        self.growth.queues += u64::from(is_first && known.is_none());
        self.growth.used_queues += u64::from(is_first && is_unused);
        known.unwrap_or(u32::MAX - number)
    }

    fn add(&mut self, step: &PlannedJob<'_>) {
        let (View { state, scheduler, env }, job, rules) = (self.view, step.job, step.job.rules);
        let (queue, group) = (self.add_queue(&step.queue), step.group.as_bytes());
        let (properties, attrs) = (rules.pairs(Rule::Properties), rules.pairs(Rule::Attrs));
        let (mut shape, mut template) = (Vec::new(), Vec::new());
        let head = (queue, state.learned_size(rules), rules.text(Rule::Kind));
        write_shape_key(head, properties, attrs.iter(), &env.policy, &mut shape);
        if scheduler.matcher.shapes.with_key(&shape).is_none() {
            let bytes =
                Shape::size_bytes(shape.len(), properties.iter().len() + attrs.iter().len());
            self.growth.shapes += u64::from(self.once(Shared::Shape, &[&shape], bytes).1);
        }
        self.once(Shared::GroupJobs, &[&shape, group], 2 * GROUP_JOBS_BYTES);
        write_template_key((queue, job.queue.is_empty(), job.attempts), rules, &mut template);
        if !state.jobs.has_template(&template) {
            self.once(
                Shared::Template,
                &[&template],
                TEMPLATE_BYTES + (template.len() + attrs.0.len()) as u64,
            );
        }
        if state.groups.find(step.group).is_none() {
            self.once(Shared::Group, &[group], NAMED_ROW_BYTES);
        }
        let (set, lock) = (rules.text(Rule::Set), rules.text(Rule::Lock));
        if !set.is_empty() && state.sets.find(set).is_none() {
            self.once(Shared::Set, &[set.as_bytes()], NAMED_ROW_BYTES);
        }
        if !lock.is_empty() && scheduler.locks.get(lock).is_none() {
            self.once(Shared::Lock, &[lock.as_bytes()], LOCK_BYTES);
        }
        if rules.present.has(Rule::ShareLock) {
            self.once(Shared::Unit, &[lock.as_bytes(), set.as_bytes()], 2 * UNIT_BYTES);
        }
        let list_bytes = WaitLists::worst_bytes(rules.present, rules.wait_keys());
        if !rules.present.among(WAITS).is_empty() {
            let edges = rules.texts(Rule::After).chain(rules.texts(Rule::AfterResolved)).count();
            self.growth.bytes +=
                list_bytes + (size_of::<Progress>() + edges * size_of::<Edge>()) as u64;
        } else if list_bytes > 0 {
            let own =
                [Rule::Lock, Rule::Limits, Rule::Rates, Rule::Fifo].map(|rule| rules.get(rule));
            self.once(Shared::WaitList, &[&shape, &template, group, &own.join(&0)], list_bytes);
        }
        let progress_bytes = usize::from(rules.present.has(Rule::Deadline)) * size_of::<Progress>();
        let own_bytes = job.id.len() + job.payload.len() + rules.bytes.len() - properties.0.len();
        self.growth.bytes += JOB_BYTES + (own_bytes + progress_bytes) as u64;
    }
}
