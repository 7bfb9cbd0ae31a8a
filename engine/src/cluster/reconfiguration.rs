//! Membership changes on the leader: those that operators ask for, and admitting the nodes that
//! come up.
//!
//! One member changes at a time. A new node is a learner until it has caught up. A node that comes
//! back with another id, as one does that lost its disk, first has its old id removed.

use headrace_wire::limits::MAX_MEMBERS;
use headrace_wire::{ClusterChange, Refusal, RefusalKind, Reply};
use raft::eraftpb::ConfChange;

use super::Replica;
use super::config::check_address;
use super::known_peers::{REACHABLE_MS, STATUS_EVERY_MS};
use super::membership::{Id, Member, MemberState, Membership};
use crate::core::ConnId;

const MAX_CHANGE_REQUESTS: usize = 16;

/// A change that a client waits for.
pub(crate) struct ChangeRequest {
    conn: ConnId,
    request: u64,
    change: ClusterChange,
    /// An earlier copy of the request may have been carried out.
    may_be_done: bool,
    /// The lead was offered to another node for its sake.
    tried_transfer: bool,
}

impl ChangeRequest {
    pub(crate) fn new(conn: ConnId, request: u64, change: ClusterChange, resent: bool) -> Self {
        Self { conn, request, change, may_be_done: resent, tried_transfer: false }
    }
}

/// What a requested change needs next.
enum ChangeStep {
    Done,
    Propose(Membership),
    /// The client loses its connection, and asks the new leader again.
    TransferLeadership(Option<Id>),
}

fn conflict(message: String) -> Refusal {
    Refusal::new(RefusalKind::Conflict, message)
}

impl Replica {
    /// The reply comes through [`Replica::take_answers`].
    pub(crate) fn request_change(&mut self, pending: ChangeRequest) {
        let Some(leader) = &mut self.leader else { return };
        if leader.change_requests.len() < MAX_CHANGE_REQUESTS {
            return leader.change_requests.push_back(pending);
        }
        let refusal = Refusal::new(RefusalKind::Full, "too many changes are waiting already");
        leader.answers.push((pending.conn, pending.request, Reply::Refused(refusal)));
    }

    pub(crate) fn take_answers(&mut self) -> Vec<(ConnId, u64, Reply)> {
        self.leader.as_mut().map(|leader| std::mem::take(&mut leader.answers)).unwrap_or_default()
    }

    pub(super) fn reconfigure(&mut self) {
        self.continue_leader_transfer();
        let is_busy = self.is_transferring_leadership() || self.raw.raft.has_pending_conf();
        // It judges who is down only when it has listened for long enough.
        let has_listened = self.now_ms > self.started_ms + REACHABLE_MS;
        let committed = self.committed();
        let Some(leader) = self.leader.as_mut().filter(|_| !is_busy) else { return };
        if let Some(pending) = leader.change_requests.pop_front() {
            self.advance_change(pending);
        } else if self.now_ms >= leader.review_at_ms && has_listened {
            leader.review_at_ms = self.now_ms + STATUS_EVERY_MS;
            let watermark = std::mem::replace(&mut leader.watermark, committed);
            let mut members = self.membership().0.iter();
            let change = members
                .find_map(|(&node, it)| Some((node, self.review_member(node, it, watermark)?)));
            if let Some((node, member)) = change {
                self.propose_membership(&self.membership().with(node, Some(member)));
            }
        }
    }

    /// What `member` should become, if it should change.
    fn review_member(&self, node: u16, member: &Member, watermark: u64) -> Option<Member> {
        let with = |state| Some(Member { state, address: member.address.clone() });
        let Some(id) = member.state.id().filter(|&id| self.is_reachable(id)) else {
            let newcomer = self.known_peers.latest_for(node, self.now_ms)?;
            return match member.state {
                _ if newcomer.version < self.level => None,
                _ if !newcomer.fits(self.cluster) || newcomer.status.address != member.address => {
                    None
                }
                MemberState::Nobody => with(MemberState::Learner(newcomer.id)),
                _ => with(MemberState::Nobody),
            };
        };
        let address = if id == self.id { self.config.own_address() } else { self.address_of(id)? };
        if address != member.address {
            return Some(Member { address: address.into(), state: member.state });
        }
        let matched = self.raw.raft.prs().get(id.0)?.matched;
        let has_caught_up = member.state == MemberState::Learner(id) && matched >= watermark;
        with(MemberState::Voter(id)).filter(|_| has_caught_up && watermark > 0)
    }

