//! The cluster as this node would describe it.

use std::time::Duration;

use headrace_wire::frame::VERSION;
use headrace_wire::{ClusterInfo, MemberInfo, MemberRole};

use super::Replica;
use super::membership::{Member, MemberState};

impl Replica {
    pub(crate) fn view(&self) -> ClusterInfo {
        let logged = self.membership().0.iter();
        let mut members: Vec<_> =
            logged.map(|(&node, member)| self.describe(node, member)).collect();
        if members.is_empty() {
            let peers = self.config.peers.iter().map(|(&node, address)| {
                self.describe(
                    node,
                    &Member { address: address.clone(), state: MemberState::Nobody },
                )
            });
            members.extend(peers);
        }
        let view = ClusterInfo::default()
            .node(self.config.node)
            .members(members)
            .feature_level(self.level);
        view.term(self.raw.raft.term).committed(self.committed()).notice(self.notice())
    }

    fn describe(&self, node: u16, member: &Member) -> MemberInfo {
        let role = match member.state {
            MemberState::Nobody => MemberRole::Awaited,
            MemberState::Learner(_) => MemberRole::Learner,
            MemberState::Voter(id) if id.0 == self.raw.raft.leader_id => MemberRole::Leader,
            MemberState::Voter(_) => MemberRole::Follower,
        };
        let info = MemberInfo::default().node(node).address(&member.address).role(role);
        let id = member.state.id();
        let progress =
            id.filter(|_| self.leader.is_some()).and_then(|id| self.raw.raft.prs().get(id.0));
        let info = info.behind(progress.map(|it| self.committed().saturating_sub(it.matched)));
        if node == self.config.node && id.is_none_or(|id| id == self.id) {
            let info = info.supported_level(VERSION);
            return info.reachable(true).silent_for(Duration::ZERO).disk_full(self.disk_full);
        }
        let Some(peer) = self.peer_for(node, member) else { return info };
        info.address(id.map_or(&member.address, |_| &peer.status.address))
            .reachable(peer.is_reachable(self.now_ms))
            .silent_for(Duration::from_millis(self.now_ms - peer.heard_ms))
            .disk_full(peer.status.disk_full)
            .supported_level(peer.version)
    }

    /// What stands in this node's way, or in that of another which wants to join.
    pub(crate) fn notice(&self) -> String {
        let (own, membership) = (self.config.node, self.membership());
        if self.cluster == 0 {
            return self.plan_bootstrap().err().unwrap_or_default();
        }
        if membership.0.is_empty() {
            return format!("node {own} is waiting for the leader's snapshot");
        }
        if !membership.has(self.id) {
            return format!("node {own} is not a member");
        }
        if let Some(outdated) = self.outdated_peer() {
            return outdated;
        }
        if !membership.is_majority(|id| self.is_reachable(id)) {
            return format!("node {own} cannot reach a majority");
        }
        let mut outsiders =
            self.known_peers.reachable(self.now_ms).filter(|it| !membership.has(it.id));
        let notice = outsiders.find_map(|outsider| {
            let (node, address) = (outsider.id.node(), &outsider.status.address);
            match membership.0.get(&node) {
                _ if !outsider.fits(self.cluster) => {
                    Some("has other data, and cannot join with it")
                }
                Some(member) if member.address == *address => None,
                Some(_) => Some("is expected at another address"),
                None => Some("is up, and is not a member"),
            }
            .map(|why| format!("node {node} at {address} {why}"))
        });
        notice.unwrap_or_default()
    }
}

#[cfg(test)]
impl Replica {
    pub(crate) fn id(&self) -> u64 {
        self.id.0
    }

    pub(crate) fn applied_level(&self) -> u32 {
        self.db.as_ref().map_or(1, crate::core::Restorer::level)
    }

    pub(crate) fn voters(&self) -> Vec<u64> {
        self.membership().voters().map(|id| id.0).collect()
    }
}
