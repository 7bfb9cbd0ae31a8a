//! Queries, cron patterns and windows. The input's lines are a query, a pattern, a time zone, a
//! time in seconds, and run and freeze windows in turn.
#![no_main]

use headrace_engine::calendar::{Calendar, Cron};
use headrace_engine::policy::Policy;
use headrace_wire::{Properties, Windows};

libfuzzer_sys::fuzz_target!(|input: &str| {
    let mut lines = input.split('\n');
    let [query, pattern, zone, seconds] = std::array::from_fn(|_| lines.next().unwrap_or_default());
    // From 2000 to 2136.
    let ms = (946_684_800 + u64::from(seconds.parse::<u32>().unwrap_or(0))) * 1000;
    check_query(query);
    check_cron(pattern, zone, ms);
    let mut windows = Windows::default().zone(zone);
    for (index, line) in lines.take(4).enumerate() {
        if index % 2 == 0 { &mut windows.run } else { &mut windows.freeze }.push(line.into());
    }
    check_windows(&windows, ms);
});

fn check_query(text: &str) {
    let policy = Policy::default();
    match policy.selector(text) {
        Ok(query) => {
            assert_eq!(policy.selector(&query.to_string()).as_ref(), Ok(&query));
            let attrs: Properties =
                text.split(['&', '|']).filter_map(|it| it.split_once('=')).collect();
            query.matches(&attrs);
            policy.explain("", &attrs, &attrs);
        }
        Err(error) => assert!((1..=text.chars().count() + 1).contains(&error.column), "{error}"),
    }
}

fn check_cron(pattern: &str, zone: &str, ms: u64) {
    let Ok(cron) = Cron::parse(pattern, zone, "nightly") else { return };
    // A pattern whose only times fall where the clocks skip has no tick.
    let Some(next) = cron.next_after(ms) else { return };
    assert!(next > ms, "a tick goes backwards");
    assert_eq!(cron.last_at_or_before(next), Some(next), "a tick is found only forwards");
    assert!(cron.last_at_or_before(next - 1) <= Some(ms), "a tick was skipped");
}

fn check_windows(windows: &Windows, ms: u64) {
    let Ok(calendar) = Calendar::parse(windows) else { return };
    let (open, change) = (calendar.is_open(ms), calendar.next_change(ms));
    assert!(change > ms, "a change goes backwards");
    for part in 1..=8 {
        assert_eq!(
            calendar.is_open(ms + (change - 1 - ms) * part / 8),
            open,
            "a change was missed"
        );
    }
    assert!(calendar.is_open(change) != open || change - ms > 365 * 86_400_000, "nothing changed");
}
