//! The lease guard.

use std::time::Duration;

use headrace_client::{AttemptEnd, LeaseLoss, Report, State, limits};
use headrace_wire::Request;

use crate::rig::{BRIEF, HOUR, Rig, claim, job, soon};

fn is_renewal(request: &Request) -> bool {
    matches!(request, Request::Renew(_))
}

#[tokio::test]
async fn a_guard_keeps_renewing() {
    let (rig, client) = Rig::with_client().await;
    // The engine's lease is long, so that a slow machine cannot make it expire.
    let guard = client.hold(&rig.lease(&client, "a", HOUR).await.ttl(BRIEF));
    rig.proxy.until(|traffic| traffic.count(is_renewal) >= 5).await;
    assert_eq!(guard.loss(), None);
    assert_eq!(guard.complete("out").await.unwrap().state, State::Completed);
}

#[tokio::test]
async fn progress_reaches_watchers_and_is_told_again_after_a_restart() {
    let (mut rig, client) = Rig::with_client().await;
    let guard = client.hold(&rig.lease(&client, "a", HOUR).await);
    assert!(guard.progress(vec![0; limits::MAX_TEXT_BYTES + 1]).is_err());
    guard.progress("half").unwrap();
    rig.until_job("a", |job| job.progress == "half").await;
    rig.restart_engine();
    rig.until_job("a", |job| job.progress == "half").await;
    assert_eq!(guard.release().await.unwrap().state, State::Pending);
}

#[tokio::test]
async fn a_cancel_is_pushed_to_the_guard_even_before_it_exists() {
    let (rig, client) = Rig::with_client().await;
    let (early, late) = (rig.lease(&client, "a", HOUR).await, rig.lease(&client, "b", HOUR).await);
    let early = client.hold(&early);
    client.cancel("a").await.unwrap();
    client.cancel("b").await.unwrap();
    client.ping().await.unwrap();
    for guard in [early, client.hold(&late)] {
        assert!(
            matches!(soon(guard.lost()).await, LeaseLoss::Ended(why) if why.contains("cancel"))
        );
        assert!(guard.complete("").await.unwrap_err().is_lease_lost());
    }
}

#[tokio::test]
async fn a_loss_during_an_outage_shows_in_the_renewal_after_it() {
    let (rig, client) = Rig::with_client().await;
    let guard = client.hold(&rig.lease(&client, "a", HOUR).await);
    rig.proxy.route(None);
    rig.observer.cancel("a").await.unwrap();
    rig.mend_route();
    assert!(matches!(soon(guard.lost()).await, LeaseLoss::Ended(_)));
    rig.proxy.until(|traffic| traffic.count(is_renewal) >= 1).await;
}

#[tokio::test]
async fn a_guard_outlasts_its_ttl_in_an_outage_but_not_for_ever() {
    let mut rig = Rig::start().await;
    let hasty = rig.options().outage_grace(Duration::ZERO).connect().await.unwrap();
    let patient = rig.options().outage_grace(HOUR).connect().await.unwrap();
    let (a, b) = (rig.lease(&hasty, "a", HOUR).await, rig.lease(&patient, "b", HOUR).await);
    rig.stop_engine();
    let (survivor, doomed) = (patient.hold(&b.ttl(BRIEF)), hasty.hold(&a.ttl(BRIEF)));
    assert!(matches!(soon(doomed.lost()).await, LeaseLoss::Unrenewed(_)));
    assert_eq!(survivor.loss(), None);
    rig.start_engine();
    assert_eq!(soon(survivor.complete("")).await.unwrap().state, State::Completed);
}

