//! Task graphs: checking them, linking them, and passing endings down them.

use std::collections::BTreeMap;

use headrace_wire::view::{Rule, RuleSet};
use headrace_wire::{EnqueuedAs, Refusal, RefusalKind, State};

use super::plan::{JobRef, PlannedJob, Seen};
use crate::core::state::{Event, Job, Need, Slot};
use crate::core::{Txn, View};

/// Jobs named in the refusal of a cycle.
const CYCLE_SHOWN: usize = 16;

pub(super) struct DependencyEdge {
    /// By its place in the batch.
    pub(super) child: usize,
    pub(super) parent: JobRef,
    pub(super) need: Need,
    /// The place of the job that the child names, if that was merged into `parent`.
    pub(super) alias: Option<usize>,
}

fn needs<'a>(
    after: impl Iterator<Item = &'a str>,
    after_resolved: impl Iterator<Item = &'a str>,
    rules: RuleSet,
) -> impl Iterator<Item = (&'a str, Need)> {
    let success = if rules.has(Rule::CancelWithDependency) {
        Need::CompletionOrCancel
    } else {
        Need::Completion
    };
    after.map(move |id| (id, success)).chain(after_resolved.map(|id| (id, Need::AnyEnding)))
}

/// The ids of the jobs that a job depends on, and what it needs of each.
pub(super) fn dependencies(job: Job<'_>) -> impl Iterator<Item = (&str, Need)> {
    let aliases: BTreeMap<_, _> =
        job.progress().aliases.iter().map(|it| (&*it.name, &*it.id)).collect();
    needs(job.texts(Rule::After), job.texts(Rule::AfterResolved), job.rules())
        .map(move |(name, need)| (*aliases.get(name).unwrap_or(&name), need))
}

impl View<'_> {
    pub(super) fn plan_edges(
        self,
        steps: &[PlannedJob<'_>],
        ids: &Seen<'_>,
    ) -> Result<Vec<DependencyEdge>, Refusal> {
        let mut edges = Vec::new();
        for (child, step) in
            steps.iter().enumerate().filter(|(_, step)| step.outcome == EnqueuedAs::Created)
        {
            let rules = step.job.rules;
            for (id, need) in
                needs(rules.texts(Rule::After), rules.texts(Rule::AfterResolved), rules.present)
            {
                let in_batch = ids.by_id(steps, id);
                let parent = in_batch.map(|index| steps[index].target);
                let parent =
                    parent.or_else(|| self.find(id).map(JobRef::Stored)).ok_or_else(|| {
                        let message =
                            format!("job {:?} depends on the unknown job {id:?}", step.job.id);
                        Refusal::new(RefusalKind::NotFound, message)
                    })?;
                if !matches!(parent, JobRef::Stored(slot) if need.is_met_by(self.state.job(slot).state))
                {
                    let alias =
                        in_batch.filter(|&index| steps[index].outcome == EnqueuedAs::Merged);
                    edges.push(DependencyEdge { child, parent, need, alias });
                }
            }
        }
        match find_cycle(steps.len(), &edges) {
            None => Ok(edges),
            Some(cycle) => {
                let mut names: Vec<_> =
                    cycle.iter().take(CYCLE_SHOWN).map(|&i| steps[i].job.id).collect();
                names.extend((cycle.len() > CYCLE_SHOWN).then_some("..."));
                names.push(names[0]);
                Err(Refusal::invalid(format!("dependency cycle: {}", names.join(" -> "))))
            }
        }
    }
}

impl Txn<'_> {
    /// Makes each `(parent, child, need)` hold, where the child is waiting and the need is unmet.
    pub(super) fn add_edges(&mut self, edges: impl Iterator<Item = (Slot, Slot, Need)>) {
        // Endings come last, so that they find every edge in place.
        let mut broken = Vec::new();
        for (parent, child, need) in edges {
            if need.is_broken_by(self.state().job(parent).state) {
                broken.push((parent, child));
            } else {
                self.commit(Event::Linked { parent, child, need });
                self.follow_dependencies(child);
            }
        }
        for (parent, child) in broken {
            let parent = self.state().job(parent);
            let (id, outcome) = (parent.id().to_owned(), parent.state);
            self.end_with_dependency(child, &id, outcome);
        }
    }

    /// Tells dependents of their dependencies' endings, as far as the turn allows.
    pub(in crate::core) fn signal_dependents(&mut self) {
        while !self.state().signals.is_empty()
            && self.scheduler.backlog.spend()
            && let Some(signal) = self.state().signals.front()
            && let Some(edge) = signal.next_edge()
        {
            let waits = self.state().dependent(edge).is_some();
            let outcome = signal.outcome;
            let broken_by = edge.need.is_broken_by(outcome).then(|| signal.parent_id.clone());
            self.commit(Event::Signalled);
            if !waits {
                continue;
            }
            if let Some(parent_id) = broken_by {
                self.end_with_dependency(edge.child, &parent_id, outcome);
            } else if self.state().job(edge.child).is_triggered() {
                self.follow_dependencies(edge.child);
                self.collapse_on_trigger(edge.child);
                self.ready_if_due(edge.child);
            }
        }
    }

    fn follow_dependencies(&mut self, slot: Slot) {
        let (state, scheduler, _) = self.split();
        scheduler.locks.follow_dependencies(slot, state.job(slot));
    }

    /// Makes a waiting job pending once neither a time nor a dependency holds it.
    pub(in crate::core) fn ready_if_due(&mut self, slot: Slot) {
        let job = self.state().job(slot);
        if job.state == State::Waiting
            && job.is_triggered()
            && self.scheduler.is_due(job, self.env, slot)
        {
            self.commit(Event::Readied(slot));
        }
    }

    fn end_with_dependency(&mut self, child: Slot, parent_id: &str, outcome: State) {
        let state = if outcome == State::Collapsed { outcome } else { State::Cancelled };
        self.end(child, state, format!("its dependency {parent_id} is {outcome}"));
    }
}

/// The jobs on one cycle among the new jobs of a batch, each depending on the next.
fn find_cycle(jobs: usize, edges: &[DependencyEdge]) -> Option<Vec<usize>> {
    #[derive(Clone, Copy, PartialEq)]
    enum Visit {
        Unseen,
        OnPath,
        Done,
    }
    if edges.is_empty() {
        return None;
    }
    let first_edge = |job| edges.partition_point(|edge| edge.child < job);
    let mut visits = vec![Visit::Unseen; jobs];
    for root in 0..jobs {
        // An explicit stack of (job, its next edge): a chain may be as long as the batch.
        let mut path =
            Vec::from_iter((visits[root] == Visit::Unseen).then(|| (root, first_edge(root))));
        while let Some((job, next)) = path.last_mut() {
            visits[*job] = Visit::OnPath;
            let Some(edge) = edges.get(*next).filter(|edge| edge.child == *job) else {
                visits[*job] = Visit::Done;
                path.pop();
                continue;
            };
            *next += 1;
            let JobRef::New(parent) = edge.parent else { continue };
            match visits[parent] {
                Visit::Unseen => path.push((parent, first_edge(parent))),
                Visit::OnPath => {
                    return Some(
                        path.iter().map(|step| step.0).skip_while(|&job| job != parent).collect(),
                    );
                }
                Visit::Done => {}
            }
        }
    }
    None
}
