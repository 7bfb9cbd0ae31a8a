//! The worker loop.

use std::collections::HashSet;
use std::future::pending;
use std::time::Duration;

use headrace_client::{AttemptEnd, Bytes, Client, Failure, Job, RefusalKind, State, Worker};
use headrace_wire::Request;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use crate::rig::{HOUR, Rig, job, soon, worker};

type Finish = oneshot::Sender<Result<Bytes, Failure>>;

/// A worker whose jobs run until the test finishes them.
struct ManualWorker {
    started: mpsc::UnboundedReceiver<(String, Finish)>,
    stop: Option<oneshot::Sender<()>>,
    ended: JoinHandle<headrace_client::Result<()>>,
}

impl ManualWorker {
    fn start(client: &Client, slots: u32, drain_timeout: Duration) -> Self {
        let ((starts, started), (stop, stopped)) = (mpsc::unbounded_channel(), oneshot::channel());
        let handler = move |job: Job| {
            let (finish, finished) = oneshot::channel();
            starts.send((job.id().to_owned(), finish)).unwrap();
            async { finished.await.expect("the handler is meant to panic") }
        };
        let worker = Worker::new(client.clone(), worker()).slots(slots).ttl(HOUR);
        let run = worker.drain_timeout(drain_timeout).run(handler, async { drop(stopped.await) });
        Self { started, stop: Some(stop), ended: tokio::spawn(run) }
    }

    async fn next_job(&mut self, expected: &str) -> Finish {
        let (id, finish) = soon(self.started.recv()).await.unwrap();
        assert_eq!(id, expected);
        finish
    }
}

#[tokio::test]
async fn slots_bound_the_jobs_and_each_outcome_is_reported() {
    let (rig, client) = Rig::with_client().await;
    let ids = ["done", "fatal", "retried", "panicked"];
    client.enqueue_batch(ids.map(|id| job(id).attempts(1)).into()).await.unwrap();
    let mut manual = ManualWorker::start(&client, 2, HOUR);
    let (done, fatal) = (manual.next_job("done").await, manual.next_job("fatal").await);
    assert_eq!(client.stats().await.unwrap()[0].pending, 2);
    done.send(Ok("out".into())).unwrap();
    let retried = manual.next_job("retried").await;
    assert_eq!(client.stats().await.unwrap()[0].pending, 1);
    fatal.send(Err(Failure::fatal("no").result("log"))).unwrap();
    retried.send(Err(std::io::Error::other("flaky").into())).unwrap();
    drop(manual.next_job("panicked").await);

    let expected = [
        (State::Completed, "out", ""),
        (State::Failed, "log", "no"),
        (State::Failed, "", "flaky"),
        (State::Failed, "", "dropped"),
    ];
    for (id, (state, result, reason)) in ids.into_iter().zip(expected) {
        let job = rig.until_job(id, |job| job.state.is_final()).await;
        assert_eq!((job.state, job.result), (state, result.into()));
        assert!(job.history[0].reason.contains(reason), "{:?}", job.history);
    }
}

#[tokio::test]
async fn a_cancel_stops_the_handler_and_a_restart_does_not() {
    let (mut rig, client) = Rig::with_client().await;
    let mut manual = ManualWorker::start(&client, 1, HOUR);
    rig.enqueue("cancelled").await;
    rig.enqueue("survivor").await;
    let mut cancelled = manual.next_job("cancelled").await;
    rig.observer.cancel("cancelled").await.unwrap();
    soon(cancelled.closed()).await;

    let survivor = manual.next_job("survivor").await;
    rig.stop_engine();
    survivor.send(Ok("out".into())).unwrap();
    rig.start_engine();
    let job = rig.until_job("survivor", |job| job.state.is_final()).await;
    assert_eq!((job.state, job.attempt), (State::Completed, 1));
}

