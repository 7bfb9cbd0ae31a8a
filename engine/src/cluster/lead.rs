//! Taking the lead, proposing the core's events, and giving the lead up.

use std::collections::VecDeque;

use headrace_wire::Reply;
use raft::StateRole;

use super::gates::Gates;
use super::handover::Handover;
use super::{Halt, Replica, Wish};
use crate::core::{ConnId, Core, Now};
use crate::storage::Journal;

/// What a node has only while it serves.
#[derive(Default)]
pub(super) struct Lead {
    term: u64,
    /// The last entry proposed. The core's ledger stands after it.
    pub proposed: u64,
    pub gates: Gates,
    pub handover: Option<Handover>,
    pub wishes: VecDeque<Wish>,
    pub answers: Vec<(ConnId, u64, Reply)>,
    /// The commit index when the steward last looked: a learner that has it has caught up.
    pub watermark: u64,
    pub steward_at_ms: u64,
}

impl Replica {
    /// The core to serve with, once this node leads and has applied an entry of its own term.
    /// Only then does its ledger hold all that any earlier leader acknowledged.
    pub(crate) fn take_lead(&mut self, now: Now) -> Option<Core> {
        let (raft, is_due) = (&self.raw.raft, self.may_take_lead());
        let mut ledger = self.ledger.take_if(|_| is_due)?;
        ledger.set_policy(self.policy.clone());
        let core = ledger.finish(now).map_err(|it| self.halt = Some(Halt::Corrupt(it))).ok()?;
        tracing::info!(term = raft.term, "leading");
        self.lead = Some(Lead { term: raft.term, proposed: self.applied, ..Lead::default() });
        self.receipt = None;
        Some(core)
    }

    pub(super) fn may_take_lead(&self) -> bool {
        let (raft, log) = (&self.raw.raft, &self.raw.raft.raft_log);
        let is_current = raft.state == StateRole::Leader && log.applied == log.last_index();
        is_current && self.ledger.is_some() && self.halt.is_none()
    }

    /// Whether it has a core out that it may no longer serve with.
    pub(crate) fn is_deposed(&self) -> bool {
        let raft = &self.raw.raft;
        self.lead.as_ref().is_some_and(|it| raft.state != StateRole::Leader || raft.term != it.term)
    }

    /// Takes the core back. Its ledger is of use only if all that it holds is committed.
    pub(crate) fn step_down(&mut self, mut core: Core) {
        let is_committed = self.lead.take().is_some_and(|lead| lead.proposed == self.applied);
        self.withdraw_capture();
        if is_committed && core.events().is_empty() {
            tracing::info!("no longer leading");
            self.ledger = Some(core.into_restorer());
        } else {
            tracing::warn!("no longer leading: dropping what was not committed");
            self.halt.get_or_insert(Halt::Rebuild);
        }
    }

    /// Whether the core may take requests, with `pending_bytes` of events not yet proposed.
    pub(crate) fn has_room(&self, pending_bytes: usize) -> bool {
        !self.is_stopped()
            && (self.lead.as_ref())
                .is_none_or(|lead| lead.handover.is_none() && lead.gates.has_room(pending_bytes))
    }

    /// Whether Raft would take a proposal. It takes none while the lead passes to another node.
    pub(crate) fn can_propose(&self) -> bool {
        !self.is_stopped() && self.raw.raft.lead_transferee.is_none()
    }

    /// Empties `events` into the next entry, and returns the gate for the replies made so far, if
    /// there are any. Call it only if it [can propose](Self::can_propose).
    pub(crate) fn propose(&mut self, events: &mut Vec<u8>, has_replies: bool) -> u64 {
        let Some(lead) = &mut self.lead else { return 0 };
        if !events.is_empty() {
            self.raw.propose(Vec::new(), events.clone()).expect("a leader takes proposals");
            lead.proposed = self.raw.raft.raft_log.last_index();
        }
        if has_replies || !events.is_empty() {
            lead.gates.add(lead.proposed, events.len());
        }
        events.clear();
        events.shrink_to(1 << 20);
        lead.gates.last()
    }

    /// The last gate whose replies may leave. What a follower says is behind gate zero.
    pub(crate) fn opened_gate(&self) -> u64 {
        self.lead.as_ref().map_or(0, |lead| lead.gates.opened)
    }

    pub(super) fn open_gates(&mut self) {
        let committed = self.committed();
        let Some(lead) = &mut self.lead else { return };
        lead.gates.open(committed);
        if let Some(context) = lead.gates.question() {
            self.raw.read_index(context);
        }
    }

    /// Does the periodic work, right after a proposal: snapshots, members, and trimming the log.
    /// Says whether enqueues must be refused, because this disk or a majority's is nearly full.
    pub(crate) fn maintain(&mut self, core: Option<&mut Core>, journal: &mut Journal) -> bool {
        self.settle(journal);
        if self.is_stopped() {
            return self.disk_full;
        }
        self.keep_snapshots(core, journal);
        self.steer();
        self.settle(journal);
        let is_full = |id| self.contacts.get(id).is_some_and(|it| it.intro.disk_full);
        let (roster, has_room) = (self.roster(), |id| self.is_reachable(id) && !is_full(id));
        self.disk_full || (roster.voters().any(is_full) && !roster.is_majority(has_room))
    }

    /// An estimate of a snapshot's size.
    pub(crate) fn live_bytes(&self, core: Option<&Core>) -> u64 {
        let of_ledger = self.ledger.as_ref().map(|ledger| ledger.live_bytes());
        core.map(Core::live_bytes).or(of_ledger).unwrap_or(0)
    }
}
