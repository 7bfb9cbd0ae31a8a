//! Requests within every limit, whose replies or cost in memory would be past one.

use headrace_wire::limits::*;
use headrace_wire::*;
use serde_json::json;

use super::rig::*;
use crate::core::{ConnId, Principal};

fn long_name(number: usize) -> String {
    format!("{number:0>MAX_NAME_BYTES$}")
}

#[track_caller]
fn fitting(reply: Reply) -> Reply {
    let len = frame::write(&reply, &mut Vec::new());
    assert!(len < MAX_FRAME_BYTES - 32, "a reply of {len} bytes");
    reply
}

fn large_properties(tag: usize) -> Properties {
    (0..MAX_PROPERTIES).map(|key| (format!("{tag}-{key}"), "v".repeat(MAX_TEXT_BYTES))).collect()
}

#[test]
fn a_batch_whose_reply_would_not_fit_a_frame_is_refused_before_any_of_it_is_made() {
    let mut rig = Rig::new();
    rig.enqueue([job(&long_name(0)).queue(long_name(0)).unique("key")]);
    // Each is a few bytes, and its receipt has the twin's long id and queue.
    let twins = |count| numbered(count).map(|job| job.unique("key")).chain([job("new")]);
    let refusal = rig.refusal(enqueue(twins(135_000)));
    assert!(refusal.message.contains("split"), "{refusal}");
    assert_eq!(rig.counts(), [0, 1, 0, 0]);
    reply!(Enqueued, fitting(rig.call(enqueue(twins(120_000)))));
}

#[test]
fn a_listing_gets_past_a_job_that_nearly_fills_a_frame() {
    let mut rig = Rig::new();
    rig.enqueue((0..30).map(|n| job(&long_name(n)).attrs(large_properties(0))));
    rig.enqueue([job("wide")
        .after(vec![long_name(0); MAX_DEPENDENCIES - 1])
        .attrs(large_properties(0))]);
    let (mut cursor, mut listed) = (Some(0), 0);
    while let Some(from) = cursor {
        let page = reply!(
            Page,
            fitting(rig.call(Request::List(ListQuery::default().cursor(from).into())))
        );
        (cursor, listed) = (page.next, listed + page.jobs.len());
    }
    assert_eq!(listed, 31);
}

#[test]
fn the_reply_to_a_large_schedule_leaves_out_its_jobs() {
    let jobs = vec![JobSpec::default().payload(vec![0; MAX_PAYLOAD_BYTES]); 5];
    let schedule = Schedule::default().name("large").cron("0 0 * * *").jobs(jobs);
    let put = reply!(Schedules, Rig::new().call(Request::PutSchedule(schedule.into())));
    assert_eq!((put[0].job_count, put[0].schedule.jobs.0.len()), (5, 0));
}

#[test]
fn every_worker_is_listed_however_much_they_say_of_themselves() {
    let mut rig = Rig::new();
    for number in 0..140 {
        rig.call(Request::Heartbeat(
            worker(&long_name(number)).properties(large_properties(0)).into(),
        ));
    }
    assert_eq!(reply!(Workers, fitting(rig.call(Request::Workers))).len(), 140);
}

#[test]
fn descriptions_of_workers_take_a_bounded_share_of_memory_until_they_leave() {
    let mut rig = Rig::with(json!({"engine": {"max_memory": "64MiB"}}));
    let beat =
        |tag| Request::Heartbeat(worker(&long_name(tag)).properties(large_properties(tag)).into());
    let refused = (0..100).find(|&tag| rig.call(beat(tag)) != Reply::Done).unwrap();
    assert_eq!(rig.refusal(beat(refused)).kind, RefusalKind::Full);
    rig.pass(MINUTE_MS);
    rig.pass(1000);
    assert_eq!(rig.call(beat(refused)), Reply::Done);
}

#[test]
fn one_change_is_never_copied_to_waiters_without_bound() {
    let mut rig = Rig::new();
    rig.enqueue([job("large").attrs(large_properties(0))]);
    let watches =
        (0..1000).take_while(|_| matches!(rig.call(Request::Watch("large".into())), Reply::Job(_)));
    assert!((400..600).contains(&watches.count()));
    assert_eq!(rig.refusal(Request::Watch("large".into())).kind, RefusalKind::Full);

    for _ in 0..1000 {
        assert_eq!(rig.send(Request::Changes(ChangeQuery::default().wait(ms(HOUR_MS)))), None);
    }
    rig.enqueue(numbered(1000));
    assert_eq!(rig.later.len(), 1000);
    let first = reply!(Changes, rig.later.remove(0).reply);
    assert!((1..500).contains(&first.changes.len()));
    let rest =
        reply!(Changes, rig.call(Request::Changes(ChangeQuery::default().after(first.cursor))));
    assert_eq!(first.changes.len() + rest.changes.len(), 1000);
}

#[test]
fn each_field_is_taken_at_its_limit_and_refused_past_it() {
    let mut rig = Rig::new();
    rig.enqueue([job("parent")]);
    let pairs = |count| (0..count).map(|key: usize| (key.to_string(), "v")).collect::<Properties>();
    type Setter<'a> = &'a dyn Fn(JobSpec, usize) -> JobSpec;
    let fields: [(usize, Setter<'_>); 6] = [
        (MAX_PAYLOAD_BYTES, &|job, len| job.payload(vec![0; len])),
        (MAX_NAME_BYTES, &|job, len| job.queue("q".repeat(len))),
        (MAX_TEXT_BYTES, &|job, len| job.attr("key", "v".repeat(len))),
        (MAX_PROPERTIES, &|job, len| job.properties(pairs(len))),
        (MAX_ATTEMPTS as usize, &|job, len| job.attempts(len as u32)),
        (MAX_DEPENDENCIES, &|job, len| job.after(vec![String::from("parent"); len])),
    ];
    for (limit, with) in fields {
        rig.enqueue([with(JobSpec::default(), limit)]);
        let refusal = rig.refusal(enqueue([with(JobSpec::default(), limit + 1)]));
        assert!(refusal.message.contains(&format!("limit of {limit}")), "{refusal}");
    }
}

#[test]
fn a_client_with_a_group_changes_only_that_groups_jobs() {
    let mut rig = Rig::new();
    rig.enqueue([job("theirs").set("their-set").group("bees")]);
    rig.conn = ConnId(2);
    rig.core.connect(rig.conn, Principal { session: 2, group: Some("ants".into()) });
    rig.enqueue([job("ours").set("our-set").group("bees")]);
    let changes = |id: &str, set: &str| {
        [
            Request::Prioritize(Target::Job(id.into()), 1),
            Request::Prioritize(Target::Set(set.into()), 2),
            Request::Cancel(id.into()),
            Request::Rerun(id.into()),
            Request::SealSet(set.into()),
            Request::CancelSet(set.into()),
            Request::Force(id.into()),
        ]
    };
    for request in changes("theirs", "their-set") {
        assert_eq!(rig.refusal(request).kind, RefusalKind::Forbidden);
    }
    for request in changes("ours", "our-set") {
        assert!(!matches!(rig.call(request), Reply::Refused(_)));
    }
    assert_eq!((rig.state("theirs"), rig.state("ours")), (State::Pending, State::Cancelled));
}
