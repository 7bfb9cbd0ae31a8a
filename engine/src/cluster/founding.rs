//! How a node comes to be in a cluster.
//!
//! An empty folder may be a new node's or a lost disk's, and a majority of such nodes could
//! outvote the one that has the data. So a cluster is founded only when *every* peer says that it
//! is in none. Any other node waits until a leader seats it.

use raft::eraftpb::HardState;

use super::Replica;
use super::contacts::REACHABLE_MS;
use super::log::Log;
use super::packet::Past;
use super::record::{Base, Record, Records};
use super::replica::start_raft;
use super::roster::{Holder, Roster, Seat};
use crate::storage::Journal;

impl Replica {
    /// The first roster, if this node should found a cluster now; else what it waits for.
    pub(super) fn plan_founding(&self) -> Result<Roster, String> {
        let (own, now_ms) = (self.config.node, self.now_ms);
        let latest = |node| self.contacts.speaking_as(node, now_ms);
        let mut heard = self.contacts.reachable(now_ms).filter_map(|it| latest(it.id.node()));
        if let Some(member) = heard.find(|contact| contact.cluster != 0) {
            let other = member.id.node();
            return Err(match self.past.yields_to(member.cluster) {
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
        let (mut roster, mut with_data) = (Roster::default(), Vec::new());
        for (&node, address) in &self.config.peers {
            let (id, past) = match latest(node) {
                _ if node == own => (self.id, self.past),
                None => return Err(format!("waiting for node {node} at {address} to start")),
                Some(it) if !it.intro.peers.iter().eq(self.config.peers.keys()) => {
                    return Err(format!("nodes {own} and {node} were given different peers"));
                }
                Some(it) => (it.id, it.intro.past),
            };
            with_data.extend((past != Past::Blank).then_some(node));
            roster.0.insert(node, Seat { address: address.clone(), holder: Holder::Voter(id) });
        }
        if let [one, other, ..] = with_data[..] {
            return Err(format!(
                "nodes {one} and {other} both have data, and a new cluster can start from only one"
            ));
        }
        match with_data.first().or(roster.0.keys().next()) {
            Some(&founder) if founder != own => Err(format!("waiting for node {founder} to lead")),
            _ => Ok(roster),
        }
    }

    /// The founder's ledger is the state after entry 1, which no log holds. So the others get it
    /// as a snapshot, and until they have they know no roster and cannot stand for election.
    pub(super) fn found_if_due(&mut self, journal: &mut Journal) {
        let Ok(roster) = self.plan_founding() else { return };
        self.cluster = self.rng.u64(1..);
        let base = Base { index: 1, term: 1, roster };
        let mut log = Log::default();
        log.hard = HardState { term: 1, ..HardState::default() };
        log.reset(base.clone());

        let mut records = self.entering();
        records.push(&Record::Base(base)).step([].iter(), &log.hard);
        journal.append(&mut records.0, self.now_ms);
        self.applied = 1;
        self.raw = start_raft(self.id, 1, log).expect("a roster of voters is valid");
        self.raw.campaign().expect("a voter may stand");
        tracing::info!(id = %self.id, "founded a cluster");
    }

    /// Whether this node is in `cluster`, which knows its id. If it is in none, it joins.
    pub(super) fn join(&mut self, cluster: u64, journal: &mut Journal) -> bool {
        if self.cluster == 0 && cluster != 0 && self.past.yields_to(cluster) {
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
