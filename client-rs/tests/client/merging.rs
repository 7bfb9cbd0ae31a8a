//! Batches, and requests that share a frame.

use std::pin::{Pin, pin};
use std::task::{Context, Waker};
use std::time::Duration;

use headrace_client::{
    AttemptEnd, Client, Error, JobStatus, Lease, RefusalKind, Renew, Report, Result, State, limits,
};
use headrace_wire::Request;

use crate::rig::{BRIEF, HOUR, Rig, claim, job, soon, worker};

/// A client of this protocol version that holds the jobs "0", "1" and so on. "next" is pending.
async fn holding(jobs: usize, version: u32) -> (Rig, Client, Vec<Lease>) {
    let rig = Rig::start().await;
    rig.proxy.limit_version(version);
    let client = rig.options().connect().await.unwrap();
    client.enqueue_batch((0..jobs).map(|id| job(&id.to_string())).collect()).await.unwrap();
    let claimed = client.claim(&claim().max(jobs as u32)).await.unwrap();
    rig.enqueue("next").await;
    (rig, client, claimed.into_iter().map(|job| job.lease).collect())
}

fn reports(leases: &[Lease]) -> Vec<Report> {
    leases.iter().map(|lease| Report::default().lease(lease.clone())).collect()
}

fn renewal(lease: &Lease) -> Renew {
    Renew::default().lease(lease.clone())
}

fn assert_states(statuses: &[Result<JobStatus>], leases: &[Lease], state: State) {
    assert_eq!(statuses.len(), leases.len());
    for (status, lease) in statuses.iter().zip(leases) {
        let status = status.as_ref().unwrap();
        assert_eq!((&status.id, status.state), (&lease.id, state));
    }
}

/// Submits a request, and gives the connection no turn to write it.
fn submit(request: Pin<&mut impl Future>) {
    assert!(request.poll(&mut Context::from_waker(Waker::noop())).is_pending());
}

#[tokio::test]
async fn a_batch_has_an_entry_for_each_part_in_every_version() {
    for (version, frames) in [(1, vec![]), (2, vec![limits::MAX_WORK_PARTS, 6])] {
        let (rig, client, mut leases) = holding(limits::MAX_WORK_PARTS + 6, version).await;
        let renewed = client.renew_batch(leases.iter().map(renewal).collect()).await.unwrap();
        assert_states(&renewed, &leases, State::Running);
        assert_eq!(rig.proxy.traffic().work_parts, frames);

        leases[1].token += 1;
        let mut reported = client.report_batch(reports(&leases)).await.unwrap();
        assert!(reported.remove(1).unwrap_err().is_lease_lost());
        let stale = leases.remove(1);
        assert_states(&reported, &leases, State::Completed);
        let alone = client.report_batch(reports(&[stale])).await.unwrap();
        assert!(matches!(&alone[..], [Err(error)] if error.is_lease_lost()));
        assert_eq!(client.report_batch(Vec::new()).await, Ok(Vec::new()));
    }
}

#[tokio::test]
async fn a_batch_may_be_larger_than_a_frame() {
    let (_rig, client, leases) = holding(17, 2).await;
    let result = headrace_client::Bytes::from(vec![7; limits::MAX_PAYLOAD_BYTES]);
    let large = reports(&leases).into_iter().map(|report| report.result(result.clone()));
    assert_states(&client.report_batch(large.collect()).await.unwrap(), &leases, State::Completed);
}

#[tokio::test]
async fn what_is_ready_together_shares_a_frame_unless_that_is_turned_off() {
    for (merge, frames) in [(true, vec![4, 2, 3]), (false, vec![3])] {
        let (rig, _holder, leases) = holding(7, 2).await;
        let client = rig.options().merge_requests(merge).connect().await.unwrap();
        let claim = claim();
        let (first, stale, renewed, claimed, before, after) = tokio::join!(
            biased;
            client.complete(leases[0].clone(), ""),
            client.complete(leases[1].clone().token(0), ""),
            client.renew(renewal(&leases[2])),
            client.claim(&claim),
            client.complete(leases[3].clone(), ""),
            client.renew(renewal(&leases[3])),
        );
        assert_states(&[first, before], &[0, 3].map(|it| leases[it].clone()), State::Completed);
        assert_states(&[renewed], &leases[2..3], State::Running);
        assert!(stale.unwrap_err().is_lease_lost() && after.unwrap_err().is_lease_lost());
        assert_eq!(claimed.unwrap()[0].lease.id, "next");

        let (reported, claimed) = client.report_and_claim(reports(&leases[4..6]), &claim).await;
        assert_states(&reported.unwrap(), &leases[4..6], State::Completed);
        assert_eq!(claimed, Ok(Vec::new()));
        // A report would take effect before a renewal in its frame.
        let (renewed, completed) = tokio::join!(
            biased;
            client.renew(renewal(&leases[6])),
            client.complete(leases[6].clone(), "")
        );
        assert!(renewed.is_ok() && completed.is_ok());
        assert_eq!(rig.proxy.traffic().work_parts, frames);
    }
}

