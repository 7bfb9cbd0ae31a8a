//! Periodic schedules. A tick's jobs and the record of the tick are logged as one unit, so each
//! tick fires exactly once across restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use headrace_wire::{
    JobSpec, MissedTicks, Refusal, RefusalKind, Schedule, ScheduleInfo, check_name,
};

use super::enqueue::{encode_jobs, impose_group};
use super::plan::BatchPlan;
use super::{Call, REPLY_BYTES};
use crate::calendar::Cron;
use crate::core::clock::timestamp;
use crate::core::collections::KeyedTimers;
use crate::core::state::{Event, ScheduleRow};
use crate::core::{Txn, View, full};

const MAX_SCHEDULES: usize = 10_000;
/// Jobs after which a turn fires no further tick.
const JOBS_PER_TURN: usize = 512;
/// How late a tick may be and not count as missed.
const ON_TIME_MS: u64 = 60_000;
/// The pause before a tick that found the engine full is tried again.
const FULL_RETRY_MS: u64 = 1000;

#[derive(Default)]
pub(crate) struct Schedules {
    /// By row of the state. An error if the pattern no longer parses, as when its time zone has
    /// gone from this host.
    crons: BTreeMap<u32, Result<Cron, String>>,
    next_ticks: BTreeMap<u32, u64>,
    /// On the wall clock. A timer is later than its tick if that found the engine full.
    timers: KeyedTimers<u32>,
}

impl Schedules {
    pub(crate) fn next_ms(&self) -> Option<u64> {
        self.timers.next_ms()
    }

    fn set_next(&mut self, id: u32, tick_ms: Option<u64>) {
        match tick_ms {
            Some(tick_ms) => {
                self.next_ticks.insert(id, tick_ms);
                self.timers.set(id, tick_ms);
            }
            None => {
                self.next_ticks.remove(&id);
                self.timers.clear(id);
            }
        }
    }
}

fn parse(schedule: &Schedule) -> Result<Cron, String> {
    Cron::parse(&schedule.cron, &schedule.zone, &schedule.name).map_err(|error| error.to_string())
}

/// The jobs of one tick, under ids of their own.
fn jobs_at(schedule: &Schedule, tick_ms: u64) -> Vec<JobSpec> {
    let run = format!("{}@{}", schedule.name, timestamp(tick_ms));
    let templates = &schedule.jobs.0;
    let own_ids: BTreeSet<_> = templates.iter().map(|job| &job.id).collect();
    let instantiate = |(index, template): (usize, &JobSpec)| {
        let mut job = template.clone();
        job.id = match &template.id {
            id if !id.is_empty() => format!("{run}/{id}"),
            _ if templates.len() == 1 => run.clone(),
            _ => format!("{run}/{}", index + 1),
        };
        for id in
            job.after.iter_mut().chain(&mut job.after_resolved).filter(|id| own_ids.contains(&**id))
        {
            *id = format!("{run}/{id}");
        }
        if !job.set.is_empty() {
            job.set.clone_from(&run);
        }
        job
    };
    templates.iter().enumerate().map(instantiate).collect()
}

impl View<'_> {
    pub(in crate::core) fn list_schedules(self) -> Vec<ScheduleInfo> {
        self.state
            .schedules
            .ids_by_name()
            .into_iter()
            .map(|id| self.schedule_info(id, false))
            .collect()
    }

    fn schedule_info(self, id: u32, with_jobs: bool) -> ScheduleInfo {
        let (row, cron) =
            (&self.state.schedules[id], &self.scheduler.deadlines.schedules.crons[&id]);
        let stored = &*row.schedule;
        // A schedule that filled its request's frame would overfill that of the reply.
        let schedule = if with_jobs && ScheduleRow::size_bytes(stored) <= REPLY_BYTES {
            stored.clone()
        } else {
            Schedule::default()
                .name(&stored.name)
                .cron(&stored.cron)
                .zone(&stored.zone)
                .missed(stored.missed)
        };
        ScheduleInfo::default()
            .schedule(schedule)
            .job_count(stored.jobs.0.len() as u64)
            .last_tick_ms(row.last_tick_ms)
            .next_tick_ms(self.scheduler.deadlines.schedules.next_ticks.get(&id).copied())
            .last_error(cron.as_ref().err().unwrap_or(&row.last_error))
    }
}

