//! The nodes that have sent their status, members or not.

use std::collections::BTreeMap;

use super::membership::Id;
use super::packet::{PacketHeader, PeerStatus};

pub(super) const STATUS_EVERY_MS: u64 = 200;
/// A node that is silent for longer counts as down.
pub(super) const REACHABLE_MS: u64 = 1000;
const MAX_KNOWN_PEERS: usize = 64;

pub(super) struct KnownPeer {
    pub id: Id,
    pub cluster: u64,
    pub status: PeerStatus,
    /// The newest that its release speaks, and so the highest feature level that it supports.
    pub version: u32,
    pub heard_ms: u64,
}

impl KnownPeer {
    pub(super) fn is_reachable(&self, now_ms: u64) -> bool {
        now_ms <= self.heard_ms + REACHABLE_MS
    }

    /// Whether it may become a member of `cluster`.
    pub(super) fn fits(&self, cluster: u64) -> bool {
        self.cluster == cluster || (self.cluster == 0 && self.status.prior_data.yields_to(cluster))
    }
}

#[derive(Default)]
pub(super) struct KnownPeers(BTreeMap<Id, KnownPeer>);

impl KnownPeers {
    pub(super) fn record_status(
        &mut self,
        header: PacketHeader,
        status: PeerStatus,
        version: u32,
        now_ms: u64,
    ) {
        let PacketHeader { from: id, cluster, .. } = header;
        self.0.insert(id, KnownPeer { id, cluster, status, version, heard_ms: now_ms });
        if self.0.len() > MAX_KNOWN_PEERS {
            let stalest = self.0.values().min_by_key(|it| it.heard_ms).map_or(id, |it| it.id);
            self.0.remove(&stalest);
        }
    }

    pub(super) fn hear(&mut self, id: Id, now_ms: u64) {
        if let Some(peer) = self.0.get_mut(&id) {
            peer.heard_ms = now_ms;
        }
    }

    pub(super) fn get(&self, id: Id) -> Option<&KnownPeer> {
        self.0.get(&id)
    }

    pub(super) fn reachable(&self, now_ms: u64) -> impl Iterator<Item = &KnownPeer> {
        self.0.values().filter(move |peer| peer.is_reachable(now_ms))
    }

    /// The reachable peer with the number `node` that was heard from last.
    pub(super) fn latest_for(&self, node: u16, now_ms: u64) -> Option<&KnownPeer> {
        self.reachable(now_ms).filter(|it| it.id.node() == node).max_by_key(|it| it.heard_ms)
    }
}
