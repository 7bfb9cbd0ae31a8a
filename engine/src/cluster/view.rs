//! The cluster as this node would describe it.

use std::time::Duration;

use headrace_wire::{ClusterInfo, MemberInfo, MemberRole};

use super::Replica;
use super::roster::{Holder, Seat};

impl Replica {
    pub(crate) fn view(&self) -> ClusterInfo {
        let seats = self.roster().0.iter();
        let mut members: Vec<_> = seats.map(|(&node, seat)| self.describe(node, seat)).collect();
        if members.is_empty() {
            let peers = self.config.peers.iter().map(|(&node, address)| {
                self.describe(node, &Seat { address: address.clone(), holder: Holder::Nobody })
            });
            members.extend(peers);
        }
        let view = ClusterInfo::default().node(self.config.node).members(members);
        view.term(self.raw.raft.term).committed(self.committed()).notice(self.notice())
    }

    fn describe(&self, node: u16, seat: &Seat) -> MemberInfo {
        let role = match seat.holder {
            Holder::Nobody => MemberRole::Awaited,
            Holder::Learner(_) => MemberRole::Learner,
            Holder::Voter(id) if id.0 == self.raw.raft.leader_id => MemberRole::Leader,
            Holder::Voter(_) => MemberRole::Follower,
        };
        let member = MemberInfo::default().node(node).address(&seat.address).role(role);
        let id = seat.holder.id();
        let progress =
            id.filter(|_| self.lead.is_some()).and_then(|id| self.raw.raft.prs().get(id.0));
        let member = member.behind(progress.map(|it| self.committed().saturating_sub(it.matched)));
        if node == self.config.node && id.is_none_or(|id| id == self.id) {
            return member.reachable(true).silent_for(Duration::ZERO).disk_full(self.disk_full);
        }
        let contact = match id {
            Some(id) => self.contacts.get(id),
            None => self.contacts.speaking_as(node, self.now_ms),
        };
        let Some(contact) = contact else { return member };
        member
            .address(id.map_or(&seat.address, |_| &contact.intro.address))
            .reachable(contact.is_reachable(self.now_ms))
            .silent_for(Duration::from_millis(self.now_ms - contact.heard_ms))
            .disk_full(contact.intro.disk_full)
    }

    /// What stands in this node's way, or in that of another which wants a seat.
    pub(crate) fn notice(&self) -> String {
        let (own, roster) = (self.config.node, self.roster());
        if self.cluster == 0 {
            return self.plan_founding().err().unwrap_or_default();
        }
        if roster.0.is_empty() {
            return format!("node {own} is waiting for the leader's snapshot");
        }
        if !roster.has(self.id) {
            return format!("node {own} is not a member");
        }
        if !roster.is_majority(|id| self.is_reachable(id)) {
            return format!("node {own} cannot reach a majority");
        }
        let mut strangers = self.contacts.reachable(self.now_ms).filter(|it| !roster.has(it.id));
        let notice = strangers.find_map(|stranger| {
            let (node, address) = (stranger.id.node(), &stranger.intro.address);
            match roster.0.get(&node) {
                _ if !stranger.fits(self.cluster) => {
                    Some("has other data, and cannot join with it")
                }
                Some(seat) if seat.address == *address => None,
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

    pub(crate) fn voters(&self) -> Vec<u64> {
        self.roster().voters().map(|id| id.0).collect()
    }
}
