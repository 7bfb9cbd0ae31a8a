//! A wall clock that jumps, and an engine that stalls.

use headrace_wire::*;

use super::rig::*;

const DAY_MS: u64 = 24 * HOUR_MS;

/// Sets the system's clock, and lets `seconds` go by.
fn jump(rig: &mut Rig, by_ms: i64, seconds: u64) {
    rig.now.wall_ms = rig.now.wall_ms.strict_add_signed(by_ms);
    rig.pass(0);
    (0..seconds).for_each(|_| _ = rig.pass(1000));
}

fn frozen_today() -> JobSpec {
    job("frozen").windows(Windows::default().freeze(["* * * * MON"]))
}

fn put_hourly(rig: &mut Rig, missed: MissedTicks) {
    let schedule =
        Schedule::default().name("s").cron("0 * * * *").missed(missed).jobs(vec![job("")]);
    reply!(Schedules, rig.call(Request::PutSchedule(schedule.into())));
}

/// Runs the jobs that ticks have made, and gives their hours since the start.
fn ticks(rig: &mut Rig) -> Vec<u64> {
    let jobs = rig.claim_all();
    let hour = |job: &Claimed| {
        rig.complete(&job.lease);
        let time: jiff::Timestamp = job.lease.id["s@".len()..].parse().unwrap();
        (time.as_millisecond() as u64 - START_MS) / HOUR_MS
    };
    jobs.iter().map(hour).collect()
}

#[test]
fn a_jump_that_is_soon_taken_back_changes_nothing() {
    let mut rig = Rig::new();
    put_hourly(&mut rig, MissedTicks::All);
    rig.enqueue([frozen_today(), job("later").delay(ms(HOUR_MS)).deadline(ms(2 * HOUR_MS))]);
    jump(&mut rig, DAY_MS as i64, 2);
    assert_eq!(rig.counts(), [2, 0, 0, 0]);
    jump(&mut rig, -(DAY_MS as i64), 10);
    rig.restart();
    rig.enqueue([job("now")]);
    assert_eq!((rig.show("now").created_ms, rig.counts()), (START_MS + 12_000, [2, 1, 0, 0]));
}

#[test]
fn windows_and_timers_follow_a_clock_that_is_put_back() {
    for restarts in [false, true] {
        let mut rig = Rig::new();
        rig.enqueue([frozen_today(), job("early").delay(ms(2 * DAY_MS))]);
        jump(&mut rig, DAY_MS as i64, 6);
        assert_eq!(rig.state("frozen"), State::Pending);
        rig.enqueue([
            job("delayed").delay(ms(MINUTE_MS)),
            job("urgent").deadline(ms(MINUTE_MS)).kind("none"),
        ]);
        jump(&mut rig, -(DAY_MS as i64), if restarts { 0 } else { 6 });
        if restarts {
            rig.restart();
        }
        let states =
            |rig: &mut Rig| ["frozen", "early", "delayed", "urgent"].map(|id| rig.state(id));
        rig.pass(50_000);
        assert_eq!(
            states(&mut rig),
            [State::Waiting, State::Waiting, State::Waiting, State::Pending]
        );
        rig.pass(10_000);
        assert_eq!(
            states(&mut rig),
            [State::Waiting, State::Waiting, State::Pending, State::Expired]
        );
    }
}

#[test]
fn each_tick_fires_once_though_the_clock_passes_it_twice() {
    let rules = [
        (MissedTicks::default(), vec![24]),
        (MissedTicks::Skip, vec![]),
        (MissedTicks::All, (1..=24).collect()),
    ];
    for (missed, while_ahead) in rules {
        let mut rig = Rig::with(serde_json::json!({"engine": {"retention_jobs": 0}}));
        put_hourly(&mut rig, missed);
        let ahead_ms = (DAY_MS + 10 * MINUTE_MS) as i64;
        jump(&mut rig, ahead_ms, 6);
        assert_eq!(ticks(&mut rig), while_ahead);
        jump(&mut rig, -ahead_ms, 6);
        for hour in 1..=26 {
            rig.pass(HOUR_MS);
            let expected = Vec::from_iter(Some(hour).filter(|hour| !while_ahead.contains(hour)));
            assert_eq!(ticks(&mut rig), expected, "{missed:?}");
            if hour % 5 == 0 {
                rig.restart();
            }
        }
    }
}

#[test]
fn a_schedule_follows_a_clock_that_is_put_back_in_two_steps() {
    let mut rig = Rig::with(serde_json::json!({"engine": {"retention_jobs": 0}}));
    put_hourly(&mut rig, MissedTicks::default());
    jump(&mut rig, 3 * DAY_MS as i64, 6);
    jump(&mut rig, -2 * DAY_MS as i64, 6);
    assert_eq!(ticks(&mut rig), [72]);
    for hour in 25..=48 {
        rig.pass(HOUR_MS);
        assert_eq!(ticks(&mut rig), [hour]);
    }
    jump(&mut rig, -2 * DAY_MS as i64, 6);
    for hour in 1..=50 {
        rig.pass(HOUR_MS);
        assert_eq!(
            ticks(&mut rig),
            Vec::from_iter(Some(hour).filter(|it| !(25..=48).contains(it)))
        );
    }
}

#[test]
fn a_stall_counts_against_no_lease_worker_or_grace() {
    let mut rig = Rig::new();
    rig.enqueue([job("a"), job("unwatched").kind("none").unwatched_grace(ms(20_000))]);
    rig.take("a");
    rig.stall(HOUR_MS);
    rig.pass(19_000);
    assert_eq!((rig.state("a"), rig.state("unwatched")), (State::Running, State::Pending));
    assert_eq!(reply!(Workers, rig.call(Request::Workers)).len(), 1);
    rig.pass(11_000);
    assert_eq!((rig.state("a"), rig.state("unwatched")), (State::Pending, State::Cancelled));
}

#[test]
fn a_renewal_that_arrived_before_the_expiry_is_read_before_it() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    let lease = rig.take("a");
    (rig.now.wall_ms, rig.now.mono_ms) = (START_MS + 30_100, 30_100);
    rig.turn();
    reply!(Status, rig.call(renew(&lease)));
    rig.pass(1000);
    assert_eq!(rig.state("a"), State::Running);
}

#[test]
fn a_rerun_waits_for_a_dependency_that_was_made_while_the_clock_was_ahead() {
    let mut rig = Rig::new();
    jump(&mut rig, HOUR_MS as i64, 6);
    rig.enqueue([job("parent")]);
    jump(&mut rig, -(HOUR_MS as i64), 6);
    rig.enqueue([job("child").after(["parent"])]);
    rig.cancel("child");
    assert_eq!(reply!(Status, rig.call(Request::Rerun("child".into()))).state, State::Waiting);
}
