//! A client and a real cluster: failover, and what operators do.

mod data;
mod rig;
mod standby;

use std::time::Duration;

use headrace_client::{Error, MemberRole, Options, RefusalKind, Renew, State};
use headrace_engine::{Engine, Health};

use self::rig::{Nodes, free_address, lead_with, until};
use crate::rig::{HOUR, Rig, claim, job, soon};

#[tokio::test(flavor = "multi_thread")]
async fn leases_watches_and_waiting_claims_outlive_a_rolling_restart() {
    let (mut nodes, client) = Nodes::running().await;
    client.enqueue(job("held")).await.unwrap();
    let lease = client.claim(&claim()).await.unwrap().remove(0).lease;
    let watch = client.watch("held").await.unwrap();
    let waiter = client.clone();
    let waiting = tokio::spawn(async move { waiter.claim(&claim().wait(HOUR)).await });

    for node in 1..=3 {
        lead_with(&client, node).await;
        nodes.stop(node);
        soon(client.renew(Renew::default().lease(lease.clone()))).await.unwrap();
        nodes.start(node);
        nodes.whole(&client).await;
    }
    client.enqueue(job("late")).await.unwrap();
    assert_eq!(soon(waiting).await.unwrap().unwrap()[0].lease.id, "late");
    client.complete(lease, "done").await.unwrap();
    let ended = soon(watch.finished()).await.unwrap();
    assert_eq!((ended.state, ended.history.len()), (State::Completed, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_without_a_majority_acknowledges_nothing_and_says_why() {
    let (mut nodes, client) = Nodes::running().await;
    lead_with(&client, 1).await;
    nodes.stop(2);
    nodes.stop(3);
    let sender = client.clone();
    let enqueue = tokio::spawn(async move { sender.enqueue(job("a")).await });
    nodes.notice(1, "cannot reach a majority").await;
    until(async || (nodes.engines[&1].handle().health() == Health::Leaderless).then_some(())).await;

    let hasty = Options::new(nodes.peers[&1].to_string()).connect_timeout(Duration::from_secs(1));
    let cluster = until(async || match hasty.clone().connect().await {
        Err(Error::NoLeader { cluster, .. }) => Some(cluster),
        other => other.map(|_| panic!("a node served on its own")).ok(),
    });
    assert_eq!(cluster.await.members.len(), 3);
    assert!(!enqueue.is_finished());

    nodes.start(3);
    soon(enqueue).await.unwrap().unwrap();
    assert_eq!(client.stats().await.unwrap()[0].pending, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_is_added_and_the_leader_is_removed() {
    let (mut nodes, client) = Nodes::running().await;
    client.enqueue(job("a")).await.unwrap();
    nodes.peers.insert(4, free_address());
    nodes.start(4);
    nodes.notice(4, "to take node 4 in").await;
    let added = client.add_member(4, nodes.peers[&4].to_string()).await.unwrap();
    assert_eq!(added.members[3].role, MemberRole::Awaited);
    let leader = nodes.whole(&client).await;

    let left = until(async || client.remove_member(leader).await.ok()).await;
    assert!(left.members.len() == 3 && left.members.iter().all(|it| it.node != leader));
    nodes.stop(leader);
    lead_with(&client, 4).await;
    assert_eq!(client.show("a").await.unwrap().state, State::Pending);
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_that_make_no_sense_or_would_stop_the_cluster_are_refused() {
    let (mut nodes, client) = Nodes::running().await;
    nodes.stop(3);
    until(async || (!client.cluster().await.unwrap().members[2].reachable).then_some(())).await;
    let taken = nodes.peers[&2].to_string();
    for (outcome, kind) in [
        (client.remove_member(2).await, RefusalKind::Conflict),
        (client.transfer_lead(3).await, RefusalKind::Conflict),
        (client.transfer_lead(9).await, RefusalKind::NotFound),
        (client.add_member(4, taken).await, RefusalKind::Conflict),
        (client.add_member(4, "nowhere").await, RefusalKind::Invalid),
    ] {
        assert_eq!(outcome.unwrap_err().refusal_kind(), Some(kind));
    }
    assert_eq!(client.remove_member(3).await.unwrap().members.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_engine_has_no_members_and_takes_none() {
    let (_rig, client) = Rig::with_client().await;
    assert_eq!(client.cluster().await.unwrap().members, []);
    let refusal = client.add_member(2, "127.0.0.1:1").await.unwrap_err();
    assert!(refusal.to_string().contains("--peer"), "{refusal}");
}

#[test]
fn a_member_must_sync_every_write() {
    let options = Nodes::new().member(1).sync(headrace_engine::SyncMode::Interval);
    assert!(Engine::start(options).unwrap_err().to_string().contains("--sync always"));
}