#[tokio::test]
async fn a_guard_that_cannot_report_fails_the_attempt_with_the_cause() {
    let (rig, client) = Rig::with_client().await;
    drop(client.hold(&rig.lease(&client, "dropped", HOUR).await));
    let guard = client.hold(&rig.lease(&client, "oversized", HOUR).await);
    assert!(guard.complete(vec![0; limits::MAX_PAYLOAD_BYTES + 1]).await.is_err());
    let guard = client.hold(&rig.lease(&client, "wordy", HOUR).await);
    guard.retry("€".repeat(limits::MAX_TEXT_BYTES)).await.unwrap();
    soon(client.flush()).await.unwrap();
    for (id, cause) in [("dropped", "dropped"), ("oversized", "over the limit"), ("wordy", "€")] {
        let attempt = client.show(id).await.unwrap().history.remove(0);
        assert!(attempt.end == Some(AttemptEnd::Failed) && attempt.reason.contains(cause));
    }
}

#[tokio::test]
async fn renewals_go_on_while_no_reply_comes_and_the_window_is_full() {
    for version in [1, 2] {
        let rig = Rig::start().await;
        rig.proxy.limit_version(version);
        let client = rig.options().max_in_flight(1).outage_grace(HOUR).connect().await.unwrap();
        let jobs = [rig.lease(&client, "a", HOUR).await, rig.lease(&client, "b", HOUR).await];
        rig.proxy.hold_replies(true);
        let (first, second, guards) = tokio::join!(biased; client.stats(), client.stats(), async {
            let guards = jobs.map(|job| client.hold(&job.ttl(BRIEF)));
            for guard in &guards {
                let renews = |it: &Request| matches!(it, Request::Renew(it) if it.lease == *guard.lease());
                rig.proxy.until(|traffic| traffic.count(renews) >= 10).await;
            }
            assert_eq!(rig.proxy.traffic().count(|request| *request == Request::Stats), 1);
            rig.proxy.hold_replies(false);
            guards
        });
        assert!(first.is_ok() && second.is_ok());
        for guard in guards {
            assert_eq!(guard.complete("").await.unwrap().state, State::Completed);
        }
    }
}

#[tokio::test]
async fn leases_that_are_due_together_are_renewed_in_one_frame_and_lost_one_by_one() {
    let (rig, client) = Rig::with_client().await;
    client.enqueue_batch(vec![job(""); 100]).await.unwrap();
    let mut jobs = client.claim(&claim().max(100)).await.unwrap();
    jobs[0].lease.token += 1000;
    let ttl = Duration::from_secs(1);
    let guards: Vec<_> = jobs.into_iter().map(|job| client.hold(&job.ttl(ttl))).collect();
    assert!(matches!(soon(guards[0].lost()).await, LeaseLoss::Ended(_)));
    rig.proxy.until(|traffic| traffic.work_parts.contains(&99)).await;
    assert!(guards[1..].iter().all(|guard| guard.loss().is_none()));
}

#[tokio::test]
async fn a_process_that_was_suspended_past_its_grace_still_asks_the_engine() {
    let rig = Rig::start().await;
    let client = rig.options().outage_grace(Duration::ZERO).connect().await.unwrap();
    let guard = client.hold(&rig.lease(&client, "a", HOUR).await.ttl(Duration::from_millis(600)));
    // This runtime has one thread, so nothing of the client runs meanwhile.
    std::thread::sleep(Duration::from_millis(1300));
    tokio::select! {
        loss = guard.lost() => panic!("{loss}"),
        () = rig.proxy.until(|traffic| traffic.count(is_renewal) >= 2) => {}
    }
}

#[tokio::test]
async fn the_claim_that_goes_with_a_guards_report_can_be_withdrawn_alone() {
    let (rig, client) = Rig::with_client().await;
    let guard = client.hold(&rig.lease(&client, "a", HOUR).await);
    rig.proxy.hold_replies(true);
    let (reported, claimed) =
        guard.report_and_claim(Report::default(), &claim().wait(HOUR)).unwrap();
    rig.proxy.until(|traffic| traffic.work_parts == [2]).await;
    drop(claimed);
    rig.proxy.hold_replies(false);
    assert_eq!(soon(reported).await.unwrap().state, State::Completed);
    soon(client.flush()).await.unwrap();
    client.enqueue(job("b")).await.unwrap();
    assert_eq!(client.show("b").await.unwrap().history, []);
}
