//! The engine follows the system's wall clock, whichever way that has jumped.

use std::collections::BTreeSet;
use std::time::Duration;

use headrace_wire::{Reply, Request, Schedule};

use super::caller::{Caller, claim, complete, job};
use super::{Probe, View};
use crate::sim::model::Moment;

/// The engine follows a larger jump at once when that has lasted 5 s, and a smaller one slowly.
const SMALL_JUMP_MS: u64 = 5000;
const SETTLED_MS: u64 = 7000;
const TICK_MS: u64 = 60_000;

fn disturbances(now: Moment) -> u64 {
    now.clock_jumps + now.stalls + now.crashes
}

/// Waits until the engine has run for a while with no jump, and gives the view from then.
async fn settled(probe: &Probe) -> View {
    let mut since = probe.now();
    probe
        .until(|view| {
            if disturbances(view.now) != disturbances(since) || view.is_stalled {
                since = view.now;
            }
            view.now.ms >= since.ms + SETTLED_MS
        })
        .await;
    probe.view()
}

pub(super) async fn follows_the_system(mut probe: Probe) {
    let (mut caller, mut checked_jumps) = (Caller::new(&mut probe), 0);
    for round in 0.. {
        probe.until(|view| view.now.clock_jumps > checked_jumps || view.is_ending).await;
        if probe.now().clock_jumps == checked_jumps {
            return;
        }
        let (before, id) = (settled(&probe).await, format!("timed-{round}"));
        let made = caller.enqueue(vec![job("timed", &id)]).await;
        let (job, after) = (caller.show(&id).await.filter(|_| made.is_some()), probe.view());
        checked_jumps = before.now.clock_jumps;
        if let Some(job) = job.filter(|_| after.now.clock_jumps == checked_jumps) {
            let times =
                before.wall_ms.0 - SMALL_JUMP_MS..=after.wall_ms.1.saturating_add(SMALL_JUMP_MS);
            let engine_ms = job.created_ms;
            assert!(times.contains(&engine_ms), "the engine's clock is off: {engine_ms} {times:?}");
            probe.count("clocks checked after a jump", true);
        }
    }
}

/// Each tick's job has an id of its own. It is completed at once, so that retention may free the id.
pub(super) async fn no_tick_fires_twice(mut probe: Probe) {
    let (mut caller, mut completed) = (Caller::new(&mut probe), BTreeSet::new());
    let schedule = Schedule::default().name("minute").cron("* * * * *").jobs(vec![job("tick", "")]);
    // At level 1 a schedule cannot note which ticks it has left out.
    let can_go_back = probe.now().has_level_2;
    let put = caller.call(Request::PutSchedule(schedule.into())).await;
    while !probe.view().is_ending {
        probe.sleep(500).await;
        if let Some(lease) = caller.claim(claim("tick", Duration::from_secs(5))).await {
            let id = lease.id.clone();
            assert!(!completed.contains(&id), "a tick fired twice: {id}");
            if let Reply::Status(_) = caller.call(complete(lease)).await {
                completed.insert(id);
                probe.count("ticks", true);
            }
        }
    }
    if !can_go_back || matches!(put, Reply::Refused(_)) || probe.now().clock_jumps == 0 {
        return;
    }
    let jumps = settled(&probe).await.now.clock_jumps;
    let Reply::Schedules(all) = caller.call(Request::Schedules).await else { panic!() };
    // It may leave out the ticks that it fired while the clock was wrong.
    let latest_ms = probe.view().wall_ms.1.saturating_add((completed.len() as u64 + 3) * TICK_MS);
    let next_ms = all[0].next_tick_ms.expect("the pattern has no end");
    let is_excused = probe.now().clock_jumps > jumps;
    assert!(is_excused || next_ms <= latest_ms, "a schedule waits for the wrong clock: {next_ms}");
}
