//! Lost replies, deadlines and dropped futures.

use std::collections::HashSet;
use std::time::Duration;

use headrace_client::{AttemptEnd, Error, JobInfo, State};
use headrace_wire::Request;
use tokio::task::JoinSet;

use crate::rig::{BRIEF, HOUR, Rig, claim, job, soon, worker};

fn is_claim(request: &Request) -> bool {
    matches!(request, Request::Claim(_))
}

fn was_released(job: &JobInfo) -> bool {
    job.history.iter().any(|attempt| attempt.end == Some(AttemptEnd::Released))
}

/// On a stalled machine a brief deadline may pass even before the write.
async fn until_sent(request: impl AsyncFn() -> Error) -> Error {
    soon(async {
        loop {
            match request().await {
                Error::NotSent(_) => {}
                error => return error,
            }
        }
    })
    .await
}

#[tokio::test]
async fn unanswered_requests_are_resent_in_order_and_take_effect_once() {
    for restart in [false, true] {
        let (mut rig, client) = Rig::with_client().await;
        let held = rig.lease(&client, "held", HOUR).await;
        rig.enqueue("first").await;
        rig.enqueue("second").await;
        rig.proxy.lose_replies();
        let claim = claim();
        let (enqueued, claimed, completed, ()) = tokio::join!(
            biased;
            soon(client.enqueue(job(""))),
            soon(client.claim(&claim)),
            soon(client.complete(held.lease, "done")),
            async {
                rig.proxy.until(|traffic| traffic.lost_replies.len() == 3).await;
                if restart { rig.restart_engine() } else { rig.proxy.cut() }
            }
        );
        assert_eq!(enqueued.unwrap().state, State::Pending);
        assert_eq!(claimed.unwrap()[0].lease.id, "first");
        assert_eq!(completed.unwrap().state, State::Completed);
        let stats = client.stats().await.unwrap().remove(0);
        assert_eq!((stats.pending, stats.running, stats.completed), (2, 1, 1));

        let traffic = rig.proxy.traffic();
        let sent = traffic.requests.iter().filter(|frame| frame.request != Request::Ping);
        let sent: Vec<_> = sent.skip(1).collect();
        for (first, again) in sent[..3].iter().zip(&sent[3..6]) {
            assert_eq!((first.id, &first.request), (again.id, &again.request));
            assert!(first.resent_after.is_none() && again.resent_after > Some(0));
        }
    }
}

#[tokio::test]
async fn a_deadline_after_sending_tells_a_change_from_a_read() {
    let (rig, client) = Rig::with_client().await;
    rig.proxy.lose_replies();
    let hasty = client.with_timeout(BRIEF);
    let write = until_sent(async || hasty.enqueue(job("a")).await.unwrap_err()).await;
    assert!(matches!(write, Error::OutcomeUnknown(_)), "{write}");
    let read = until_sent(async || hasty.stats().await.unwrap_err()).await;
    assert!(matches!(read, Error::TimedOut(_)), "{read}");

    rig.proxy.until(|traffic| traffic.lost_replies.len() == 2).await;
    rig.proxy.cut();
    soon(client.ping()).await.unwrap();
    let traffic = rig.proxy.traffic();
    assert_eq!(traffic.count(|request| matches!(request, Request::Enqueue(_))), 1);
}

#[tokio::test]
async fn a_long_poll_adds_its_wait_to_the_deadline() {
    let (rig, client) = Rig::with_client().await;
    let (hasty, claim) = (client.with_timeout(Duration::ZERO), claim().wait(HOUR));
    let (claimed, ()) = tokio::join!(soon(hasty.claim(&claim)), async {
        // A shorter poll that starts later outlasts the bare timeout.
        let idle = crate::rig::claim().worker(worker().kind("other")).wait(BRIEF);
        assert_eq!(client.claim(&idle).await.unwrap(), []);
        rig.enqueue("a").await;
    });
    assert_eq!(claimed.unwrap()[0].lease.id, "a");
}

#[tokio::test]
async fn a_resent_long_poll_waits_only_for_what_is_left() {
    let (rig, client) = Rig::with_client().await;
    let claim = claim().wait(HOUR);
    let (claimed, ()) = tokio::join!(soon(client.claim(&claim)), async {
        rig.proxy.until(|traffic| traffic.count(is_claim) == 1).await;
        rig.proxy.cut();
        rig.proxy.until(|traffic| traffic.count(is_claim) == 2).await;
        rig.enqueue("a").await;
    });
    assert_eq!(claimed.unwrap().len(), 1);
    let shortened = |request: &Request| matches!(request, Request::Claim(sent) if sent.wait < HOUR);
    assert!(rig.proxy.traffic().count(shortened) >= 1);
}