    /// Raft is told of the change when the entry is applied, from the two memberships.
    fn propose_membership(&mut self, membership: &Membership) {
        let Some(leader) = &mut self.leader else { return };
        let proposed = self.raw.propose_conf_change(membership.encode(), ConfChange::default());
        proposed.expect("a leader takes proposals");
        leader.proposed = self.raw.raft.raft_log.last_index();
    }

    fn advance_change(&mut self, mut pending: ChangeRequest) {
        let reply = match self.next_step(&pending) {
            Ok(ChangeStep::Done) => Some(Reply::Cluster(self.view().into())),
            Ok(ChangeStep::Propose(membership)) => {
                pending.may_be_done = true;
                self.propose_membership(&membership);
                None
            }
            Ok(ChangeStep::TransferLeadership(_)) if pending.tried_transfer => {
                let cause = "the other node did not take the lead in time";
                Some(Reply::Refused(Refusal::new(RefusalKind::Unavailable, cause)))
            }
            Ok(ChangeStep::TransferLeadership(to)) => {
                pending.tried_transfer = true;
                match to {
                    Some(to) => self.transfer_leadership_to(to),
                    None => _ = self.transfer_leadership(),
                }
                None
            }
            Err(refusal) => Some(Reply::Refused(refusal)),
        };
        let Some(leader) = &mut self.leader else { return };
        match reply {
            Some(reply) => leader.answers.push((pending.conn, pending.request, reply)),
            None => leader.change_requests.push_front(pending),
        }
    }

    fn next_step(&self, pending: &ChangeRequest) -> Result<ChangeStep, Refusal> {
        let is_member = |node| self.membership().0.contains_key(&node);
        match pending.change {
            ClusterChange::Add(node, ref address) => self.plan_add(node, address),
            ClusterChange::Remove(node) if is_member(node) => self.plan_remove(node),
            ClusterChange::Remove(_) if pending.may_be_done => Ok(ChangeStep::Done),
            ClusterChange::Transfer(node) if is_member(node) => match self.membership().state(node)
            {
                MemberState::Voter(id) if id == self.id => Ok(ChangeStep::Done),
                MemberState::Voter(id) if self.is_reachable(id) => {
                    Ok(ChangeStep::TransferLeadership(Some(id)))
                }
                MemberState::Voter(_) => Err(conflict(format!("node {node} cannot be reached"))),
                _ => Err(conflict(format!("node {node} has not caught up yet"))),
            },
            ClusterChange::Remove(node) | ClusterChange::Transfer(node) => {
                Err(Refusal::new(RefusalKind::NotFound, format!("node {node} is not a member")))
            }
            _ => Err(Refusal::new(RefusalKind::Unsupported, "this engine cannot do that")),
        }
    }

    fn plan_add(&self, node: u16, address: &str) -> Result<ChangeStep, Refusal> {
        check_address(address).map_err(Refusal::invalid)?;
        let (membership, state) = (self.membership(), self.membership().state(node));
        match membership.0.iter().find(|(_, member)| member.address == address) {
            Some((&same, _)) if same == node => return Ok(ChangeStep::Done),
            Some((other, _)) => return Err(conflict(format!("node {other} is at {address}"))),
            None => {}
        }
        if state.id().is_some_and(|id| self.is_reachable(id)) {
            let at = &membership.0[&node].address;
            return Err(conflict(format!("node {node} is a member already, and is up at {at}")));
        }
        let next = membership.with(node, Some(Member { address: address.into(), state }));
        if next.0.len() > MAX_MEMBERS {
            return Err(conflict(format!("a cluster has at most {MAX_MEMBERS} members")));
        }
        Ok(ChangeStep::Propose(next))
    }

    fn plan_remove(&self, node: u16) -> Result<ChangeStep, Refusal> {
        let next = self.membership().with(node, None);
        if !next.is_majority(|id| self.is_reachable(id)) {
            return Err(conflict(format!(
                "without node {node}, no majority of voters would be up"
            )));
        }
        Ok(if node == self.config.node {
            ChangeStep::TransferLeadership(None)
        } else {
            ChangeStep::Propose(next)
        })
    }
}
