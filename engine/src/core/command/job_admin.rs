//! An operator's changes to one job: rerun, force and priority.

use std::time::Duration;

use headrace_wire::view::Rule;
use headrace_wire::{JobStatus, Refusal, RefusalKind, Reply, Target};

use super::Call;
use super::dependencies::dependencies;
use crate::core::Txn;
use crate::core::clock::millis;
use crate::core::state::{Event, Slot};

impl Txn<'_> {
    /// The job arrives anew: it goes to the back, has its whole deadline again, and waits for
    /// those of its retained dependencies that are not met now.
    pub(in crate::core) fn rerun(
        &mut self,
        call: Call<'_>,
        id: &str,
    ) -> Result<JobStatus, Refusal> {
        let slot = self.view().slot_of(id)?;
        self.scheduler.steps += self.state().job(slot).texts(Rule::After).count();
        let job = self.state().job(slot);
        if !job.state.is_final() || (job.progress().rerun && call.may_have_made(job.seq)) {
            return Ok(self.view().status(slot));
        }
        if let Some(twin) = self.scheduler.twin(self.state(), job.text(Rule::Unique)) {
            let twin = self.state().job(twin).id();
            let message = format!("the unfinished job {twin:?} has the unique key of {id:?}");
            return Err(Refusal::new(RefusalKind::Conflict, message));
        }
        self.view().check_storage(0)?;
        let edges: Vec<_> = dependencies(job)
            .filter_map(|(parent, need)| Some((self.view().find(parent)?, slot, need)))
            // A job made since under a forgotten dependency's id is another job, and might wait for
            // this one. A rerun changes the order of arrival, and a correction of the clock the times.
            .filter(|&(parent, ..)| {
                let parent = self.state().job(parent);
                parent.created_ms <= job.created_ms
                    || (!job.progress().rerun && parent.seq < job.seq)
            })
            .filter(|&(parent, _, need)| !need.is_met_by(self.state().job(parent).state))
            .collect();
        if let Some(&(parent, ..)) =
            edges.iter().find(|edge| edge.2.is_broken_by(self.state().job(edge.0).state))
        {
            let parent = self.state().job(parent);
            let message = format!(
                "job {id:?} needs {:?}, which is {}: rerun that first",
                parent.id(),
                parent.state
            );
            return Err(Refusal::new(RefusalKind::Conflict, message));
        }
        let deadline_ms = job
            .value::<Option<Duration>>(Rule::Deadline)
            .map(|deadline| self.env.clock.wall_ms + millis(deadline));
        self.scheduler.matcher.producer = call.owner;
        self.commit(Event::Rerun {
            slot,
            seq: self.state().counters.position + 1,
            waiting: !edges.is_empty(),
            deadline_ms,
        });
        self.add_edges(edges.into_iter());
        self.join_started_unit(slot);
        Ok(self.view().status(slot))
    }

    pub(in crate::core) fn force(&mut self, id: &str) -> Result<JobStatus, Refusal> {
        let slot = self.view().slot_of(id)?;
        if !self.state().job(slot).state.is_final() {
            self.commit(Event::Forced(slot));
            self.ready_if_due(slot);
        }
        Ok(self.view().status(slot))
    }

    pub(in crate::core) fn prioritize(
        &mut self,
        target: &Target,
        priority: i32,
    ) -> Result<Reply, Refusal> {
        match target {
            Target::Job(id) => {
                let slot = self.view().slot_of(id)?;
                self.prioritize_job(slot, priority);
                Ok(Reply::Status(self.view().status(slot)))
            }
            Target::Set(name) => self.prioritize_set(name, priority).map(Reply::Set),
            _ => Err(Refusal::new(RefusalKind::Unsupported, "this engine lacks that target")),
        }
    }

    pub(super) fn prioritize_job(&mut self, slot: Slot, priority: i32) {
        let job = self.state().job(slot);
        if !job.state.is_final() && job.priority != priority {
            self.commit(Event::Prioritized { slot, priority });
        }
    }
}
