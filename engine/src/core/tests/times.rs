//! Delays, deadlines, windows and schedules.

use headrace_wire::frame::PUSH_ID;
use headrace_wire::*;
use serde_json::json;

use super::rig::*;

#[test]
fn a_delay_runs_across_a_restart_and_wakes_a_claim() {
    let mut rig = Rig::new();
    rig.enqueue([job("a").delay(ms(500))]);
    assert_eq!(rig.core.next_wake_ms(), 500);
    assert_eq!(rig.show("a").reason, "delayed until 2026-01-05T00:00:00.5Z");
    rig.restart_after(499);
    let waiting = rig.wait_as(&worker("w"));
    rig.pass(1);
    assert_eq!(ids(&rig.granted(waiting)), ["a"]);
}

#[test]
fn a_deadline_ends_a_job_in_any_unfinished_state() {
    let mut rig = Rig::new();
    let jobs = [
        job("running").lock("l"),
        job("locked").lock("l"),
        job("pending"),
        job("waiting").after(["pending"]),
    ];
    rig.enqueue(jobs.map(|job| job.deadline(ms(100))));
    rig.take("running");
    rig.restart_after(99);
    assert_eq!(rig.counts(), [2, 1, 1, 0]);
    rig.pass(1);
    assert_eq!(rig.stats()[0].expired, 4);
    assert!(matches!(rig.reply_to(PUSH_ID), Some(Reply::LeaseLost(..))));
    assert_eq!(rig.show("running").history[0].end, Some(AttemptEnd::Deadline));
}

#[test]
fn no_job_is_handed_out_past_its_deadline_while_expiry_lags() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(6000).map(|job| job.deadline(ms(10))).chain([job("live")]));
    rig.now.wall_ms += 10;
    rig.turn();
    let waiting = rig.send(Request::Claim(Claim::default().wait(ms(HOUR_MS)).into()));
    let request = rig.last_request;
    rig.pass(0);
    assert_eq!(ids(&reply!(Claimed, waiting.or_else(|| rig.reply_to(request)).unwrap())), ["live"]);
}

#[test]
fn windows_are_checked_at_hand_out_in_their_zone_and_force_passes_them() {
    let mut rig = Rig::new();
    // 09:00 to 10:59 in Tokyo is the first two hours of the day in UTC.
    let windows =
        Windows::default().run(["* 9-10 * * *"]).freeze(["0-29 10 * * *"]).zone("Asia/Tokyo");
    rig.enqueue(numbered(3).map(|job| job.windows(windows.clone())));
    assert_eq!(rig.counts(), [0, 3, 0, 0]);
    rig.pass(HOUR_MS);
    assert_eq!(rig.show("j0").reason, "waits for its window to open at 2026-01-05T01:30:00Z");
    rig.call(Request::Force("j2".into()));
    rig.restart();
    rig.run("j2", Outcome::Complete);
    let waiting = rig.wait_as(&worker("w"));
    rig.pass(30 * MINUTE_MS);
    let lease = rig.granted(waiting).remove(0).lease;
    rig.complete(&lease);
    rig.pass(30 * MINUTE_MS);
    assert_eq!((rig.claim_all().len(), rig.counts()), (0, [1, 0, 0, 2]));
}

fn hourly() -> Schedule {
    Schedule::default().name("s").cron("0 * * * *").jobs(vec![job("")])
}

fn put(schedule: Schedule) -> Request {
    Request::PutSchedule(Box::new(schedule))
}

fn job_ids(rig: &mut Rig) -> Vec<String> {
    rig.list(ListQuery::default()).into_iter().map(|job| job.spec.id).collect()
}

#[test]
fn each_tick_makes_one_job_however_often_the_engine_restarts() {
    let mut rig = Rig::with(json!({"engine": {"retention_jobs": 0}}));
    rig.call(put(hourly()));
    for _ in 0..12 {
        rig.pass(15 * MINUTE_MS);
        let running = rig.claim_all();
        rig.restart();
        running.iter().for_each(|job| rig.complete(&job.lease));
        rig.call(put(hourly()));
        rig.restart();
    }
    assert_eq!(rig.counts(), [0, 0, 0, 3]);
    rig.now.wall_ms -= 2 * HOUR_MS;
    rig.restart();
    assert_eq!(rig.counts(), [0, 0, 0, 3], "a clock set back repeats no tick");
    rig.call(Request::DeleteSchedule("s".into()));
    rig.pass(9 * HOUR_MS);
    assert_eq!(rig.counts(), [0, 0, 0, 3]);
}

#[test]
fn missed_ticks_follow_the_rule_of_their_schedule() {
    let at = |hour| format!("s@2026-01-05T0{hour}:00:00Z");
    for (missed, hours) in [
        (MissedTicks::Latest, &[3, 4][..]),
        (MissedTicks::All, &[1, 2, 3, 4]),
        (MissedTicks::Skip, &[4]),
    ] {
        let mut rig = Rig::new();
        rig.call(put(hourly().missed(missed)));
        rig.restart_after(3 * HOUR_MS + 30 * MINUTE_MS);
        rig.pass(30 * MINUTE_MS);
        assert_eq!(job_ids(&mut rig), hours.iter().map(at).collect::<Vec<_>>());
    }
}

#[test]
fn a_scheduled_graph_gets_ids_and_a_set_of_its_own() {
    let mut rig = Rig::new();
    assert!(
        rig.refusal(put(hourly().jobs(vec![job("b").after(["a"])])))
            .message
            .contains("unknown job")
    );
    assert_eq!(rig.refusal(put(hourly().cron("61 * * * *"))).kind, RefusalKind::Invalid);
    rig.call(put(hourly().jobs(vec![job("b").after(["a"]).set("x"), job("a").set("x")])));
    rig.pass(HOUR_MS);
    let run = "s@2026-01-05T01:00:00Z";
    rig.run(&format!("{run}/a"), Outcome::Complete);
    rig.take(&format!("{run}/b"));
    assert_eq!(reply!(Set, rig.call(Request::ShowSet(run.into()))).running, 1);
}

#[test]
fn a_tick_that_finds_the_engine_full_fires_when_there_is_room() {
    let mut rig = Rig::new();
    rig.call(put(hourly()));
    rig.core.set_disk_full(true);
    rig.pass(HOUR_MS);
    assert!(reply!(Schedules, rig.call(Request::Schedules))[0].last_error.contains("disk is full"));
    rig.core.set_disk_full(false);
    rig.pass(1000);
    assert_eq!(job_ids(&mut rig), ["s@2026-01-05T01:00:00Z"]);
}