impl Txn<'_> {
    pub(in crate::core) fn put_schedule(
        &mut self,
        call: Call<'_>,
        mut schedule: Schedule,
    ) -> Result<ScheduleInfo, Refusal> {
        check_name("schedule name", &schedule.name)?;
        check_name("cron pattern", &schedule.cron)?;
        // The log holds only patterns that every release can parse.
        (schedule.cron, schedule.zone) =
            Cron::normalize(&schedule.cron, &schedule.zone, &schedule.name)
                .map_err(|error| Refusal::invalid(error.to_string()))?;
        check_name("cron pattern", &schedule.cron)?;
        if !schedule.zone.is_empty() {
            check_name("time zone", &schedule.zone)?;
        }
        if schedule.jobs.0.is_empty() {
            return Err(Refusal::invalid("a schedule needs at least one job"));
        }
        impose_group(call.group, &mut schedule.jobs.0);
        let known = self.state().schedules.find(&schedule.name);
        if let Some(id) = known.filter(|&id| *self.state().schedules[id].schedule == schedule) {
            return Ok(self.view().schedule_info(id, true));
        }
        if known.is_none() && self.state().schedules.len() >= MAX_SCHEDULES {
            return Err(full(format!("the engine has its limit of {MAX_SCHEDULES} schedules")));
        }
        let cron = parse(&schedule).map_err(Refusal::invalid)?;
        // A trial of the first tick shows the author what would otherwise fail unattended.
        self.make_jobs(
            &schedule,
            cron.next_after(self.env.clock.wall_ms).unwrap_or_default(),
            true,
        )?;
        self.view().check_storage(ScheduleRow::size_bytes(&schedule))?;
        if let Some(warning) = Cron::warning(&schedule.cron) {
            tracing::warn!(schedule = ?schedule.name, "{warning}");
        }
        let schedule = Arc::new(schedule);
        self.commit(Event::SchedulePut(schedule.clone()));
        let id = self.state().schedules.find(&schedule.name).expect("the schedule was just put");
        self.scheduler.deadlines.schedules.crons.insert(id, Ok(cron));
        self.await_next_tick(id);
        Ok(self.view().schedule_info(id, true))
    }

    pub(in crate::core) fn delete_schedule(
        &mut self,
        call: Call<'_>,
        name: String,
    ) -> Result<(), Refusal> {
        check_name("schedule name", &name)?;
        match self.state().schedules.find(&name) {
            Some(id) => {
                self.scheduler.deadlines.schedules.crons.remove(&id);
                self.scheduler.deadlines.schedules.set_next(id, None);
                self.commit(Event::ScheduleDeleted { name });
                Ok(())
            }
            None if call.resent_after.is_some() => Ok(()),
            None => {
                Err(Refusal::new(RefusalKind::NotFound, format!("there is no schedule {name:?}")))
            }
        }
    }

    pub(in crate::core) fn load_schedules(&mut self) {
        let (state, scheduler, _) = self.split();
        let crons = state.schedules.iter().map(|(id, row)| (id, parse(&row.schedule)));
        scheduler.deadlines.schedules.crons = crons.collect();
        self.await_all_ticks();
    }

    pub(in crate::core) fn await_all_ticks(&mut self) {
        self.state().schedules.table().ids().into_iter().for_each(|id| self.await_next_tick(id));
    }

    /// The next tick is the first after those that are dealt with. If the clock has been put back,
    /// it may instead be one that was left out on the way forward.
    fn await_next_tick(&mut self, id: u32) {
        let (state, scheduler, env) = self.split();
        let (row, schedules) = (&state.schedules[id], &mut scheduler.deadlines.schedules);
        let tick_ms = schedules.crons[&id].as_ref().ok().and_then(|cron| {
            let mut ahead = row.unfired.iter().filter(|&&(_, end_ms)| end_ms > env.clock.wall_ms);
            let left_out = ahead.find_map(|&(after_ms, end_ms)| {
                cron.next_after(after_ms.max(env.clock.wall_ms))
                    .filter(|&tick_ms| tick_ms <= end_ms)
            });
            left_out.or_else(|| cron.next_after(row.passed_ms))
        });
        schedules.set_next(id, tick_ms);
    }

    pub(in crate::core) fn fire_schedules(&mut self) {
        let mut jobs = 0;
        while jobs < JOBS_PER_TURN
            && let Some(id) =
                self.scheduler.deadlines.schedules.timers.pop_due(self.env.clock.wall_ms)
        {
            jobs += self.state().schedules[id].schedule.jobs.0.len().max(1);
            self.fire(id);
        }
    }

    fn fire(&mut self, id: u32) {
        let (schedules, row) = (&self.scheduler.deadlines.schedules, &self.state().schedules[id]);
        let (Some(&due_ms), Ok(cron)) = (schedules.next_ticks.get(&id), &schedules.crons[&id])
        else {
            return;
        };
        let (schedule, now_ms) = (row.schedule.clone(), self.env.clock.wall_ms);
        let was_left_out = due_ms <= row.passed_ms;
        let tick_ms = match schedule.missed {
            _ if was_left_out => due_ms,
            MissedTicks::All => due_ms,
            _ => cron.last_at_or_before(now_ms).unwrap_or(due_ms).max(due_ms),
        };
        let is_late = now_ms.saturating_sub(tick_ms) > ON_TIME_MS;
        let skipped = is_late && (schedule.missed == MissedTicks::Skip || was_left_out);
        let error = match if skipped { Ok(()) } else { self.make_jobs(&schedule, tick_ms, false) } {
            Err(refusal) if refusal.kind == RefusalKind::Full => {
                return self.delay_tick(id, refusal.message);
            }
            made => made.err().map(|refusal| refusal.message).unwrap_or_default(),
        };
        let name = schedule.name.clone();
        if self.env.level > 1 && (skipped || tick_ms > due_ms) {
            let until_ms = tick_ms - u64::from(!skipped);
            self.commit(Event::TicksSkipped { name: name.clone(), until_ms });
        }
        self.commit(Event::Ticked { name, tick_ms, fired: !skipped && error.is_empty(), error });
        self.await_next_tick(id);
    }

    /// Makes the jobs of a tick, or as a trial only checks their definitions.
    fn make_jobs(
        &mut self,
        schedule: &Schedule,
        tick_ms: u64,
        is_trial: bool,
    ) -> Result<(), Refusal> {
        let (mut buffer, call) = (Vec::new(), Call::default());
        let jobs = encode_jobs(&jobs_at(schedule, tick_ms), &mut buffer)?;
        let mut plan = BatchPlan::default();
        self.view().plan(&self.env.policy, None, &jobs, &mut plan)?;
        if !is_trial {
            self.view().check_room(call.owner, &plan.steps)?;
            self.carry_out(call, &mut plan);
        }
        Ok(())
    }

    /// Leaves the tick due, to be tried again when there may be room.
    fn delay_tick(&mut self, id: u32, error: String) {
        let row = &self.state().schedules[id];
        if row.last_error != error {
            let (name, tick_ms) = (row.schedule.name.clone(), row.passed_ms);
            self.commit(Event::Ticked { name, tick_ms, fired: false, error });
        }
        self.scheduler.deadlines.schedules.timers.set(id, self.env.clock.wall_ms + FULL_RETRY_MS);
    }
}
