//! The requests about a cluster's members.

use headrace_wire::{ClusterChange, ClusterInfo, Request};

use crate::client::expect_reply;
use crate::{Client, Result};

impl Client {
    /// Describes the cluster as its leader sees it. An engine that runs alone has no members.
    pub async fn cluster(&self) -> Result<ClusterInfo> {
        expect_reply!(self.request(Request::Cluster).await?, Cluster).map(|cluster| *cluster)
    }

    /// Has the cluster expect `node` at `HOST:PORT`. It gets its vote once it has caught up.
    pub async fn add_member(&self, node: u16, address: impl Into<String>) -> Result<ClusterInfo> {
        self.change_cluster(ClusterChange::Add(node, address.into())).await
    }

    /// Removes a member, unless no majority would be up without it.
    pub async fn remove_member(&self, node: u16) -> Result<ClusterInfo> {
        self.change_cluster(ClusterChange::Remove(node)).await
    }

    /// Makes `node` the leader.
    pub async fn transfer_lead(&self, node: u16) -> Result<ClusterInfo> {
        self.change_cluster(ClusterChange::Transfer(node)).await
    }

    async fn change_cluster(&self, change: ClusterChange) -> Result<ClusterInfo> {
        let reply = self.request(Request::ChangeCluster(change)).await?;
        expect_reply!(reply, Cluster).map(|cluster| *cluster)
    }
}
