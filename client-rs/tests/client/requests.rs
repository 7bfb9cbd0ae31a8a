//! Each request reaches the engine and comes back typed.

use std::collections::HashSet;

use headrace_client::{
    Bytes, EnqueuedAs, JobSpec, ListQuery, Migrate, RefusalKind, Renew, Sample, Schedule, State,
    limits,
};
use headrace_wire::Request;
use tokio::task::JoinSet;

use crate::rig::{BRIEF, HOUR, Rig, claim, job, soon, worker};

#[tokio::test]
async fn a_job_goes_through_every_step() {
    let (_rig, client) = Rig::with_client().await;
    let enqueued = client.enqueue(job("a").payload("in").delay(HOUR)).await.unwrap();
    assert_eq!((enqueued.state, enqueued.outcome), (State::Waiting, EnqueuedAs::Created));
    let conflict = client.enqueue(job("a")).await.unwrap_err();
    assert_eq!(conflict.refusal_kind(), Some(RefusalKind::Conflict));
    assert_eq!(client.force("a").await.unwrap().state, State::Pending);
    client.prioritize("a", -3).await.unwrap();
    assert_eq!(client.sample(Sample::default().worker(worker())).await.unwrap()[0].priority, -3);
    assert_eq!(client.still_pending(vec!["a".into(), "b".into()]).await.unwrap(), ["a"]);

    let take = async || client.claim(&claim()).await.unwrap().remove(0).lease;
    let released = take().await;
    let renewed = client.renew(Renew::default().lease(released.clone())).await.unwrap();
    assert_eq!(renewed.state, State::Running);
    assert_eq!(client.release(released.clone()).await.unwrap().state, State::Pending);
    let second = take().await;
    assert!(client.complete(released, "stale").await.unwrap_err().is_lease_lost());
    assert_eq!(client.fail(second, "no").await.unwrap().state, State::Failed);
    assert_eq!(client.rerun("a").await.unwrap().state, State::Pending);
    assert_eq!(client.complete(take().await, "out").await.unwrap().state, State::Completed);
    assert_eq!(client.wait("a").await.unwrap().result, "out");

    client.enqueue(job("b")).await.unwrap();
    assert_eq!(client.retry(take().await, "again").await.unwrap().state, State::Waiting);
    assert_eq!(client.cancel("b").await.unwrap().state, State::Cancelled);
}

#[tokio::test]
async fn an_operator_reaches_sets_queues_workers_and_schedules() {
    let (_rig, client) = Rig::with_client().await;
    client.enqueue_batch(vec![job("a").set("s"), job("b").set("s")]).await.unwrap();
    assert_eq!(client.stats().await.unwrap()[0].pending, 2);
    assert_eq!(client.list(ListQuery::default().set("s")).await.unwrap().jobs.len(), 2);
    assert_eq!(client.prioritize_set("s", 4).await.unwrap().queued, 2);
    assert!(!client.show_set("s").await.unwrap().sealed);
    assert!(client.seal_set("s").await.unwrap().sealed);
    assert!(client.migrate(Migrate::default().dry_run(true)).await.unwrap().moves.is_empty());
    assert_eq!(client.cancel_set("s").await.unwrap().cancelled, 2);

    assert!(client.pause("q").await.unwrap().paused);
    assert!(!client.resume("q").await.unwrap().paused);
    client.heartbeat(worker()).await.unwrap();
    client.quarantine("w", true).await.unwrap();
    assert!(client.workers().await.unwrap()[0].quarantined);

    let yearly = Schedule::default().name("yearly").cron("0 0 1 1 *").jobs(vec![job("")]);
    assert_eq!(client.put_schedule(yearly).await.unwrap().job_count, 1);
    assert_eq!(client.schedules().await.unwrap().len(), 1);
    client.delete_schedule("yearly").await.unwrap();
    assert_eq!(client.schedules().await.unwrap(), []);
    // This engine has no config file.
    assert!(client.reload().await.unwrap_err().refusal_kind().is_some());
}

#[tokio::test]
async fn the_largest_payload_passes_and_an_oversized_request_costs_no_connection() {
    let (rig, client) = Rig::with_client().await;
    let payload = Bytes::from(vec![7; limits::MAX_PAYLOAD_BYTES]);
    let large = JobSpec::default().payload(payload.clone());
    for jobs in [vec![large.clone(); 17], vec![job(""); limits::MAX_BATCH_JOBS + 1]] {
        let error = client.enqueue_batch(jobs).await.unwrap_err();
        assert!(error.to_string().contains("over the limit"), "{error}");
    }
    let id = client.enqueue(large).await.unwrap().id;
    assert!(client.show(id).await.unwrap().spec.payload == payload);
    assert_eq!(rig.proxy.traffic().connections, 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_tasks_share_a_narrow_window_with_long_polls() {
    let rig = Rig::start().await;
    let client = rig.options().max_in_flight(3).connect().await.unwrap();
    let mut tasks = JoinSet::new();
    for _ in 0..200 {
        let client = client.clone();
        tasks.spawn(async move {
            let claim = claim().wait(HOUR);
            let (claimed, enqueued) = tokio::join!(client.claim(&claim), client.enqueue(job("")));
            let completed = client.complete(claimed.unwrap().remove(0).lease, "").await;
            (enqueued.unwrap().id, completed.unwrap().id)
        });
    }
    let (enqueued, completed): (HashSet<_>, HashSet<_>) =
        soon(tasks.join_all()).await.into_iter().unzip();
    assert_eq!(enqueued.len(), 200);
    assert_eq!(enqueued, completed);
}

#[tokio::test]
async fn requests_past_either_bound_stay_in_the_client() {
    let rig = Rig::start().await;
    let bounds = [rig.options().max_in_flight(2), rig.options().max_in_flight_bytes(2500)];
    for (round, options) in (1..).zip(bounds) {
        let client = options.connect().await.unwrap();
        rig.proxy.lose_replies();
        let large = || job("").payload(vec![0; 1000]);
        let third = async {
            rig.proxy.until(|traffic| traffic.lost_replies.len() == 2 * round).await;
            client.with_timeout(BRIEF).enqueue(large()).await
        };
        let error = tokio::select! {
            _ = async { tokio::join!(client.enqueue(large()), client.enqueue(large())) } => panic!(),
            third = third => third.unwrap_err(),
        };
        assert!(matches!(error, headrace_client::Error::NotSent(_)), "{error}");
        let sent = rig.proxy.traffic().count(|request| matches!(request, Request::Enqueue(_)));
        assert_eq!(sent, 2 * round);
    }
}
