//! A job's way from state to state, and the counts that follow it.

use std::sync::Arc;

use headrace_wire::{Size, State};

use super::job::Progress;
use super::runs::Runs;
use super::{
    Corrupt, Database, Edge, Ending, FeedEntry, Finish, Grant, Job, MAX_COUNTER, NewJob, Run,
    Signal, Slot, ensure,
};

/// Leases kept in a job's history.
const MAX_RUNS: usize = 50;
/// Releases spend no attempt, so they have their own bound or they would crowd out the rest.
const MAX_RELEASED_RUNS: usize = 3;

impl Database {
    pub(super) fn expect(&self, slot: Slot, allowed: fn(State) -> bool) -> Result<&Job, Corrupt> {
        match self.jobs.get(slot) {
            Some(job) if allowed(job.state) => Ok(job),
            Some(job) => {
                Err(Corrupt(format!("an event cannot apply to {} job {:?}", job.state, job.id())))
            }
            None => Err(Corrupt(format!("an event names the empty job slot {slot}"))),
        }
    }

    pub(super) fn live_run_mut(&mut self, slot: Slot) -> Result<&mut Run, Corrupt> {
        self.expect(slot, |state| state == State::Running)?;
        Ok(self.jobs[slot].progress_mut().runs.last_mut().expect("a running job has a lease"))
    }

    fn advance_position(&mut self, position: u64) -> Result<(), Corrupt> {
        let next = self.counters.position + 1..MAX_COUNTER;
        ensure(next.contains(&position), "a sequence number or lease token is out of order")?;
        self.counters.position = position;
        Ok(())
    }

    /// Edits a job, and keeps the memory estimate, the counts and the feed in step.
    pub(super) fn change(&mut self, slot: Slot, edit: impl FnOnce(&mut Job)) {
        let job = &mut self.jobs[slot];
        let (before, before_bytes) = (job.state, job.progress_bytes());
        edit(job);
        if job.state == State::Pending && before != State::Pending {
            job.progress_mut().ready_ms = self.counters.clock_ms;
        }
        self.bytes = self.bytes + job.progress_bytes() - before_bytes;
        if job.state != before {
            self.record_state(slot, Some(before));
        }
    }

    fn record_state(&mut self, slot: Slot, before: Option<State>) {
        let job = &self.jobs[slot];
        let queue = &mut self.queues[job.queue].counts;
        queue.add(job.state, 1);
        // A queue counts every ending, so a rerun takes none back.
        if let Some(before) = before.filter(|state| !state.is_final()) {
            queue.add(before, -1);
        }
        if before == Some(State::Pending) {
            self.groups[job.group].pending -= 1;
        } else if job.state == State::Pending {
            let group = &mut self.groups[job.group];
            group.pending += 1;
            if group.pending == 1 {
                self.counters.turn += 1;
                (group.turn, group.served) = (self.counters.turn, 0);
            }
        }
        let mut entry = FeedEntry {
            at_ms: self.counters.clock_ms,
            id: job.id().into(),
            queue: job.queue,
            state: job.state,
            ..FeedEntry::default()
        };
        if let Some(id) = self.set_of(job) {
            let counts = &mut self.sets[id].counts;
            counts.add(job.state, 1);
            before.into_iter().for_each(|state| counts.add(state, -1));
            entry.set_resolved = counts.unfinished() == 0;
            entry.set = Some(self.sets.name(id).clone());
        }
        self.feed.push(entry);
    }

    /// Counts a job that is new to this database against its memory, group and set.
    pub(super) fn retain(&mut self, job: &mut Job) {
        self.bytes += job.definition_bytes() + job.progress_bytes();
        self.groups[job.group].retained += 1;
        let Some(rules) = &mut job.rules else { return };
        if !rules.set.is_empty() {
            let set = self.sets.intern(&rules.set);
            self.sets[set].retained += 1;
        }
        match &self.last_rules {
            Some(last) if last == rules => *rules = last.clone(),
            _ => self.last_rules = Some(rules.clone()),
        }
    }

    pub(super) fn enqueue(&mut self, new: NewJob) -> Result<(), Corrupt> {
        ensure(self.jobs.is_vacant(new.slot), "a new job's slot is not vacant")?;
        self.advance_position(new.seq)?;
        let NewJob { due_ms, deadline_ms, size, .. } = new;
        let has_progress = due_ms > 0 || deadline_ms.is_some() || size != Size::default();
        let mut job = Job {
            body: new.body,
            seq: new.seq,
            created_ms: self.counters.clock_ms,
            state: if new.waiting { State::Waiting } else { State::Pending },
            queue: self.queues.intern(&new.queue),
            group: self.groups.intern(&new.group),
            priority: new.priority,
            attempts: new.attempts,
            routed: new.routed,
            rules: new.rules,
            progress: has_progress
                .then(|| Box::new(Progress { due_ms, deadline_ms, size, ..Progress::default() })),
        };
        self.retain(&mut job);
        self.jobs.put(new.slot, job);
        self.record_state(new.slot, None);
        Ok(())
    }

    pub(super) fn lease(&mut self, grant: Grant) -> Result<(), Corrupt> {
        let Grant { slot, token, worker, session, request, ttl_ms, keeps_turn } = grant;
        let group = self.expect(slot, |state| state == State::Pending)?.group;
        self.advance_position(token)?;
        let group = &mut self.groups[group];
        if keeps_turn {
            group.served = group.served.saturating_add(1);
        } else {
            self.counters.turn += 1;
            (group.turn, group.served) = (self.counters.turn, 0);
        }
        let started_ms = self.counters.clock_ms;
        self.change(slot, |job| {
            job.state = State::Running;
            let progress = job.progress_mut();
            progress.started = true;
            trim_history(&mut progress.runs);
            progress.runs.reserve_exact(1);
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
        self.expect(slot, |state| state == State::Running)?;
        let now_ms = self.counters.clock_ms;
        self.change(slot, |job| {
            job.state = if due_ms.is_some() { State::Waiting } else { State::Pending };
            let progress = job.progress_mut();
            progress.due_ms = due_ms.unwrap_or(0);
            end_run(progress, ending, now_ms);
        });
        Ok(())
    }

    pub(super) fn finish(&mut self, finish: Finish) -> Result<(), Corrupt> {
        let Finish { slot, state, ending, result, reason, unmatched } = finish;
        let running = self.expect(slot, |state| !state.is_final())?.state == State::Running;
        ensure(state.is_final() && running == ending.is_some(), "a job's ending is malformed")?;
        let now_ms = self.counters.clock_ms;
        let mut edges = Vec::new();
        self.change(slot, |job| {
            job.state = state;
            let progress = job.progress_mut();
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
            let parent_id = self.jobs[slot].id().into();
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
        self.expect(slot, State::is_final)?;
        self.advance_position(seq)?;
        self.change(slot, |job| {
            job.seq = seq;
            job.state = if waiting { State::Waiting } else { State::Pending };
            let progress = job.progress_mut();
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
        self.expect(slot, State::is_final)?;
        let job = self.jobs.remove(slot).expect("the job was just seen");
        self.bytes -= job.definition_bytes() + job.progress_bytes();
        self.counters.forgotten_seq = self.counters.forgotten_seq.max(job.seq);
        let group = &mut self.groups[job.group];
        group.retained -= 1;
        if group.retained == 0 {
            self.groups.remove(job.group);
        }
        if let Some(id) = self.set_of(&job) {
            self.sets[id].retained -= 1;
            if self.sets[id].retained == 0 {
                self.sets.remove(id);
            }
        }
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
