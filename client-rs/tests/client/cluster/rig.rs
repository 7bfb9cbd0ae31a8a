//! Engines of one cluster, in this process.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use headrace_client::{Client, ClusterInfo, MemberRole};
use headrace_engine::{Cluster, Engine, Options};
use tempfile::TempDir;

use crate::rig::{patient, soon};

pub(super) struct Nodes {
    pub engines: BTreeMap<u16, Engine>,
    pub peers: BTreeMap<u16, SocketAddr>,
    folder: TempDir,
}

/// On a loopback address of its own, no other test takes the port while the engine is down.
pub(super) fn free_address() -> SocketAddr {
    let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap()
}

pub(super) async fn until<T>(mut check: impl AsyncFnMut() -> Option<T>) -> T {
    soon(async {
        loop {
            match check().await {
                Some(value) => return value,
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    })
    .await
}

impl Nodes {
    /// Nodes 1 to 3, none of which runs.
    pub(super) fn new() -> Self {
        let peers = (1..=3).map(|node| (node, free_address())).collect();
        Self { engines: BTreeMap::new(), peers, folder: tempfile::tempdir().unwrap() }
    }

    pub(super) async fn running() -> (Self, Client) {
        let mut nodes = Self::new();
        (1..=3).for_each(|node| nodes.start(node));
        let client = nodes.client(3).await;
        nodes.whole(&client).await;
        (nodes, client)
    }

    pub(super) fn data(&self, node: u16) -> PathBuf {
        self.folder.path().join(node.to_string())
    }

    pub(super) fn alone(&self, node: u16) -> Options {
        Options::new(self.data(node)).listen(self.peers[&node])
    }

    pub(super) fn member(&self, node: u16) -> Options {
        let peers = self.peers.iter().map(|(&node, address)| (node, address.to_string()));
        self.alone(node).cluster(Cluster::new(node, peers).unwrap())
    }

    pub(super) fn start(&mut self, node: u16) {
        self.engines.insert(node, Engine::start(self.member(node)).unwrap());
    }

    pub(super) fn stop(&mut self, node: u16) {
        let engine = self.engines.remove(&node).unwrap();
        engine.handle().stop();
        engine.wait().unwrap();
    }

    pub(super) fn wipe(&mut self, node: u16) {
        self.stop(node);
        std::fs::remove_dir_all(self.data(node)).unwrap();
    }

    /// A client that is given the address of one node.
    pub(super) async fn client(&self, node: u16) -> Client {
        soon(patient(&self.peers[&node].to_string()).connect()).await.unwrap()
    }

    pub(super) fn view(&self, node: u16) -> ClusterInfo {
        self.engines[&node].handle().cluster()
    }

    pub(super) async fn notice(&self, node: u16, text: &str) {
        until(async || self.view(node).notice.contains(text).then_some(())).await;
    }

    /// Waits until each running node knows that it votes and the leader agrees. Returns the leader.
    pub(super) async fn whole(&self, client: &Client) -> u16 {
        let votes = |cluster: &ClusterInfo, node| {
            let mut roles = cluster.members.iter().filter(|it| it.node == node && it.reachable);
            roles.any(|it| matches!(it.role, MemberRole::Leader | MemberRole::Follower))
        };
        until(async || {
            let cluster = client.cluster().await.unwrap();
            let is_in = |&node: &u16| {
                let own = self.view(node);
                votes(&cluster, node) && votes(&own, node) && own.committed >= cluster.committed
            };
            self.engines.keys().all(is_in).then_some(cluster.node)
        })
        .await
    }
}

/// On a loaded machine a node may miss the moment at which it is offered the lead.
pub(super) async fn lead_with(client: &Client, node: u16) {
    until(async || client.transfer_lead(node).await.ok()).await;
}
