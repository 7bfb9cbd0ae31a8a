use std::collections::BTreeSet;

use headrace_wire::Windows;

use super::{Calendar, Cron};

const MINUTE_MS: u64 = 60_000;

fn ms(time: &str) -> u64 {
    time.parse::<jiff::Timestamp>().unwrap().as_millisecond() as u64
}

#[test]
fn ticks_follow_the_pattern_and_the_daylight_saving_rules() {
    let new_york = "America/New_York";
    for (pattern, zone, from, ticks) in [
        ("*/20 * * * *", "", "2026-01-01T00:39:59.9Z", ["2026-01-01T00:40Z", "2026-01-01T01:00Z"]),
        ("0 0 29 2 *", "", "2024-02-29T00:00Z", ["2028-02-29T00:00Z", "2032-02-29T00:00Z"]),
        ("0 9 1 * THU", "", "2026-01-28T00:00Z", ["2026-01-29T09:00Z", "2026-02-01T09:00Z"]),
        ("@daily", "Asia/Tokyo", "2026-01-01T00:00Z", ["2026-01-01T15:00Z", "2026-01-02T15:00Z"]),
        // 02:30 does not exist on 8 March, and 01:30 comes twice on 1 November.
        ("30 2 * * *", new_york, "2026-03-08T00:00Z", ["2026-03-08T07:00Z", "2026-03-09T06:30Z"]),
        ("30 1 * * *", new_york, "2026-11-01T00:00Z", ["2026-11-01T05:30Z", "2026-11-02T06:30Z"]),
        ("30 * * * *", new_york, "2026-11-01T05:00Z", ["2026-11-01T05:30Z", "2026-11-01T06:30Z"]),
    ] {
        let cron = Cron::parse(pattern, zone, "name").unwrap();
        let [first, second] = ticks.map(ms);
        assert_eq!(cron.next_after(ms(from)), Some(first), "{pattern}");
        assert_eq!(cron.next_after(first), Some(second), "{pattern}");
        assert_eq!(cron.last_at_or_before(second), Some(second), "{pattern}");
        for between in [first, first + 1, (first + 60 * MINUTE_MS).min(second - 1), second - 1] {
            assert_eq!(cron.last_at_or_before(between), Some(first), "{pattern} at {between}");
            assert_eq!(cron.next_after(between), Some(second), "{pattern} at {between}");
        }
    }
}

#[test]
fn h_spreads_names_over_its_range_and_keeps_its_step() {
    let start = ms("2026-01-01T00:00Z");
    let minutes = |pattern| -> BTreeSet<u64> {
        let first =
            |name: u32| Cron::parse(pattern, "", &name.to_string()).unwrap().next_after(start - 1);
        (0..600).map(|name| (first(name).unwrap() - start) / MINUTE_MS).collect()
    };
    assert_eq!(minutes("H * * * *"), (0..60).collect());
    assert_eq!(minutes("H(10-14) * * * *"), (10..15).collect());
    assert_eq!(minutes("H/15 * * * *"), (0..15).collect());

    let cron = Cron::parse("H/15 * * * *", "", "nightly").unwrap();
    let ticks: Vec<_> =
        std::iter::successors(cron.next_after(start), |&t| cron.next_after(t)).take(9).collect();
    assert!(ticks.windows(2).all(|pair| pair[1] - pair[0] == 15 * MINUTE_MS));
}

#[test]
fn h_is_stable_across_versions() {
    let cron = Cron::parse("H H * * *", "", "nightly").unwrap();
    assert_eq!(cron.next_after(ms("2026-01-01T00:00Z")), Some(ms("2026-01-01T13:14Z")));
}

#[test]
fn bad_patterns_are_refused_with_their_cause() {
    for (pattern, zone, cause) in [
        ("1 2 3 4", "", "needs 5 fields"),
        ("1 2 3 4 5 6", "", "needs 5 fields"),
        ("* 24 * * *", "", "bad hour \"24\""),
        ("*/0 * * * *", "", "bad minute"),
        ("* H(99-100) * * *", "", "bad hour"),
        ("H(5-1) * * * *", "", "bad minute"),
        ("H/0 * * * *", "", "bad minute"),
        ("0 0 30 2 *", "", "never fires"),
        ("* * * * *", "Mars/Olympus", "unknown time zone"),
    ] {
        let error = Cron::parse(pattern, zone, "name").unwrap_err().to_string();
        assert!(error.contains(cause), "{pattern}: {error}");
    }
}

#[test]
fn no_pattern_or_time_panics() {
    let items = [
        "*", "?", "H", "0", "7", "31", "65535", "99999", "L", "W", "#", "-", "/", ",", "(", ")",
        "+", "é", "MON", "@",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..4000 {
        let mut fields = ["0", "0", "*", "*", "*"].map(String::from);
        fields[random.usize(..5)] =
            (0..random.u8(1..5)).map(|_| random.choice(items).unwrap()).collect();
        if let Ok(cron) = Cron::parse(&fields.join(" "), "", "name") {
            let now = ms("2026-01-01T00:00Z");
            assert!(cron.next_after(now).unwrap() > now, "{fields:?}");
            assert_eq!(cron.next_after(u64::MAX), None);
            accepted += 1;
        }
    }
    assert!(accepted > 100);
}

#[test]
fn a_freeze_wins_over_a_run_window() {
    let windows = Windows::default().run(["* 9-16 ? * MON-FRI"]).freeze(["* * 25 12 ?"]);
    let calendar = Calendar::parse(&windows.zone("Europe/Paris")).unwrap();
    assert!(calendar.is_open(ms("2026-12-24T15:59:59Z")));
    assert_eq!(calendar.next_change(ms("2026-12-24T08:00:01Z")), ms("2026-12-24T16:00Z"));
    assert_eq!(calendar.next_change(ms("2026-12-24T16:00Z")), ms("2026-12-28T08:00Z"));
    assert_eq!(calendar.next_change(u64::MAX), u64::MAX);
}

#[test]
fn windows_that_never_open_are_refused() {
    for windows in [
        Windows::default().freeze(["* 0-11 * * ?", "* 12-23 * * ?"]),
        Windows::default().run(["* * 31 4 ?"]),
        Windows::default().run(["* * ? * 1"]).freeze(["* * ? * 1-5"]),
    ] {
        assert!(Calendar::parse(&windows).unwrap_err().to_string().contains("no minute"));
    }
    assert!(Calendar::parse(&Windows::default().run(["H * * * *"])).is_err());
}

#[test]
fn next_change_agrees_with_a_scan_across_clock_changes() {
    let mut random = fastrand::Rng::with_seed(2);
    for (zone, day) in [
        ("America/New_York", "2026-03-07T12:00Z"),
        ("America/New_York", "2026-10-31T12:00Z"),
        ("Australia/Lord_Howe", "2026-04-04T00:00Z"),
        ("America/Santiago", "2026-09-05T12:00Z"),
    ] {
        for _ in 0..40 {
            let (minute, hour) = (random.u8(..60), random.u8(..4));
            let window = format!("{minute}-59 {hour}-{} * * *", random.u8(hour..4));
            let calendar = Calendar::parse(&Windows::default().freeze([&*window]).zone(zone));
            let calendar = calendar.unwrap();
            let from = ms(day) + random.u64(..24 * 60 * MINUTE_MS);
            let mut minutes = (from / MINUTE_MS + 1..).map(|minute| minute * MINUTE_MS);
            let scanned = minutes.find(|&at| calendar.is_open(at) != calendar.is_open(from));
            assert_eq!(Some(calendar.next_change(from)), scanned, "{window} in {zone} at {from}");
        }
    }
}
