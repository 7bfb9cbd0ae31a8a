//! Which node an engine is, and who its peers are.

use std::collections::BTreeMap;

use headrace_wire::check_name;
use headrace_wire::limits::MAX_MEMBERS;

/// An engine's place in a cluster.
///
/// The peers bootstrap a cluster when all of them first meet. From then on the members are those in
/// the replicated log, and the peers say only where to look for them.
#[derive(Clone, Debug)]
pub struct Cluster {
    pub(super) node: u16,
    pub(super) peers: BTreeMap<u16, String>,
}

/// Why a list of peers makes no cluster.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ClusterError(String);

impl Cluster {
    /// Node `node` among `peers`, which gives the number and `HOST:PORT` of every member, this one
    /// included.
    ///
    /// # Errors
    /// If a number or an address stands twice, an address is malformed, or `node` is missing.
    pub fn new(
        node: u16,
        peers: impl IntoIterator<Item = (u16, String)>,
    ) -> Result<Self, ClusterError> {
        let mut known = BTreeMap::new();
        for (peer, address) in peers {
            check_address(&address).map_err(ClusterError)?;
            if known.values().any(|other| *other == address) {
                return Err(ClusterError(format!("two peers have the address {address}")));
            }
            if known.insert(peer, address).is_some() {
                return Err(ClusterError(format!("node {peer} stands twice among the peers")));
            }
        }
        if known.len() > MAX_MEMBERS {
            return Err(ClusterError(format!("a cluster has at most {MAX_MEMBERS} members")));
        }
        if !known.contains_key(&node) {
            return Err(ClusterError(format!("the peers must include this node, {node}")));
        }
        Ok(Self { node, peers: known })
    }

    pub(super) fn own_address(&self) -> &str {
        &self.peers[&self.node]
    }
}

pub(super) fn check_address(address: &str) -> Result<(), String> {
    check_name("address", address).map_err(|refusal| refusal.message)?;
    let reachable = address.rsplit_once(':').is_some_and(|(host, port)| {
        !["", "0.0.0.0", "[::]"].contains(&host)
            && !host.contains(['/', ',', ' ', '='])
            && port.parse::<u16>().is_ok_and(|port| port > 0)
    });
    reachable
        .then_some(())
        .ok_or_else(|| format!("{address:?} is not a HOST:PORT at which others can reach a node"))
}
