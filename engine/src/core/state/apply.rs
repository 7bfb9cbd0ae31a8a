//! Turns each event into its change.

use headrace_wire::State as JobState;

use super::{Corrupt, Edge, Event, Need, ScheduleRow, Slot, State, ensure};
use crate::core::clock::MAX_WALL_MS;

impl State {
    /// Fails only on an event that could not have been decided from this state.
    #[inline(always)]
    pub(crate) fn apply(&mut self, event: Event<'_>) -> Result<(), Corrupt> {
        // Inlined, so that where the kind of event is known it is not moved about.
        match event {
            Event::Enqueued(new) => self.enqueue(&new),
            Event::Leased(grant) => self.lease(grant),
            Event::Finished(finish) => self.finish(finish),
            Event::Forgotten(slot) => self.forget(slot),
            event => self.apply_other(event),
        }
    }

    fn apply_other(&mut self, event: Event<'_>) -> Result<(), Corrupt> {
        match event {
            Event::Clock(wall_ms) => {
                ensure(wall_ms <= MAX_WALL_MS, "a time is out of range")?;
                if wall_ms < self.counters.clock_ms {
                    self.starts.move_back(self.counters.clock_ms - wall_ms);
                }
                self.counters.clock_ms = wall_ms;
            }
            Event::LevelRaised(level) => self.raise_level(level)?,
            Event::Enqueued(_) | Event::Leased(_) | Event::Finished(_) | Event::Forgotten(_) => {
                unreachable!("`apply` has these");
            }
            Event::Requeued { slot, ending, due_ms } => self.requeue(slot, ending, due_ms)?,
            Event::Renewed { slot, ttl_ms } => {
                let run = self.live_run_mut(slot)?;
                (run.ttl_ms, run.graced_ms) = (ttl_ms, None);
            }
            Event::Graced(slot) => {
                self.live_run_mut(slot)?.graced_ms = Some(self.counters.clock_ms)
            }
            Event::Readied(slot) => {
                self.expect(slot, |state| state == JobState::Waiting)?;
                self.change(slot, |job, _| job.state = JobState::Pending);
            }
            Event::Blocked => {
                if let Some(entry) = self.feed.newest_mut() {
                    entry.state = JobState::Waiting;
                }
            }
            Event::Linked { parent, child, need } => self.add_edge(parent, child, need)?,
            Event::Signalled => self.signal_next()?,
            Event::Rerun { slot, seq, waiting, deadline_ms } => {
                self.rerun(slot, seq, waiting, deadline_ms)?;
            }
            Event::Forced(slot) => {
                self.expect(slot, |state| !state.is_final())?;
                self.change(slot, |_, progress| {
                    (progress.forced, progress.due_ms, progress.unmet_dependencies) = (true, 0, 0);
                });
            }
            Event::Prioritized { slot, priority } => {
                self.expect(slot, |state| !state.is_final())?;
                self.change(slot, |job, progress| {
                    let old = std::mem::replace(&mut job.priority, priority);
                    progress.first_priority.get_or_insert(old);
                });
            }
            Event::Moved { slot, queue } => {
                self.expect(slot, |state| matches!(state, JobState::Waiting | JobState::Pending))?;
                self.move_job(slot, &queue);
            }
            Event::UnitStarted(slot) => {
                self.expect(slot, |state| !state.is_final())?;
                self.change(slot, |_, progress| progress.started = true);
            }
            Event::Overtaken(slot) => {
                self.expect(slot, |state| !state.is_final())?;
                self.change(slot, |_, progress| progress.overtaken = true);
            }
            Event::Aliased { slot, alias } => {
                self.expect(slot, |_| true)?;
                self.change(slot, |_, progress| progress.aliases.push(alias));
            }
            Event::Paused { queue, paused } => {
                let id = self.queues.intern(&queue);
                let was_paused = std::mem::replace(&mut self.queues[id].paused, paused);
                self.paused_queues = self.paused_queues + u64::from(paused) - u64::from(was_paused);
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
                let (id, keeps_unfired) = (self.schedules.intern(&schedule.name), self.level() > 1);
                let row = &mut self.schedules[id];
                self.schedule_bytes += ScheduleRow::size_bytes(&schedule);
                self.schedule_bytes -= ScheduleRow::size_bytes(&row.schedule);
                match keeps_unfired {
                    true => row.skip_until(self.counters.clock_ms),
                    false => row.passed_ms = self.counters.clock_ms,
                }
                (row.schedule, row.last_error) = (schedule, String::new());
            }
            Event::ScheduleDeleted { name } => {
                let id = self.schedule_named(&name)?;
                self.schedule_bytes -= ScheduleRow::size_bytes(&self.schedules[id].schedule);
                self.schedules.remove(id);
            }
            Event::Ticked { name, tick_ms, fired, error } => {
                let id = self.schedule_named(&name)?;
                let row = &mut self.schedules[id];
                (row.passed_ms, row.last_error) = (row.passed_ms.max(tick_ms), error);
                if fired {
                    row.note_fired(tick_ms);
                }
            }
            Event::TicksSkipped { name, until_ms } => {
                let id = self.schedule_named(&name)?;
                self.schedules[id].skip_until(until_ms);
            }
            Event::Decided { session, first, last } => {
                ensure(first <= last, "a span of requests is empty")?;
                self.marks.decide(session, first..=last, self.counters);
            }
            Event::Replied { session, request, reply } => {
                self.marks.keep_reply(session, request, reply, self.counters);
            }
            Event::MarkTrimmed { session, up_to } => {
                self.marks.trim(session, up_to, &mut self.counters);
            }
            Event::QueueForgotten { queue } => {
                let id = self.queues.find(&queue).ok_or_else(|| unknown("queue", &queue))?;
                ensure(self.is_unused(id), "a queue that is in use is forgotten")?;
                self.queues.remove(id);
            }
            Event::StartsForgotten { key } => {
                self.starts.forget(&key).ok_or_else(|| unknown("rate", &key))?;
            }
            Event::SizeLearned { key, size } => self.sizes.put(&key, size),
            Event::AffinityLearned { key, worker } if worker.is_empty() => {
                self.affinities.remove(&key);
            }
            Event::AffinityLearned { key, worker } => self.affinities.put(&key, worker),
        }
        Ok(())
    }

    fn schedule_named(&self, name: &str) -> Result<u32, Corrupt> {
        self.schedules.find(name).ok_or_else(|| unknown("schedule", name))
    }

    fn add_edge(&mut self, parent: Slot, child: Slot, need: Need) -> Result<(), Corrupt> {
        let edges = &self.expect(parent, |_| true)?.progress().dependents;
        // A job that never ends must not gather the edges of dependents that ended without it.
        // Pruning only at powers of two, and only by half or more, keeps the cost of an edge
        // constant on average.
        let pruned = (edges.len() >= 1024 && edges.len().is_power_of_two())
            .then(|| edges.iter().copied().filter(|&e| self.dependent(e).is_some()).collect())
            .filter(|live: &Vec<Edge>| live.len() <= edges.len() / 2);
        let child_seq = self.expect(child, |state| state == JobState::Waiting)?.seq;
        self.change(child, |_, progress| {
            let unmet = &mut progress.unmet_dependencies;
            *unmet = unmet.saturating_add(1);
        });
        self.change(parent, |_, progress| {
            let edges = &mut progress.dependents;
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
            self.change(edge.child, |_, progress| progress.unmet_dependencies -= 1);
        }
        Ok(())
    }
}

fn unknown(what: &str, name: &str) -> Corrupt {
    Corrupt(format!("an event names the unknown {what} {name:?}"))
}