#[tokio::test]
async fn a_dropped_claim_is_withdrawn() {
    let (rig, client) = Rig::with_client().await;
    let claim = claim().wait(HOUR);
    tokio::select! {
        _ = client.claim(&claim) => panic!("there is no job"),
        () = rig.proxy.until(|traffic| traffic.count(is_claim) == 1) => {}
    }
    soon(client.flush()).await.unwrap();
    client.enqueue(job("a")).await.unwrap();
    assert_eq!(client.show("a").await.unwrap().history, []);
}

#[tokio::test]
async fn a_lease_that_arrived_but_was_never_collected_is_released() {
    let (rig, client) = Rig::with_client().await;
    rig.enqueue("a").await;
    let claim = claim();
    let mut claiming = Box::pin(client.claim(&claim));
    tokio::select! {
        biased;
        _ = &mut claiming => panic!("no reply can have come yet"),
        () = async {} => {}
    }
    assert_eq!(client.show("a").await.unwrap().state, State::Running);
    drop(claiming);
    drop(client);
    assert_eq!(rig.until_job("a", was_released).await.attempt, 0);
}

#[tokio::test]
async fn what_a_dropped_claim_took_is_released_after_a_reconnect() {
    for wait in [Duration::ZERO, HOUR] {
        let (rig, client) = Rig::with_client().await;
        rig.enqueue("a").await;
        rig.proxy.lose_replies();
        let claim = claim().wait(wait);
        tokio::select! {
            _ = client.claim(&claim) => panic!("the reply was lost"),
            () = rig.proxy.until(|traffic| traffic.lost_replies.len() == 1) => {}
        }
        rig.proxy.cut();
        soon(client.flush()).await.unwrap();
        let job = client.show("a").await.unwrap();
        assert!(was_released(&job) && job.state == State::Pending, "{job:?}");
    }
}

#[tokio::test]
async fn what_a_timed_out_claim_took_is_released_after_the_outage() {
    let (rig, client) = Rig::with_client().await;
    rig.enqueue("a").await;
    rig.proxy.lose_replies();
    let hasty = client.with_timeout(BRIEF);
    let error = until_sent(async || hasty.claim(&claim()).await.unwrap_err()).await;
    assert!(matches!(error, Error::OutcomeUnknown(_)), "{error}");
    rig.proxy.until(|traffic| traffic.lost_replies.len() == 1).await;
    rig.proxy.cut();
    assert_eq!(rig.until_job("a", was_released).await.state, State::Pending);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_job_runs_once_through_cuts_lost_replies_and_restarts() {
    const TASKS: usize = 16;
    const CYCLES: usize = 40;
    let (mut rig, client) = Rig::with_client().await;
    let (done, mut completions) = tokio::sync::mpsc::channel(1);
    let mut tasks = JoinSet::new();
    for _ in 0..TASKS {
        let (client, done) = (client.clone(), done.clone());
        tasks.spawn(async move {
            for _ in 0..CYCLES {
                client.enqueue(job("")).await.unwrap();
                let claimed = client.claim(&claim().wait(HOUR)).await.unwrap().remove(0);
                assert_eq!(claimed.attempt, 1);
                done.send(client.complete(claimed.lease, "").await.unwrap().id).await.unwrap();
            }
        });
    }
    drop(done);
    let mut random = fastrand::Rng::with_seed(1);
    let mut completed = HashSet::new();
    while let Some(id) = soon(completions.recv()).await {
        assert!(completed.insert(id));
        match random.u32(..100) {
            0 => rig.restart_engine(),
            1..=3 => {
                rig.proxy.lose_replies();
                rig.observer.ping().await.unwrap();
                rig.proxy.cut();
            }
            4..=5 => rig.proxy.cut(),
            _ => {}
        }
    }
    tasks.join_all().await;
    let stats = client.stats().await.unwrap().remove(0);
    assert_eq!((stats.pending, stats.running, stats.completed), (0, 0, (TASKS * CYCLES) as u64));
    assert!(rig.proxy.traffic().requests.iter().any(|frame| frame.resent_after.is_some()));
}
