//! Task graphs: checking them, linking them, and passing endings down them.

use std::collections::BTreeMap;

use headrace_wire::{EnqueuedAs, JobSpec, Refusal, RefusalKind, State};

use super::plan::{Draft, JobRef, Seen};
use crate::core::Core;
use crate::core::db::{Event, Job, Need, Slot};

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

fn needs(rules: &JobSpec) -> impl Iterator<Item = (&str, Need)> {
    let success =
        if rules.cancel_with_dependency { Need::CompletionOrCancel } else { Need::Completion };
    let any = rules.after_resolved.iter().map(|id| (id.as_str(), Need::AnyEnding));
    rules.after.iter().map(move |id| (id.as_str(), success)).chain(any)
}

impl Core {
    pub(in crate::core) fn dependencies<'a>(
        &self,
        job: &'a Job,
    ) -> impl Iterator<Item = (&'a str, Need)> + use<'a> {
        let aliases: BTreeMap<_, _> =
            job.progress().aliases.iter().map(|it| (&*it.name, &*it.id)).collect();
        needs(job.rules()).map(move |(name, need)| (*aliases.get(name).unwrap_or(&name), need))
    }

    pub(super) fn plan_edges(
        &self,
        drafts: &[Draft],
        outcomes: &[(JobRef, EnqueuedAs)],
        ids: &Seen<'_>,
    ) -> Result<Vec<DependencyEdge>, Refusal> {
        let mut edges = Vec::new();
        for (child, draft) in drafts.iter().enumerate() {
            let Some(rules) =
                draft.rules.as_deref().filter(|_| outcomes[child].1 == EnqueuedAs::Created)
            else {
                continue;
            };
            for (id, need) in needs(rules) {
                let in_batch = ids.get(id).map(|&index| outcomes[index].0);
                let parent =
                    in_batch.or_else(|| self.find(id).map(JobRef::Stored)).ok_or_else(|| {
                        let message =
                            format!("job {:?} depends on the unknown job {id:?}", draft.id);
                        Refusal::new(RefusalKind::NotFound, message)
                    })?;
                if !matches!(parent, JobRef::Stored(slot) if need.is_met_by(self.db.jobs[slot].state))
                {
                    let alias =
                        ids.get(id).copied().filter(|&at| outcomes[at].1 == EnqueuedAs::Merged);
                    edges.push(DependencyEdge { child, parent, need, alias });
                }
            }
        }
        match find_cycle(drafts.len(), &edges) {
            None => Ok(edges),
            Some(cycle) => {
                let mut names: Vec<_> =
                    cycle.iter().take(CYCLE_SHOWN).map(|&i| &*drafts[i].id).collect();
                names.extend((cycle.len() > CYCLE_SHOWN).then_some("..."));
                names.push(names[0]);
                Err(Refusal::invalid(format!("dependency cycle: {}", names.join(" -> "))))
            }
        }
    }

    /// Makes each `(parent, child, need)` hold, where the child is waiting and the need is unmet.
    pub(super) fn add_edges(&mut self, edges: impl Iterator<Item = (Slot, Slot, Need)>) {
        // Endings come last, so that they find every edge in place.
        let mut broken = Vec::new();
        for (parent, child, need) in edges {
            if need.is_broken_by(self.db.jobs[parent].state) {
                broken.push((parent, child));
            } else {
                self.commit(Event::Linked { parent, child, need });
                self.locks.follow_dependencies(child, &self.db.jobs[child]);
            }
        }
        for (parent, child) in broken {
            let parent = &self.db.jobs[parent];
            let (id, outcome) = (parent.id().to_owned(), parent.state);
            self.end_with_dependency(child, &id, outcome);
        }
    }

    /// Tells dependents of their dependencies' endings, as far as the turn allows.
    pub(in crate::core) fn signal_dependents(&mut self) {
        while let Some(signal) = self.db.signals.front()
            && let Some(edge) = signal.next_edge()
            && self.pending_work.spend()
        {
            let waits = self.db.dependent(edge).is_some();
            let outcome = signal.outcome;
            let broken_by = edge.need.is_broken_by(outcome).then(|| signal.parent_id.clone());
            self.commit(Event::Signalled);
            if !waits {
                continue;
            }
            if let Some(parent_id) = broken_by {
                self.end_with_dependency(edge.child, &parent_id, outcome);
            } else if self.db.jobs[edge.child].is_triggered() {
                self.locks.follow_dependencies(edge.child, &self.db.jobs[edge.child]);
                self.collapse_on_trigger(edge.child);
                self.ready_if_due(edge.child);
            }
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
