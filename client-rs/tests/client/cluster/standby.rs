//! An idle client does not ping, and still follows the lead when its leader falls silent.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use headrace_client::{Claimed, Client, Options, Result};
use headrace_engine::Engine;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::rig::{Nodes, lead_with, until};
use crate::rig::{HOUR, claim, job, patient, soon};

/// Longer than two of the pings that a client without standby connections sends.
const QUIET: Duration = Duration::from_millis(1500);

/// Carries one connection to node 1, and never passes on its end, like a machine that is unplugged.
struct Relay {
    options: Options,
    /// The client's requests, if it makes one at a time.
    writes: Arc<AtomicUsize>,
}

impl Relay {
    async fn start(nodes: &Nodes) -> Self {
        let (listener, leader) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), nodes.peers[&1]);
        let options = patient(&listener.local_addr().unwrap().to_string());
        let writes = Arc::<AtomicUsize>::default();
        let counted = Arc::clone(&writes);
        tokio::spawn(async move {
            let (mut client, _) = listener.accept().await.unwrap();
            let mut engine = TcpStream::connect(leader).await.unwrap();
            let ((mut from_client, mut to_client), (mut from_engine, mut to_engine)) =
                (client.split(), engine.split());
            let requests = async {
                let mut bytes = [0; 4096];
                while let Ok(len @ 1..) = from_client.read(&mut bytes).await {
                    counted.fetch_add(1, Relaxed);
                    let _ = to_engine.write_all(&bytes[..len]).await;
                }
            };
            let _ = tokio::join!(requests, copy(&mut from_engine, &mut to_client), pending::<()>());
        });
        Self { options, writes }
    }

    /// Waits until a claim has waited with no ping beside it, and then leaves another waiting.
    async fn wait_quietly(&self, client: Client) -> JoinHandle<Result<Vec<Claimed>>> {
        until(async || {
            let before = self.writes.load(Relaxed);
            assert_eq!(client.claim(&claim().wait(QUIET)).await.unwrap(), []);
            (self.writes.load(Relaxed) == before + 1).then_some(())
        })
        .await;
        let before = self.writes.load(Relaxed);
        let waiting = tokio::spawn(async move { client.claim(&claim().wait(HOUR)).await });
        until(async || (self.writes.load(Relaxed) > before).then_some(())).await;
        waiting
    }

    async fn assert_follows_to_node_3(
        &self,
        admin: &Client,
        waiting: JoinHandle<Result<Vec<Claimed>>>,
    ) {
        let before = self.writes.load(Relaxed);
        lead_with(admin, 3).await;
        admin.enqueue(job("late")).await.unwrap();
        assert_eq!(soon(waiting).await.unwrap().unwrap()[0].lease.id, "late");
        assert_eq!(self.writes.load(Relaxed), before, "it took a ping to notice");
    }
}

fn connections(nodes: &Nodes, node: u16) -> u64 {
    nodes.engines[&node].handle().stats().connections
}

#[tokio::test(flavor = "multi_thread")]
async fn the_next_leader_serves_on_the_standby_connection() {
    let (nodes, admin) = Nodes::running().await;
    lead_with(&admin, 1).await;
    let (relay, may_dial) = (Relay::start(&nodes).await, Arc::new(AtomicBool::new(true)));
    let allowed = Arc::clone(&may_dial);
    // No hello can carry a token of this length.
    let token = move || if allowed.load(Relaxed) { String::new() } else { "x".repeat(1 << 20) };
    let client = relay.options.clone().token_from(token).connect().await.unwrap();
    until(async || (connections(&nodes, 3) == 2).then_some(())).await;
    let waiting = relay.wait_quietly(client).await;

    may_dial.store(false, Relaxed);
    relay.assert_follows_to_node_3(&admin, waiting).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_names_a_leader_that_had_no_room_for_a_standby_connection() {
    let mut nodes = Nodes::new();
    (1..=2).for_each(|node| nodes.start(node));
    nodes.engines.insert(3, Engine::start(nodes.member(3).max_connections(3)).unwrap());
    let admin = nodes.client(1).await;
    nodes.whole(&admin).await;
    lead_with(&admin, 1).await;
    let crowd = [(); 3].map(|()| std::net::TcpStream::connect(nodes.peers[&3]).unwrap());
    let relay = Relay::start(&nodes).await;
    let waiting = relay.wait_quietly(relay.options.clone().connect().await.unwrap()).await;

    drop(crowd);
    relay.assert_follows_to_node_3(&admin, waiting).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn standby_connections_come_back_after_a_restart_and_end_with_their_client() {
    let (mut nodes, client) = Nodes::running().await;
    lead_with(&client, 1).await;
    until(async || (connections(&nodes, 2) == 1).then_some(())).await;
    nodes.stop(2);
    nodes.start(2);
    nodes.whole(&client).await;
    until(async || (connections(&nodes, 2) == 1).then_some(())).await;
    drop(client);
    until(async || (1..=3).all(|node| connections(&nodes, node) == 0).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_with_no_standby_connection_keeps_pinging() {
    let (nodes, admin) = Nodes::running().await;
    lead_with(&admin, 1).await;
    let (relay, is_first) = (Relay::start(&nodes).await, AtomicBool::new(true));
    let token =
        move || if is_first.swap(false, Relaxed) { String::new() } else { "x".repeat(1 << 20) };
    let _client = relay.options.clone().token_from(token).connect().await.unwrap();
    // At the pace of an idle client, this many would take longer than the test waits.
    until(async || (relay.writes.load(Relaxed) > 6).then_some(())).await;
}
