//! Watches, and the feed of state changes.

use headrace_wire::*;

use super::rig::*;
use crate::core::state::FEED_CAPACITY;

fn changes(filter: ChangeFilter, after: u64) -> ChangeQuery {
    ChangeQuery::default().filter(filter).after(after)
}

fn read(rig: &mut Rig, query: ChangeQuery) -> ChangeBatch {
    reply!(Changes, rig.call(Request::Changes(query)))
}

fn story(batch: &ChangeBatch) -> String {
    batch
        .changes
        .iter()
        .map(|change| format!("{} {}", change.id, change.state))
        .collect::<Vec<_>>()
        .join(", ")
}

#[test]
fn a_watch_follows_a_job_to_its_end() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    assert_eq!(reply!(Job, rig.call(Request::Watch("a".into()))).state, State::Pending);
    let watch = rig.last_request;
    let lease = rig.take("a");
    rig.call(Request::Renew(Renew::default().lease(lease.clone()).progress("half")));
    rig.complete(&lease);
    rig.call(Request::Rerun("a".into()));
    let updates = std::iter::from_fn(|| rig.reply_to(watch)).map(|reply| reply!(Job, reply));
    let seen: Vec<_> = updates.map(|job| (job.state, job.progress.len())).collect();
    assert_eq!(seen, [(State::Running, 0), (State::Running, 4), (State::Completed, 0)]);
}

#[test]
fn abandoned_jobs_are_retired_but_one_watcher_leaving_cancels_nothing() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(10_000).map(|job| job.unwatched_grace(ms(1000))));
    rig.call(Request::Watch("j5".into()));
    rig.connect(2, 2);
    rig.call(Request::Watch("j5".into()));
    let second = rig.last_request;
    rig.core.disconnect(crate::core::ConnId(1));
    rig.pass(HOUR_MS);
    assert_eq!(rig.counts(), [0, 1, 0, 0]);
    rig.call(Request::Withdraw(second));
    rig.pass(999);
    rig.restart_after(HOUR_MS);
    rig.pass(999);
    assert_eq!(rig.state("j5"), State::Pending);
    rig.pass(1);
    assert_eq!(rig.show("j5").reason, "abandoned: nobody watched it for 1s");
}

#[test]
fn a_cursor_resumes_across_restarts_under_each_filter() {
    let mut rig = Rig::new();
    rig.enqueue([job("a").set("s").lock("l"), job("b").queue("q").set("s").after(["a"])]);
    let lease = rig.take("a");
    rig.enqueue([job("c").lock("l")]);
    let first = read(&mut rig, changes(ChangeFilter::All, 0).max(3));
    assert_eq!(story(&first), "a pending, b waiting, a running");
    rig.restart();
    rig.complete(&lease);
    rig.cancel("b");
    rig.restart();
    let mut rest = |filter| read(&mut rig, changes(filter, first.cursor));
    assert_eq!(story(&rest(ChangeFilter::Job("c".into()))), "c waiting");
    assert_eq!(story(&rest(ChangeFilter::Queue("q".into()))), "b pending, b cancelled");
    let set = rest(ChangeFilter::Set("s".into()));
    assert_eq!(
        set.changes.iter().map(|change| change.set_resolved).collect::<Vec<_>>(),
        [false, false, true]
    );
    assert!(!set.gap);
}

#[test]
fn a_waiting_query_is_woken_by_its_own_changes_only() {
    let mut rig = Rig::new();
    let query = ChangeQuery::default().filter(ChangeFilter::Job("b".into())).wait(ms(1000));
    assert_eq!(rig.send(Request::Changes(query.clone())), None);
    let waiting = rig.last_request;
    rig.enqueue([job("a")]);
    assert_eq!(rig.reply_to(waiting), None);
    rig.enqueue([job("b"), job("c")]);
    let batch = reply!(Changes, rig.reply_to(waiting).unwrap());
    assert_eq!((story(&batch).as_str(), batch.cursor), ("b pending", 3));

    rig.send(Request::Changes(query));
    let waiting = rig.last_request;
    rig.enqueue([job("d")]);
    rig.pass(1000);
    assert_eq!(rig.reply_to(waiting), Some(Reply::Changes(ChangeBatch::default().cursor(4))));
}

#[test]
fn a_subscriber_that_falls_too_far_behind_is_told_of_the_gap() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(FEED_CAPACITY as usize + 2));
    let mut first = |after| {
        let batch = read(&mut rig, changes(ChangeFilter::All, after).max(1));
        (batch.gap, story(&batch))
    };
    assert_eq!([first(1), first(2)], [(true, "j2 pending".into()), (false, "j2 pending".into())]);
    assert_eq!(first(u64::MAX), (true, String::new()));
}
