//! Turns each event into its change.

use headrace_wire::State;

use super::{Corrupt, Database, Edge, Event, Need, Slot, ensure, schedule_bytes};
use crate::core::clock::MAX_WALL_MS;

impl Database {
    /// Fails only on an event that could not have been decided from this state.
    pub(crate) fn apply(&mut self, event: Event) -> Result<(), Corrupt> {
        match event {
            Event::Clock(wall_ms) => {
                ensure(wall_ms <= MAX_WALL_MS, "a time is out of range")?;
                self.counters.clock_ms = wall_ms;
            }
            Event::LevelRaised(level) => self.raise_level(level)?,
            Event::Enqueued(new) => self.enqueue(new)?,
            Event::Leased(grant) => self.lease(grant)?,
            Event::Finished(finish) => self.finish(finish)?,
            Event::Forgotten(slot) => self.forget(slot)?,
            Event::Requeued { slot, ending, due_ms } => self.requeue(slot, ending, due_ms)?,
            Event::Renewed { slot, ttl_ms } => {
                let run = self.live_run_mut(slot)?;
                (run.ttl_ms, run.graced_ms) = (ttl_ms, None);
            }
            Event::Graced(slot) => {
                self.live_run_mut(slot)?.graced_ms = Some(self.counters.clock_ms)
            }
            Event::Readied(slot) => {
                self.expect(slot, |state| state == State::Waiting)?;
                self.change(slot, |job| job.state = State::Pending);
            }
            Event::Blocked => {
                if let Some(entry) = self.feed.newest_mut() {
                    entry.state = State::Waiting;
                }
            }
            Event::Linked { parent, child, need } => self.add_edge(parent, child, need)?,
            Event::Signalled => self.signal_next()?,
            Event::Rerun { slot, seq, waiting, deadline_ms } => {
                self.rerun(slot, seq, waiting, deadline_ms)?;
            }
            Event::Forced(slot) => {
                self.expect(slot, |state| !state.is_final())?;
                self.change(slot, |job| {
                    let progress = job.progress_mut();
                    (progress.forced, progress.due_ms, progress.unmet_dependencies) = (true, 0, 0);
                });
            }
            Event::Prioritized { slot, priority } => {
                self.expect(slot, |state| !state.is_final())?;
                self.change(slot, |job| {
                    let old = std::mem::replace(&mut job.priority, priority);
                    job.progress_mut().first_priority.get_or_insert(old);
                });
            }
            Event::Moved { slot, queue } => {
                let job =
                    self.expect(slot, |state| matches!(state, State::Waiting | State::Pending))?;
                let (state, from) = (job.state, job.queue);
                let to = self.queues.intern(&queue);
                self.queues[from].counts.add(state, -1);
                self.queues[to].counts.add(state, 1);
                self.jobs[slot].queue = to;
            }
            Event::UnitStarted(slot) => {
                self.expect(slot, |state| !state.is_final())?;
                self.change(slot, |job| job.progress_mut().started = true);
            }
            Event::Overtaken(slot) => {
                self.expect(slot, |state| !state.is_final())?;
                self.change(slot, |job| job.progress_mut().overtaken = true);
            }
            Event::Aliased { slot, alias } => {
                self.expect(slot, |_| true)?;
                self.change(slot, |job| job.progress_mut().aliases.push(alias));
            }
            Event::Paused { queue, paused } => {
                let id = self.queues.intern(&queue);
                self.queues[id].paused = paused;
            }
            Event::Quarantined { worker, quarantined } => {
                let id = self.quarantined.intern(&worker);
                if !quarantined {
                    self.quarantined.remove(id);
                }
            }
            Event::Sealed { set } => {
                let id = self.sets.find(&set).ok_or_else(|| unknown("set", &set))?;
                self.sets[id].sealed = true;
            }
            Event::Sweeping { set, sweep } => {
                let id = self.sets.find(&set).ok_or_else(|| unknown("set", &set))?;
                self.sets[id].sweep = sweep;
            }
            Event::SchedulePut(schedule) => {
                let id = self.schedules.intern(&schedule.name);
                let row = &mut self.schedules[id];
                self.bytes += schedule_bytes(&schedule);
                self.bytes -= schedule_bytes(&row.schedule);
                (row.schedule, row.passed_ms) = (schedule, self.counters.clock_ms);
                row.last_error.clear();
            }
            Event::ScheduleDeleted { name } => {
                let row = self.schedules.find(&name).and_then(|id| self.schedules.remove(id));
                self.bytes -=
                    schedule_bytes(&row.ok_or_else(|| unknown("schedule", &name))?.schedule);
            }
            Event::Ticked { name, tick_ms, fired, error } => {
                let id = self.schedules.find(&name).ok_or_else(|| unknown("schedule", &name))?;
                let row = &mut self.schedules[id];
                (row.passed_ms, row.last_error) = (tick_ms, error);
                if fired {
                    row.last_tick_ms = Some(tick_ms);
                }
            }
            Event::SizeLearned { key, size } => self.sizes.put(&key, size),
            Event::AffinityLearned { key, worker } if worker.is_empty() => {
                self.affinities.remove(&key);
            }
            Event::AffinityLearned { key, worker } => self.affinities.put(&key, worker),
        }
        Ok(())
    }

    fn add_edge(&mut self, parent: Slot, child: Slot, need: Need) -> Result<(), Corrupt> {
        let edges = &self.expect(parent, |_| true)?.progress().dependents;
        // A job that never ends must not gather the edges of dependents that ended without it.
        // Pruning only at powers of two, and only by half or more, keeps the cost of an edge
        // constant on average.
        let pruned = (edges.len() >= 1024 && edges.len().is_power_of_two())
            .then(|| edges.iter().copied().filter(|&e| self.dependent(e).is_some()).collect())
            .filter(|live: &Vec<Edge>| live.len() <= edges.len() / 2);
        let child_seq = self.expect(child, |state| state == State::Waiting)?.seq;
        self.change(child, |job| {
            let unmet = &mut job.progress_mut().unmet_dependencies;
            *unmet = unmet.saturating_add(1);
        });
        self.change(parent, |job| {
            let edges = &mut job.progress_mut().dependents;
            if let Some(live) = pruned {
                *edges = live;
            }
            edges.push(Edge { child, child_seq, need });
        });
        Ok(())
    }

    fn signal_next(&mut self) -> Result<(), Corrupt> {
        let idle = || Corrupt("a dependent was told of an ending that never came".into());
        let signal = self.signals.front_mut().ok_or_else(idle)?;
        let (edge, outcome) = (signal.next_edge().ok_or_else(idle)?, signal.outcome);
        signal.told += 1;
        self.signals.pop_front_if(|signal| signal.next_edge().is_none());
        if edge.need.is_met_by(outcome) && self.dependent(edge).is_some() {
            self.change(edge.child, |job| job.progress_mut().unmet_dependencies -= 1);
        }
        Ok(())
    }
}

fn unknown(what: &str, name: &str) -> Corrupt {
    Corrupt(format!("an event names the unknown {what} {name:?}"))
}
