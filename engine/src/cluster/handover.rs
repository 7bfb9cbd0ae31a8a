//! Passing the lead to another node.
//!
//! The leader first takes no more requests and lets its entries commit. Its clients then have all
//! their replies, and it keeps its ledger in place of rebuilding it.

use raft::StateRole;

use super::Replica;
use super::roster::Id;

/// The longest wait for the last entries to commit.
const DRAIN_MS: u64 = 1000;
/// A leader whose disk takes this long over one write makes way.
const STUCK_DISK_MS: u64 = 5000;

#[derive(Clone, Copy)]
pub(super) enum Handover {
    Draining {
        to: Id,
        until_ms: u64,
    },
    /// Raft has been told. It gives up after an election timeout.
    Passing,
}

impl Replica {
    /// Starts to pass the lead to the follower that is furthest on, and says whether there is one.
    pub(crate) fn hand_over(&mut self) -> bool {
        let matched = |id: &Id| self.raw.raft.prs().get(id.0).map(|it| it.matched);
        let followers = self.roster().voters().filter(|&id| id != self.id && self.is_reachable(id));
        let best = followers.max_by_key(matched);
        best.inspect(|&to| self.hand_over_to(to)).is_some() && self.lead.is_some()
    }

    pub(super) fn hand_over_to(&mut self, to: Id) {
        if let Some(lead) = self.lead.as_mut().filter(|lead| lead.handover.is_none()) {
            tracing::info!(node = to.node(), "handing the lead over");
            lead.handover = Some(Handover::Draining { to, until_ms: self.now_ms + DRAIN_MS });
        }
    }

    pub(crate) fn is_handing_over(&self) -> bool {
        self.lead.as_ref().is_some_and(|lead| lead.handover.is_some())
    }

    pub(super) fn continue_handover(&mut self) {
        if self.unsynced.front().is_some_and(|it| self.now_ms > it.since_ms + STUCK_DISK_MS) {
            let raft = &mut self.raw.raft;
            // One whose first entry is stuck has served nobody, and its heartbeats keep others from standing.
            if self.lead.is_none() && raft.state == StateRole::Leader {
                raft.become_follower(raft.term, raft::INVALID_ID);
            }
            self.hand_over();
        }
        let Some(lead) = &mut self.lead else { return };
        let is_drained = lead.proposed == self.applied && lead.gates.opened == lead.gates.last();
        match lead.handover {
            Some(Handover::Draining { to, until_ms }) if is_drained || self.now_ms >= until_ms => {
                lead.handover = Some(Handover::Passing);
                self.raw.transfer_leader(to.0);
            }
            Some(Handover::Passing) if self.raw.raft.lead_transferee.is_none() => {
                tracing::warn!("the other node did not take the lead: serving again");
                lead.handover = None;
            }
            _ => {}
        }
    }
}
