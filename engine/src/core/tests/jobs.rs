//! Enqueueing, counting, retention and limits.

use headrace_wire::*;
use serde_json::json;

use super::rig::*;

#[test]
fn a_batch_over_several_queues_is_all_or_nothing() {
    let mut rig = Rig::new();
    rig.enqueue([job("old").payload("1")]);
    let batch = [job("a").queue("x"), job("b").queue("y"), job("old").payload("2")];
    assert_eq!(rig.refusal(enqueue(batch.clone())).kind, RefusalKind::Conflict);
    assert_eq!((rig.stats().len(), rig.counts()), (1, [0, 1, 0, 0]));
    rig.enqueue(batch.into_iter().take(2));
    assert_eq!((rig.stats().len(), rig.counts()), (3, [0, 3, 0, 0]));
}

#[test]
fn the_same_definition_succeeds_in_any_state_and_another_conflicts() {
    let mut rig = Rig::new();
    let spec = job("a").payload("p").priority(2).group("g").attr("urgency", "low");
    rig.enqueue([spec.clone()]);
    rig.call(Request::Prioritize(Target::Job("a".into()), 9));
    rig.run("a", Outcome::Complete);
    rig.restart();
    let again = &rig.enqueue([spec.clone()])[0];
    assert_eq!((again.outcome, again.state), (EnqueuedAs::Existing, State::Completed));
    let base = || spec.clone();
    for other in [
        base().payload("q"),
        base().priority(9),
        base().group("h"),
        base().queue("q"),
        base().attempts(2),
        base().lock("l"),
    ] {
        assert_eq!(rig.refusal(enqueue([other])).kind, RefusalKind::Conflict);
    }
    assert_eq!(rig.refusal(enqueue([job("b"), job("b").payload("x")])).kind, RefusalKind::Conflict);
}

#[test]
fn generated_ids_differ_across_restarts() {
    let mut rig = Rig::new();
    rig.enqueue([job(""), job("")]);
    rig.restart();
    rig.enqueue([job("")]);
    assert_eq!(rig.counts(), [0, 3, 0, 0]);
}

#[test]
fn one_unique_key_sent_singly_in_a_batch_and_by_a_schedule_is_one_live_job() {
    let mut rig = Rig::new();
    let batch = rig.enqueue([job("a").unique("k"), job("b").unique("k")]);
    assert_eq!((batch[1].id.as_str(), batch[1].outcome), ("a", EnqueuedAs::Merged));
    let schedule = Schedule::default().name("s").cron("* * * * *").jobs(vec![job("").unique("k")]);
    rig.call(Request::PutSchedule(Box::new(schedule)));
    rig.restart_after(MINUTE_MS);
    let lease = rig.take("a");
    assert_eq!(rig.enqueue([job("c").unique("k")])[0].id, "a");
    assert_eq!(rig.counts(), [0, 0, 1, 0]);
    rig.complete(&lease);
    assert_eq!(rig.enqueue([job("c").unique("k")])[0].outcome, EnqueuedAs::Created);
    assert_eq!(rig.refusal(Request::Rerun("a".into())).kind, RefusalKind::Conflict);
}

#[test]
fn cancelled_jobs_leave_the_counts_with_no_worker_polling() {
    let mut rig = Rig::new();
    for job in rig.enqueue(numbered(100)) {
        assert_eq!(rig.cancel(&job.id), State::Cancelled);
    }
    assert_eq!((rig.counts(), rig.stats()[0].cancelled), ([0; 4], 100));
    assert!(rig.claim_all().is_empty());
}

#[test]
fn finished_jobs_go_by_count_and_by_age_while_their_count_stays() {
    let mut rig = Rig::with(json!({"engine": {"retention_jobs": 2, "retention": "1h"}}));
    for job in rig.enqueue(numbered(3)) {
        rig.run(&job.id, Outcome::Complete);
        rig.pass(1000);
    }
    assert_eq!(rig.refusal(Request::Show("j0".into())).kind, RefusalKind::NotFound);
    rig.restart_after(HOUR_MS - 2000);
    assert_eq!(rig.list(ListQuery::default()).len(), 1);
    rig.pass(1000);
    assert!(rig.list(ListQuery::default()).is_empty());
    rig.pass(HOUR_MS);
    assert_eq!((rig.counts(), rig.core.live_bytes()), ([0, 0, 0, 3], 0));
}