#[tokio::test]
async fn a_draining_worker_finishes_its_job_and_takes_no_other() {
    let (rig, client) = Rig::with_client().await;
    let mut manual = ManualWorker::start(&client, 2, HOUR);
    rig.enqueue("running").await;
    let running = manual.next_job("running").await;
    let is_claim = |request: &Request| matches!(request, Request::Claim(_));
    rig.proxy.until(|traffic| traffic.count(is_claim) >= 2).await;
    manual.stop = None;
    rig.proxy.until(|traffic| traffic.count(|it| matches!(it, Request::Withdraw(_))) == 1).await;
    client.enqueue(job("late")).await.unwrap();
    running.send(Ok(Bytes::new())).unwrap();
    soon(manual.ended).await.unwrap().unwrap();
    assert_eq!(client.wait("running").await.unwrap().state, State::Completed);
    assert_eq!(client.show("late").await.unwrap().history, []);
}

#[tokio::test]
async fn a_job_that_outlasts_the_drain_goes_back_with_no_attempt_spent() {
    let (rig, client) = Rig::with_client().await;
    let mut manual = ManualWorker::start(&client, 1, Duration::ZERO);
    rig.enqueue("slow").await;
    let slow = manual.next_job("slow").await;
    manual.stop = None;
    soon(manual.ended).await.unwrap().unwrap();
    assert!(slow.is_closed());
    let job = rig.until_job("slow", |job| job.state == State::Pending).await;
    assert_eq!((job.attempt, job.history[0].end), (0, Some(AttemptEnd::WorkerShutdown)));
}

#[tokio::test]
async fn a_worker_whose_claims_are_invalid_ends_with_the_refusal() {
    let (_rig, client) = Rig::with_client().await;
    let run = Worker::new(client, worker().selector("=")).run(|_| pending(), pending());
    assert_eq!(soon(run).await.unwrap_err().refusal_kind(), Some(RefusalKind::Invalid));
}

#[tokio::test]
async fn a_busy_worker_tells_a_restarted_engine_what_it_offers() {
    let (mut rig, client) = Rig::with_client().await;
    let mut manual = ManualWorker::start(&client, 1, HOUR);
    rig.enqueue("long").await;
    let _running = manual.next_job("long").await;
    rig.restart_engine();
    rig.proxy.until(|traffic| traffic.count(|it| matches!(it, Request::Heartbeat(_))) > 0).await;
    assert_eq!(client.workers().await.unwrap()[0].spec.queues, worker().queues);
}

#[tokio::test]
async fn a_report_and_the_claim_for_its_slot_share_a_frame_and_wait_for_no_other() {
    let (rig, client) = Rig::with_client().await;
    client.enqueue_batch(["a", "b", "c", "d", "e"].map(job).into()).await.unwrap();
    let mut manual = ManualWorker::start(&client, 2, HOUR);
    let running = [manual.next_job("a").await, manual.next_job("b").await];
    rig.proxy.hold_replies(true);
    for (frames, finish) in (1..).zip(running) {
        finish.send(Ok(Bytes::new())).unwrap();
        rig.proxy.until(|traffic| traffic.work_parts == vec![2; frames]).await;
    }
    rig.until_job("d", |job| job.state == State::Running).await;
    rig.proxy.hold_replies(false);
    let _running = [manual.next_job("c").await, manual.next_job("d").await];
    assert_eq!(client.show("e").await.unwrap().state, State::Pending);
}

