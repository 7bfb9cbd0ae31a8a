//! A job's way from state to state, and the counts that follow it.

use std::sync::Arc;

use headrace_wire::view::Rule;
use headrace_wire::{Size, State as JobState};

use super::job::Row;
use super::runs::Runs;
use super::{
    Corrupt, Edge, Ending, FeedEntry, Finish, Grant, Job, MAX_COUNTER, NewJob, Progress, Run,
    Signal, Slot, State, ensure, queue_rate_key,
};
use crate::core::clock::millis;

/// Leases kept in a job's history.
const MAX_RUNS: usize = 50;
/// Releases spend no attempt, so they have their own bound or they would crowd out the rest.
const MAX_RELEASED_RUNS: usize = 3;

impl State {
    #[inline(always)]
    pub(super) fn expect(
        &self,
        slot: Slot,
        allowed: impl Fn(JobState) -> bool,
    ) -> Result<Job<'_>, Corrupt> {
        #[cold]
        fn unfit(slot: Slot, job: Option<Job<'_>>) -> Corrupt {
            Corrupt(match job {
                Some(job) => format!("an event cannot apply to {} job {:?}", job.state, job.id()),
                None => format!("an event names the empty job slot {slot}"),
            })
        }
        let job = self.get(slot);
        job.filter(|job| allowed(job.state)).ok_or_else(|| unfit(slot, job))
    }

    pub(super) fn live_run_mut(&mut self, slot: Slot) -> Result<&mut Run, Corrupt> {
        let progress = self.expect(slot, |state| state == JobState::Running)?.progress;
        Ok(self.jobs.tables.progress[progress].runs.last_mut().expect("a running job has a lease"))
    }

    fn advance_position(&mut self, position: u64) -> Result<(), Corrupt> {
        let next = self.counters.position + 1..MAX_COUNTER;
        ensure(next.contains(&position), "a sequence number or lease token is out of order")?;
        self.counters.position = position;
        Ok(())
    }

    /// Edits a job, and keeps the memory estimate, the counts and the feed in step.
    #[inline]
    pub(super) fn change(&mut self, slot: Slot, edit: impl FnOnce(&mut Row, &mut Progress)) {
        let now_ms = self.counters.clock_ms;
        let (before, after) = self.jobs.edit(slot, |job, progress| {
            let before = job.state;
            edit(job, progress);
            if job.state == JobState::Pending && before != JobState::Pending {
                progress.ready_ms = now_ms;
            }
            (before, job.state)
        });
        if after != before {
            self.record_state(slot, Some(before));
        }
    }

    fn record_state(&mut self, slot: Slot, before: Option<JobState>) {
        let job = self.jobs.job(slot);
        let (state, queue_id) = (job.state, job.queue());
        let queue = &mut self.queues[queue_id];
        queue.counts.add(state, 1);
        queue.changed_at = self.feed.head() + 1;
        // A queue counts every ending, so a rerun takes none back.
        if let Some(before) = before.filter(|state| !state.is_final()) {
            queue.counts.add(before, -1);
        }
        if before == Some(JobState::Pending) {
            self.groups[job.group].pending -= 1;
        } else if state == JobState::Pending {
            let group = &mut self.groups[job.group];
            group.pending += 1;
            if group.pending == 1 {
                self.counters.turn += 1;
                (group.turn, group.served) = (self.counters.turn, 0);
            }
        }
        let (mut set, mut set_resolved) = (None, false);
        if let Some(id) = job.set().and_then(|name| self.sets.find(name)) {
            let counts = &mut self.sets[id].counts;
            counts.add(state, 1);
            before.into_iter().for_each(|state| counts.add(state, -1));
            set_resolved = counts.unfinished() == 0;
            set = Some(self.sets.name(id).clone());
        }
        let (at_ms, id) = (self.counters.clock_ms, job.id().into());
        self.feed.push(FeedEntry { at_ms, id, queue: queue_id, state, set, set_resolved });
    }

    /// Counts a job that was just stored against its queue, group and set.
    #[inline]
    pub(super) fn retain(&mut self, slot: Slot) {
        let job = self.jobs.job(slot);
        self.groups[job.group].retained += 1;
        if job.is_alone_in_template() {
            self.queues[job.queue()].templates += 1;
        }
        if let Some(name) = job.set() {
            let set = self.sets.intern(name);
            self.sets[set].retained += 1;
        }
    }

    pub(super) fn enqueue(&mut self, new: &NewJob<'_>) -> Result<(), Corrupt> {
        ensure(self.jobs.is_vacant(new.slot), "a new job's slot is not vacant")?;
        self.advance_position(new.seq)?;
        let &NewJob { slot, seq, priority, due_ms, deadline_ms, size, .. } = new;
        let state = if new.waiting { JobState::Waiting } else { JobState::Pending };
        let (queue, group) = (self.queues.intern(new.queue), self.groups.intern(new.group));
        let row = Row::new(seq, self.counters.clock_ms, state, group, priority);
        self.jobs.put(slot, row, new.body, (queue, new.routed, new.attempts), &new.rules)?;
        if due_ms > 0 || deadline_ms.is_some() || size != Size::default() {
            self.jobs.edit(slot, |_, progress| {
                (progress.due_ms, progress.deadline_ms, progress.size) =
                    (due_ms, deadline_ms, size);
            });
        }
        self.retain(slot);
        self.record_state(slot, None);
        Ok(())
    }

    pub(super) fn move_job(&mut self, slot: Slot, queue: &str) {
        let (to, job) = (self.queues.intern(queue), self.jobs.job(slot));
        let (state, from) = (job.state, &mut self.queues[job.queue()]);
        from.counts.add(state, -1);
        from.templates -= u64::from(job.is_alone_in_template());
        self.jobs.move_to(slot, to);
        self.queues[to].counts.add(state, 1);
        self.queues[to].templates += u64::from(self.jobs.job(slot).is_alone_in_template());
    }

    pub(super) fn lease(&mut self, grant: Grant) -> Result<(), Corrupt> {
        let Grant { slot, token, worker, session, request, ttl_ms, keeps_turn, queue_rate } = grant;
        let group = self.expect(slot, |state| state == JobState::Pending)?.group;
        self.advance_position(token)?;
        let group = &mut self.groups[group];
        if keeps_turn {
            group.served = group.served.saturating_add(1);
        } else {
            self.counters.turn += 1;
            (group.turn, group.served) = (self.counters.turn, 0);
        }
        let (started_ms, job) = (self.counters.clock_ms, self.jobs.job(slot));
        if job.has(Rule::Rates) {
            for (key, max, span) in job.distinct_quotas(Rule::Rates) {
                self.starts.add(key, started_ms, max, millis(span));
            }
        }
        if let Some((max, span_ms)) = queue_rate {
            self.starts.add(
                &queue_rate_key(self.queues.name(job.queue())),
                started_ms,
                max,
                span_ms,
            );
        }
        self.change(slot, |job, progress| {
            job.state = JobState::Running;
            progress.started = true;
            trim_history(&mut progress.runs);
            if !progress.runs.is_empty() {
                progress.runs.reserve_exact(1);
            }
            let run = Run { token, worker, session, request, ttl_ms, started_ms, ..Run::default() };
            progress.runs.push(run);
        });
        Ok(())
    }

    pub(super) fn requeue(
        &mut self,
        slot: Slot,
        ending: Ending,
        due_ms: Option<u64>,
    ) -> Result<(), Corrupt> {
        self.expect(slot, |state| state == JobState::Running)?;
        let now_ms = self.counters.clock_ms;
        self.change(slot, |job, progress| {
            job.state = if due_ms.is_some() { JobState::Waiting } else { JobState::Pending };
            progress.due_ms = due_ms.unwrap_or(0);
            end_run(progress, ending, now_ms);
        });
        Ok(())
    }

    pub(super) fn finish(&mut self, finish: Finish) -> Result<(), Corrupt> {
        let Finish { slot, state, ending, result, reason, unmatched } = finish;
        let running = self.expect(slot, |state| !state.is_final())?.state == JobState::Running;
        ensure(state.is_final() && running == ending.is_some(), "a job's ending is malformed")?;
        let now_ms = self.counters.clock_ms;
        let mut edges = Vec::new();
        self.change(slot, |job, progress| {
            job.state = state;
            (progress.result, progress.reason) = (result, reason);
            (progress.finished_ms, progress.unmatched) = (now_ms, unmatched);
            if let Some(ending) = ending {
                end_run(progress, ending, now_ms);
            }
            // The edges that stay are those that wait for a rerun to complete.
            let told =
                |edge: &mut Edge| edge.need.is_met_by(state) || edge.need.is_broken_by(state);
            if !progress.dependents.is_empty() {
                edges = progress.dependents.extract_if(.., told).collect();
                progress.dependents.shrink_to_fit();
            }
        });
        if !edges.is_empty() {
            let parent_id = self.job(slot).id().into();
            let edges = Arc::new(edges);
            self.signals.push_back(Signal { parent_id, outcome: state, edges, told: 0 });
        }
        Ok(())
    }

    pub(super) fn rerun(
        &mut self,
        slot: Slot,
        seq: u64,
        waiting: bool,
        deadline_ms: Option<u64>,
    ) -> Result<(), Corrupt> {
        self.expect(slot, JobState::is_final)?;
        self.advance_position(seq)?;
        self.change(slot, |job, progress| {
            job.seq = seq;
            job.state = if waiting { JobState::Waiting } else { JobState::Pending };
            let Progress { runs, dependents, size, first_priority, aliases, .. } =
                std::mem::take(progress);
            *progress = Progress {
                runs,
                dependents,
                size,
                first_priority,
                aliases,
                deadline_ms,
                rerun: true,
                ..Progress::default()
            };
        });
        Ok(())
    }

    pub(super) fn forget(&mut self, slot: Slot) -> Result<(), Corrupt> {
        self.expect(slot, JobState::is_final)?;
        let job = self.jobs.job(slot);
        self.counters.forgotten_seq = self.counters.forgotten_seq.max(job.seq);
        let group = &mut self.groups[job.group];
        group.retained -= 1;
        if group.retained == 0 {
            self.groups.remove(job.group);
        }
        if job.is_alone_in_template() {
            self.queues[job.queue()].templates -= 1;
        }
        if let Some(id) = job.set().and_then(|name| self.sets.find(name)) {
            self.sets[id].retained -= 1;
            if self.sets[id].retained == 0 {
                self.sets.remove(id);
            }
        }
        self.jobs.remove(slot);
        Ok(())
    }
}

fn end_run(progress: &mut Progress, ending: Ending, now_ms: u64) {
    progress.spent_attempts =
        progress.spent_attempts.saturating_add(ending.spends_attempt().into());
    let run = progress.runs.last_mut().expect("a running job has a lease");
    (run.ending, run.ended_ms) = (Some(ending), now_ms);
}

/// Makes room for one more lease.
fn trim_history(runs: &mut Runs) {
    let released = |run: &Run| run.ending.as_ref().is_some_and(|ending| !ending.spends_attempt());
    if runs.iter().filter(|run| released(run)).count() >= MAX_RELEASED_RUNS {
        let least_wanted = runs.iter().position(released).unwrap_or(0);
        runs.remove(least_wanted);
    } else if runs.len() >= MAX_RUNS {
        runs.remove(0);
    }
}
