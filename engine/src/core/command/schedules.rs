//! Periodic schedules. A tick's jobs and the record of the tick are logged as one unit, so each
//! tick fires exactly once across restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use headrace_wire::{
    JobSpec, MissedTicks, Refusal, RefusalKind, Schedule, ScheduleInfo, check_name,
};

use super::REPLY_BYTES;
use crate::calendar::Cron;
use crate::core::clock::timestamp;
use crate::core::collections::KeyedTimers;
use crate::core::db::{Event, schedule_bytes};
use crate::core::{Call, Core, full};

const MAX_SCHEDULES: usize = 10_000;
/// Jobs after which a turn fires no further tick.
const JOBS_PER_TURN: usize = 512;
/// How late a tick may be and not count as missed.
const ON_TIME_MS: u64 = 60_000;
/// The pause before a tick that found the engine full is tried again.
const FULL_RETRY_MS: u64 = 1000;

#[derive(Default)]
pub(crate) struct Schedules {
    /// By row of the database. An error if the pattern no longer parses, as when its time zone has
    /// gone from this host.
    crons: BTreeMap<u32, Result<Cron, String>>,
    /// On the wall clock.
    ticks: KeyedTimers<u32>,
}

impl Schedules {
    pub(crate) fn next_ms(&self) -> Option<u64> {
        self.ticks.next_ms()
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

impl Core {
    pub(in crate::core) fn put_schedule(
        &mut self,
        call: Call,
        mut schedule: Schedule,
    ) -> Result<ScheduleInfo, Refusal> {
        check_name("schedule name", &schedule.name)?;
        check_name("cron pattern", &schedule.cron)?;
        if !schedule.zone.is_empty() {
            check_name("time zone", &schedule.zone)?;
        }
        if schedule.jobs.0.is_empty() {
            return Err(Refusal::invalid("a schedule needs at least one job"));
        }
        self.impose_group(call, &mut schedule.jobs.0);
        let known = self.db.schedules.find(&schedule.name);
        if let Some(id) = known.filter(|&id| *self.db.schedules[id].schedule == schedule) {
            return Ok(self.schedule_info(id, true));
        }
        if known.is_none() && self.db.schedules.len() >= MAX_SCHEDULES {
            return Err(full(format!("the engine has its limit of {MAX_SCHEDULES} schedules")));
        }
        let cron = parse(&schedule).map_err(Refusal::invalid)?;
        // A trial of the first tick shows the author what would otherwise fail unattended.
        self.plan(jobs_at(&schedule, cron.next_after(self.clock.wall_ms).unwrap_or_default()))?;
        self.check_storage(schedule_bytes(&schedule))?;
        let schedule = Arc::new(schedule);
        self.commit(Event::SchedulePut(schedule.clone()));
        let id = self.db.schedules.find(&schedule.name).expect("the schedule was just put");
        self.schedules.crons.insert(id, Ok(cron));
        self.await_next_tick(id);
        Ok(self.schedule_info(id, true))
    }

    pub(in crate::core) fn delete_schedule(
        &mut self,
        call: Call,
        name: String,
    ) -> Result<(), Refusal> {
        check_name("schedule name", &name)?;
        match self.db.schedules.find(&name) {
            Some(id) => {
                self.schedules.crons.remove(&id);
                self.schedules.ticks.clear(id);
                self.commit(Event::ScheduleDeleted { name });
                Ok(())
            }
            None if call.resent_after.is_some() => Ok(()),
            None => {
                Err(Refusal::new(RefusalKind::NotFound, format!("there is no schedule {name:?}")))
            }
        }
    }

    pub(in crate::core) fn list_schedules(&self) -> Vec<ScheduleInfo> {
        self.db.schedules.iter().map(|(id, _)| self.schedule_info(id, false)).collect()
    }

    fn schedule_info(&self, id: u32, with_jobs: bool) -> ScheduleInfo {
        let (row, cron) = (&self.db.schedules[id], &self.schedules.crons[&id]);
        let stored = &*row.schedule;
        // A schedule that filled its request's frame would overfill that of the reply.
        let schedule = if with_jobs && schedule_bytes(stored) <= REPLY_BYTES {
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
            .next_tick_ms(self.next_tick_ms(id))
            .last_error(cron.as_ref().err().unwrap_or(&row.last_error))
    }

    pub(in crate::core) fn load_schedules(&mut self) {
        let crons = self.db.schedules.iter().map(|(id, row)| (id, parse(&row.schedule)));
        self.schedules.crons = crons.collect();
        for id in self.schedules.crons.keys().copied().collect::<Vec<_>>() {
            self.await_next_tick(id);
        }
    }

    fn next_tick_ms(&self, id: u32) -> Option<u64> {
        self.schedules.crons[&id].as_ref().ok()?.next_after(self.db.schedules[id].passed_ms)
    }

    fn await_next_tick(&mut self, id: u32) {
        match self.next_tick_ms(id) {
            Some(tick_ms) => self.schedules.ticks.set(id, tick_ms),
            None => self.schedules.ticks.clear(id),
        }
    }

    pub(in crate::core) fn fire_schedules(&mut self) {
        let mut jobs = 0;
        while jobs < JOBS_PER_TURN
            && let Some(id) = self.schedules.ticks.pop_due(self.clock.wall_ms)
        {
            jobs += self.db.schedules[id].schedule.jobs.0.len().max(1);
            self.fire(id);
        }
    }

    fn fire(&mut self, id: u32) {
        let (Some(due_ms), Ok(cron)) = (self.next_tick_ms(id), &self.schedules.crons[&id]) else {
            return;
        };
        let (schedule, now_ms) = (self.db.schedules[id].schedule.clone(), self.clock.wall_ms);
        let tick_ms = match schedule.missed {
            MissedTicks::All => due_ms,
            _ => cron.last_at_or_before(now_ms).unwrap_or(due_ms).max(due_ms),
        };
        let skipped =
            schedule.missed == MissedTicks::Skip && now_ms.saturating_sub(tick_ms) > ON_TIME_MS;
        let mut error = String::new();
        if !skipped {
            match self
                .plan(jobs_at(&schedule, tick_ms))
                .and_then(|plan| self.check_room(&plan.steps).map(|()| plan))
            {
                Ok(plan) => drop(self.carry_out(plan)),
                Err(refusal) if refusal.kind == RefusalKind::Full => {
                    return self.delay_tick(id, refusal.message);
                }
                Err(refusal) => error = refusal.message,
            }
        }
        let fired = !skipped && error.is_empty();
        self.commit(Event::Ticked { name: schedule.name.clone(), tick_ms, fired, error });
        self.await_next_tick(id);
    }

    /// Leaves the tick due, to be tried again when there may be room.
    fn delay_tick(&mut self, id: u32, error: String) {
        let row = &self.db.schedules[id];
        if row.last_error != error {
            let (name, tick_ms) = (row.schedule.name.clone(), row.passed_ms);
            self.commit(Event::Ticked { name, tick_ms, fired: false, error });
        }
        self.schedules.ticks.set(id, self.clock.wall_ms + FULL_RETRY_MS);
    }
}