#[tokio::test]
async fn an_idle_worker_parks_few_claims_and_still_fills_every_slot() {
    const SLOTS: usize = 30;
    let (rig, client) = Rig::with_client().await;
    let mut manual = ManualWorker::start(&client, SLOTS as u32, HOUR);
    for round in ["first", "second"] {
        let ids: Vec<_> = (0..SLOTS).map(|index| format!("{round}-{index}")).collect();
        client.enqueue_batch(ids.iter().map(|id| job(id)).collect()).await.unwrap();
        let mut running = Vec::new();
        while running.len() < SLOTS {
            running.push(soon(manual.started.recv()).await.unwrap());
        }
        for (id, finish) in running {
            finish.send(Ok(Bytes::new())).unwrap();
            soon(client.wait(id)).await.unwrap();
        }
    }
    let withdrawals = || rig.proxy.traffic().count(|it| matches!(it, Request::Withdraw(_)));
    let of_watches = withdrawals();
    manual.stop = None;
    soon(manual.ended).await.unwrap().unwrap();
    assert!((1..=8).contains(&(withdrawals() - of_watches)), "{}", withdrawals());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_worker_runs_each_job_once_and_within_its_slots_through_cuts_and_versions() {
    const JOBS: usize = 2000;
    const SLOTS: u32 = 16;
    let (rig, client) = Rig::with_client().await;
    client.enqueue_batch(vec![job(""); JOBS]).await.unwrap();
    let (starts, mut started) = mpsc::channel(1);
    let handler = move |job: Job| {
        let starts = starts.clone();
        async move { Ok(starts.send(job.id().to_owned()).await.map(|()| Bytes::new())?) }
    };
    let disturb = async {
        let (mut random, mut seen) = (fastrand::Rng::with_seed(1), HashSet::new());
        while seen.len() < JOBS {
            assert!(seen.insert(started.recv().await.unwrap()));
            if random.u32(..40) == 0 {
                rig.proxy.lose_replies();
                assert!(rig.observer.stats().await.unwrap()[0].running <= SLOTS.into());
                rig.proxy.limit_version(random.u32(1..=2));
                rig.proxy.cut();
            }
        }
    };
    let worker = Worker::new(client.clone(), worker()).slots(SLOTS).ttl(HOUR);
    soon(worker.drain_timeout(HOUR).run(handler, disturb)).await.unwrap();
    assert_eq!(client.stats().await.unwrap()[0].completed, JOBS as u64);
}

#[tokio::test]
async fn a_dropped_worker_reports_what_was_done_and_fails_the_rest() {
    let (rig, client) = Rig::with_client().await;
    client.enqueue_batch(["done", "running"].map(|id| job(id).attempts(1)).into()).await.unwrap();
    let (starts, mut started) = mpsc::unbounded_channel();
    let handler = move |job: Job| {
        starts.send(()).unwrap();
        async move { if job.id() == "done" { Ok("out".into()) } else { pending().await } }
    };
    tokio::select! {
        biased;
        _ = started.recv() => {}
        _ = Worker::new(client.clone(), worker()).slots(2).run(handler, pending()) => panic!(),
    }
    assert_eq!(soon(rig.observer.wait("done")).await.unwrap().result, "out");
    assert_eq!(soon(rig.observer.wait("running")).await.unwrap().state, State::Failed);
}

#[tokio::test]
async fn a_handler_that_is_told_to_stop_has_the_grace_period() {
    let cases = [
        ("finishes", HOUR, AttemptEnd::Completed),
        ("gives-up", HOUR, AttemptEnd::WorkerShutdown),
        ("hangs", crate::rig::BRIEF, AttemptEnd::WorkerShutdown),
    ];
    for (id, grace, end) in cases {
        let (rig, client) = Rig::with_client().await;
        rig.enqueue(id).await;
        let (starts, mut started) = mpsc::unbounded_channel();
        let handler = move |job: Job| {
            starts.send(()).unwrap();
            async move {
                job.stop_requested().await;
                match job.id() {
                    "finishes" => Ok(Bytes::new()),
                    "gives-up" => Err(Failure::fatal("stopped")),
                    _ => pending().await,
                }
            }
        };
        let worker = Worker::new(client.clone(), worker()).ttl(HOUR).grace_period(grace);
        let stop = async { started.recv().await.unwrap() };
        soon(worker.drain_timeout(Duration::ZERO).run(handler, stop)).await.unwrap();
        assert_eq!(client.show(id).await.unwrap().history[0].end, Some(end), "{id}");
    }
}

#[tokio::test]
async fn a_handler_names_the_wait_before_its_job_runs_again() {
    let (_rig, client) = Rig::with_client().await;
    let mut manual = ManualWorker::start(&client, 1, HOUR);
    for (id, failure, attempt) in
        [("a", Failure::snooze(HOUR), 0), ("b", Failure::retry_after("busy", HOUR), 1)]
    {
        client.enqueue(job(id)).await.unwrap();
        soon(manual.started.recv()).await.unwrap().1.send(Err(failure)).unwrap();
        // The one slot takes this job only once the report is on its way.
        client.enqueue(job(&format!("after-{id}"))).await.unwrap();
        soon(manual.started.recv()).await.unwrap().1.send(Ok(Bytes::new())).unwrap();
        let shown = client.show(id).await.unwrap();
        let wait_ms = shown.held_until_ms.unwrap() - shown.history[0].ended_ms.unwrap();
        assert_eq!((shown.attempt, Duration::from_millis(wait_ms)), (attempt, HOUR));
    }
}
