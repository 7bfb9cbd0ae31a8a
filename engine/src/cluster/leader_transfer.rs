//! Transferring leadership to another node.
//!
//! The leader first takes no more requests and lets its entries commit. Its clients then have all
//! their replies, and it keeps its database in place of rebuilding it.

use raft::StateRole;

use super::Replica;
use super::membership::Id;

/// The longest wait for the last entries to commit.
const DRAIN_MS: u64 = 1000;
/// A leader whose disk takes this long over one write makes way.
const STUCK_DISK_MS: u64 = 5000;

#[derive(Clone, Copy)]
pub(super) enum LeaderTransfer {
    Draining {
        to: Id,
        until_ms: u64,
    },
    /// Raft has been told. It gives up after an election timeout.
    Passing,
}

impl Replica {
    /// Starts to pass the lead to the follower that is furthest on, and says whether there is one.
    pub(crate) fn transfer_leadership(&mut self) -> bool {
        let matched = |id: &Id| self.raw.raft.prs().get(id.0).map(|it| it.matched);
        let followers =
            self.membership().voters().filter(|&id| id != self.id && self.is_reachable(id));
        let best = followers.max_by_key(matched);
        best.inspect(|&to| self.transfer_leadership_to(to)).is_some() && self.leader.is_some()
    }

    pub(super) fn transfer_leadership_to(&mut self, to: Id) {
        if let Some(leader) = self.leader.as_mut().filter(|leader| leader.leader_transfer.is_none())
        {
            tracing::info!(node = to.node(), "handing the lead over");
            leader.leader_transfer =
                Some(LeaderTransfer::Draining { to, until_ms: self.now_ms + DRAIN_MS });
        }
    }

    pub(crate) fn is_transferring_leadership(&self) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.leader_transfer.is_some())
    }

    pub(super) fn continue_leader_transfer(&mut self) {
        if self.unsynced.front().is_some_and(|it| self.now_ms > it.since_ms + STUCK_DISK_MS) {
            let raft = &mut self.raw.raft;
            // One whose first entry is stuck has served nobody, and its heartbeats keep others from
            // standing.
            if self.leader.is_none() && raft.state == StateRole::Leader {
                raft.become_follower(raft.term, raft::INVALID_ID);
            }
            self.transfer_leadership();
        }
        let Some(leader) = &mut self.leader else { return };
        let is_drained = leader.proposed == self.applied
            && leader.reply_batches.released == leader.reply_batches.last();
        match leader.leader_transfer {
            Some(LeaderTransfer::Draining { to, until_ms })
                if is_drained || self.now_ms >= until_ms =>
            {
                leader.leader_transfer = Some(LeaderTransfer::Passing);
                self.raw.transfer_leader(to.0);
            }
            Some(LeaderTransfer::Passing) if self.raw.raft.lead_transferee.is_none() => {
                tracing::warn!("the other node did not take the lead: serving again");
                leader.leader_transfer = None;
            }
            _ => {}
        }
    }
}
