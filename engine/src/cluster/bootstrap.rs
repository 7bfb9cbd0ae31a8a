//! Bootstrapping a new cluster, and joining one.
//!
//! An empty folder may be a new node's or a lost disk's, and a majority of such nodes could
//! outvote the one that has the data. So a cluster is bootstrapped only when *every* peer says that
//! it is in none. Any other node waits until a leader adds it.

use raft::eraftpb::HardState;

use super::Replica;
use super::known_peers::REACHABLE_MS;
use super::log::Log;
use super::membership::{Member, MemberState, Membership};
use super::packet::PriorData;
use super::record::{Base, Record, Records};
use super::replica::start_raft;
use crate::storage::Journal;

impl Replica {
    /// The first membership, if this node should bootstrap a cluster now; else what it waits for.
    pub(super) fn plan_bootstrap(&self) -> Result<Membership, String> {
        let (own, now_ms) = (self.config.node, self.now_ms);
        if let Some(outdated) = self.outdated_peer() {
            return Err(outdated);
        }
        let latest = |node| self.known_peers.latest_for(node, now_ms);
        let mut heard = self.known_peers.reachable(now_ms).filter_map(|it| latest(it.id.node()));
        if let Some(member) = heard.find(|peer| peer.cluster != 0) {
            let other = member.id.node();
            return Err(match self.prior_data.yields_to(member.cluster) {
                true => format!("waiting for the cluster of node {other} to take node {own} in"),
                false => format!(
                    "node {own} has data of its own, which joining the cluster of node {other} \
                     would destroy: start it on an empty folder"
                ),
            });
        }
        // Its peers would be proof that there is no cluster. Without any, it listens for a while.
        if self.config.peers.len() == 1 && now_ms < self.started_ms + 2 * REACHABLE_MS {
            return Err("listening for a cluster that this node was in".into());
        }
        let (mut membership, mut with_data) = (Membership::default(), Vec::new());
        for (&node, address) in &self.config.peers {
            let (id, prior_data) = match latest(node) {
                _ if node == own => (self.id, self.prior_data),
                None => return Err(format!("waiting for node {node} at {address} to start")),
                Some(it) if !it.status.peers.iter().eq(self.config.peers.keys()) => {
                    return Err(format!("nodes {own} and {node} were given different peers"));
                }
                Some(it) => (it.id, it.status.prior_data),
            };
            with_data.extend((prior_data != PriorData::Blank).then_some(node));
            membership
                .0
                .insert(node, Member { address: address.clone(), state: MemberState::Voter(id) });
        }
        if let [one, other, ..] = with_data[..] {
            return Err(format!(
                "nodes {one} and {other} both have data, and a new cluster can start from only one"
            ));
        }
        match with_data.first().or(membership.0.keys().next()) {
            Some(&first_leader) if first_leader != own => {
                Err(format!("waiting for node {first_leader} to lead"))
            }
            _ => Ok(membership),
        }
    }

    /// The first leader's database is the state after entry 1, which no log holds. So the others
    /// get it as a snapshot, and until they have they know no membership and cannot stand for
    /// election.
    pub(super) fn bootstrap_if_due(&mut self, journal: &mut Journal) {
        let Ok(membership) = self.plan_bootstrap() else { return };
        self.cluster = self.rng.u64(1..);
        let base = Base { index: 1, term: 1, membership };
        let mut log = Log::default();
        log.hard = HardState { term: 1, ..HardState::default() };
        log.reset(base.clone());

        let mut records = self.entering();
        records.push(&Record::Base(base)).step([].iter(), &log.hard);
        journal.append(&mut records.0, self.now_ms);
        self.applied = 1;
        self.raw = start_raft(self.id, 1, log).expect("a membership of voters is valid");
        self.raw.campaign().expect("a voter may stand");
        tracing::info!(id = %self.id, "founded a cluster");
    }

    /// Whether this node is in `cluster`, which knows its id. If it is in none, it joins.
    pub(super) fn join(&mut self, cluster: u64, journal: &mut Journal) -> bool {
        if self.cluster == 0 && cluster != 0 && self.prior_data.yields_to(cluster) {
            self.cluster = cluster;
            journal.append(&mut self.entering().0, self.now_ms);
            tracing::info!(id = %self.id, "joined a cluster");
        }
        self.cluster != 0 && self.cluster == cluster
    }

    pub(super) fn entering(&self) -> Records {
        let mut records = Records::new();
        records.push(&Record::Enter { id: self.id, cluster: self.cluster });
        records
    }
}