#[tokio::test]
async fn a_shared_frame_is_resent_to_an_engine_of_any_version() {
    for (before, after) in [(2, 2), (2, 1), (1, 2), (1, 1)] {
        let (rig, client, leases) = holding(4, before).await;
        rig.enqueue("spare").await;
        rig.proxy.lose_replies();
        let claim = claim();
        let (single, (batch, claimed), ()) = tokio::join!(
            biased;
            soon(client.complete(leases[0].clone(), "")),
            soon(client.report_and_claim(reports(&leases[1..]), &claim)),
            async {
                let replies = if before == 1 { 5 } else { 2 };
                rig.proxy.until(|traffic| traffic.lost_replies.len() == replies).await;
                rig.proxy.limit_version(after);
                rig.proxy.cut();
            }
        );
        assert_states(&[vec![single], batch.unwrap()].concat(), &leases, State::Completed);
        assert_eq!(claimed.unwrap()[0].lease.id, "next");
        assert_eq!(client.show("spare").await.unwrap().state, State::Pending);

        let traffic = rig.proxy.traffic();
        let sent = traffic.requests.iter().filter(|frame| frame.request != Request::Ping);
        let sent: Vec<_> = sent.skip(2).collect();
        for (first, again) in sent[..5].iter().zip(&sent[5..10]) {
            assert_eq!((first.id, &first.request), (again.id, &again.request));
            assert!(first.resent_after.is_none() && again.resent_after > Some(0));
        }
    }
}

#[tokio::test]
async fn the_refusal_of_a_frame_reaches_every_part() {
    let (rig, client, leases) = holding(3, 2).await;
    rig.proxy.spoil_work();
    let claim = claim().wait(HOUR);
    let (single, (batch, claimed)) = tokio::join!(
        biased;
        soon(client.complete(leases[0].clone(), "")),
        soon(client.report_and_claim(reports(&leases[1..]), &claim)),
    );
    let mut errors = vec![single.unwrap_err(), claimed.unwrap_err()];
    errors.extend(batch.unwrap().into_iter().map(Result::unwrap_err));
    let kinds: Vec<_> = errors.iter().map(Error::refusal_kind).collect();
    assert_eq!(kinds, [Some(RefusalKind::Invalid); 4]);
    assert_eq!(client.stats().await.unwrap()[0].running, 3);
}

#[tokio::test]
async fn a_dropped_report_and_claim_releases_what_it_took() {
    for version in [1, 2] {
        let (rig, client, leases) = holding(2, version).await;
        let claim = claim().wait(HOUR);
        submit(pin!(client.report_and_claim(reports(&leases), &claim)));
        assert_eq!(client.stats().await.unwrap()[0].running, 2, "it was never sent");
        {
            let mut both = pin!(client.report_and_claim(reports(&leases), &claim));
            submit(both.as_mut());
            rig.until_job("next", |job| job.state == State::Running).await;
        }
        soon(client.flush()).await.unwrap();
        assert_eq!(client.show("next").await.unwrap().history[0].end, Some(AttemptEnd::Released));
        assert_eq!(client.stats().await.unwrap()[0].completed, 2);
    }
}

#[tokio::test]
async fn each_part_of_a_frame_keeps_its_own_deadline_and_owner() {
    let (rig, client, leases) = holding(4, 2).await;
    rig.proxy.lose_replies();
    let hasty = client.with_timeout(BRIEF);
    let mut dropped = Box::pin(client.complete(leases[0].clone(), ""));
    let mut timed_out = pin!(hasty.report_batch(reports(&leases[1..3])));
    let mut patient = pin!(client.complete(leases[3].clone(), ""));
    submit(dropped.as_mut());
    submit(timed_out.as_mut());
    submit(patient.as_mut());
    rig.proxy.until(|traffic| traffic.lost_replies.len() == 1).await;
    drop(dropped);
    assert!(matches!(soon(timed_out).await, Err(Error::OutcomeUnknown(_))));
    rig.proxy.cut();
    assert_states(&[soon(patient).await], &leases[3..], State::Completed);
    assert_eq!(rig.proxy.traffic().count(|request| matches!(request, Request::Report(_))), 4 + 1);
}

#[tokio::test]
async fn request_ids_have_no_gaps_and_keep_their_order() {
    let (rig, holder, leases) = holding(3, 2).await;
    drop(holder);
    let before = rig.proxy.traffic().requests.len();
    let options = rig.options().max_in_flight(1).ping_interval(Duration::ZERO);
    let client = options.connect().await.unwrap();
    let idle = claim().worker(worker().kind("other")).wait(HOUR);
    for _ in 0..20 {
        let mut withdrawn = Box::pin(client.claim(&idle));
        submit(withdrawn.as_mut());
        submit(pin!(client.stats()));
        let (renewed, stats, ()) = tokio::join!(
            biased;
            client.renew_batch(leases.iter().map(renewal).collect()),
            client.stats(),
            async {
                client.ping().await.unwrap();
                drop(withdrawn);
            }
        );
        assert!(renewed.is_ok() && stats.is_ok());
    }
    let traffic = rig.proxy.traffic();
    let ids: Vec<_> = traffic.requests[before..].iter().map(|frame| frame.id).collect();
    assert_eq!(ids, (1..=ids.len() as u64).collect::<Vec<_>>());
    assert!(traffic.count(|request| matches!(request, Request::Withdraw(_))) >= 19);
}