#[test]
fn endless_releases_grow_neither_memory_nor_attempts() {
    let mut rig = Rig::new();
    rig.enqueue([job("a")]);
    let mut churn = |times| {
        (0..times).for_each(|_| assert_eq!(rig.run("a", Outcome::Release), State::Pending));
        rig.core.live_bytes()
    };
    assert_eq!(churn(10), churn(500));
    assert_eq!(rig.claim_all()[0].attempt, 1);
}

#[test]
fn a_full_queue_memory_or_disk_refuses_enqueues_while_workers_drain() {
    let config =
        json!({"engine": {"max_memory": "200KB"}, "queue": [{"name": "q", "max_depth": 2}]});
    let mut rig = Rig::with(config);
    let deep = rig.refusal(enqueue(numbered(3)));
    assert!(deep.kind == RefusalKind::Full && deep.message.contains("depth limit of 2"), "{deep}");
    let large = |id| job(id).payload(vec![0; 180_000]);
    rig.enqueue([large("a")]);
    assert!(rig.refusal(enqueue([large("b")])).message.contains("memory limit"));
    rig.core.set_disk_full(true);
    assert!(rig.refusal(enqueue([job("c")])).message.contains("disk is full"));
    assert_eq!(rig.enqueue([large("a")])[0].outcome, EnqueuedAs::Existing);
    rig.run("a", Outcome::Complete);
    rig.core.set_disk_full(false);
    rig.pass(0);
    assert_eq!(rig.enqueue([large("b")])[0].outcome, EnqueuedAs::Created);
}

#[test]
fn bad_definitions_are_refused_by_cause() {
    let mut rig = Rig::new();
    for (spec, cause) in [
        (job("a\nb"), "control character"),
        (job(&"é".repeat(200)), "over the limit"),
        (job("a").payload(vec![0; limits::MAX_PAYLOAD_BYTES + 1]), "payload"),
        (job("a").property("min-mem", "8GB"), "min-mem=\"8GB\" is not a whole number of bytes"),
        (job("a").collapse(Collapse::OnEnqueue), "collapse needs a lock"),
        (job("a").delay(std::time::Duration::MAX), "ten years"),
        (job("a").windows(Windows::default().run(["* * * * *"]).zone("Mars/Base")), "Mars/Base"),
    ] {
        let refusal = rig.refusal(enqueue([job("fine"), spec]));
        assert!(
            refusal.kind == RefusalKind::Invalid && refusal.message.contains(cause),
            "{refusal}"
        );
    }
    assert!(rig.stats().is_empty());
}

#[test]
fn listings_filter_and_page() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(250).map(|job| job.set("s")));
    rig.enqueue([job("other").queue("q").group("g").attr("target", "//lib:x").priority(-1)]);
    rig.run("j0", Outcome::Fail);
    let mut listed = |query| rig.list(query).into_iter().map(|job| job.spec.id).collect::<Vec<_>>();
    let all = ListQuery::default;
    assert_eq!(listed(all().set("s")), numbered(250).map(|job| job.id).collect::<Vec<_>>());
    assert_eq!(listed(all().state(State::Failed)), ["j0"]);
    assert_eq!(listed(all().worker("w")), ["j0"]);
    for query in [all().queue("q"), all().group("g"), all().search("lib:")] {
        assert_eq!(listed(query), ["other"]);
    }
}

#[test]
fn a_snapshot_is_untouched_by_later_changes() {
    let mut rig = Rig::new();
    rig.enqueue(numbered(600));
    let (image, before) = (rig.core.image(), rig.snapshot_bytes());
    rig.claim_all();
    let mut bytes = 0;
    let mut count = |chunk: &[u8]| {
        bytes += chunk.len();
        Ok(())
    };
    image.write_chunks(&mut count).unwrap();
    assert!(bytes == before && before < rig.snapshot_bytes());
}

#[test]
fn waits_run_from_when_a_job_became_pending() {
    let mut rig = Rig::new();
    rig.enqueue([job("first"), job("late").delay(ms(4000)).priority(-1)]);
    rig.pass(4000);
    rig.pass(3000);
    assert_eq!(rig.stats()[0].oldest_pending, ms(7000));
    rig.take("late");
    rig.run("first", Outcome::Release);
    rig.pass(1000);
    let queue = rig.stats().remove(0);
    assert_eq!(
        (queue.oldest_pending, queue.claims, queue.claims_waited),
        (ms(1000), 2, ms(10_000))
    );
}
