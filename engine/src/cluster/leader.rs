//! Becoming the leader, proposing the core's events, and stepping down.

use std::collections::VecDeque;

use headrace_wire::Reply;
use raft::StateRole;

use super::leader_transfer::LeaderTransfer;
use super::reply_batches::ReplyBatches;
use super::{ChangeRequest, Halt, Replica};
use crate::core::{ConnId, Core, Now};
use crate::storage::Journal;

/// What a node has only while it leads.
#[derive(Default)]
pub(super) struct LeaderState {
    term: u64,
    /// The last entry proposed. The core's database stands after it.
    pub proposed: u64,
    pub reply_batches: ReplyBatches,
    pub leader_transfer: Option<LeaderTransfer>,
    pub change_requests: VecDeque<ChangeRequest>,
    pub answers: Vec<(ConnId, u64, Reply)>,
    /// The commit index at the last review of the members: a learner that has it has caught up.
    pub watermark: u64,
    pub review_at_ms: u64,
}

impl Replica {
    /// The core to serve with, once this node leads and has applied an entry of its own term.
    /// Only then does its database hold all that any earlier leader acknowledged.
    pub(crate) fn start_leading(&mut self, now: Now) -> Option<Core> {
        let (raft, is_due) = (&self.raw.raft, self.may_start_leading());
        let mut db = self.db.take_if(|_| is_due)?;
        db.set_policy(self.policy.clone());
        let core = db.finish(now).map_err(|it| self.halt = Some(Halt::Corrupt(it))).ok()?;
        tracing::info!(term = raft.term, "leading");
        self.leader =
            Some(LeaderState { term: raft.term, proposed: self.applied, ..LeaderState::default() });
        self.incoming = None;
        Some(core)
    }

    pub(super) fn may_start_leading(&self) -> bool {
        let (raft, log) = (&self.raw.raft, &self.raw.raft.raft_log);
        let is_current = raft.state == StateRole::Leader && log.applied == log.last_index();
        is_current && self.db.is_some() && self.halt.is_none()
    }

    /// Whether it has a core out that it may no longer serve with.
    pub(crate) fn is_deposed(&self) -> bool {
        let raft = &self.raw.raft;
        self.leader
            .as_ref()
            .is_some_and(|it| raft.state != StateRole::Leader || raft.term != it.term)
    }

    /// Takes the core back. Its database is of use only if all that it holds is committed.
    pub(crate) fn step_down(&mut self, mut core: Core) {
        let is_committed = self.leader.take().is_some_and(|leader| leader.proposed == self.applied);
        self.withdraw_capture();
        if is_committed && core.events().is_empty() {
            tracing::info!("no longer leading");
            self.db = Some(core.into_restorer());
        } else {
            tracing::warn!("no longer leading: dropping what was not committed");
            self.halt.get_or_insert(Halt::Rebuild);
        }
    }

    /// Whether the core may take requests, with `pending_bytes` of events not yet proposed.
    pub(crate) fn has_room(&self, pending_bytes: usize) -> bool {
        !self.is_stopped()
            && (self.leader.as_ref()).is_none_or(|leader| {
                leader.leader_transfer.is_none() && leader.reply_batches.has_room(pending_bytes)
            })
    }

    /// Whether Raft would take a proposal. It takes none while the lead passes to another node.
    pub(crate) fn can_propose(&self) -> bool {
        !self.is_stopped() && self.raw.raft.lead_transferee.is_none()
    }

    /// Empties `events` into the next entry, and returns the batch number of the replies made so
    /// far, if there are any. Call it only if it [can propose](Self::can_propose).
    pub(crate) fn propose(&mut self, events: &mut Vec<u8>, has_replies: bool) -> u64 {
        let Some(leader) = &mut self.leader else { return 0 };
        if !events.is_empty() {
            self.raw.propose(Vec::new(), events.clone()).expect("a leader takes proposals");
            leader.proposed = self.raw.raft.raft_log.last_index();
        }
        if has_replies || !events.is_empty() {
            leader.reply_batches.add(leader.proposed, events.len());
        }
        events.clear();
        events.shrink_to(1 << 20);
        leader.reply_batches.last()
    }

    /// Has the replies of the last proposal confirmed at once, in a round of their own if need be.
    pub(crate) fn hurry_replies(&mut self) {
        if let Some(leader) = &mut self.leader {
            leader.reply_batches.hurry();
        }
    }

    /// The term, if another node is known to lead it, or this one `is_serving`.
    pub(crate) fn term_with_leader(&self, is_serving: bool) -> Option<u64> {
        let raft = &self.raw.raft;
        let is_led_by_another = ![raft::INVALID_ID, self.id.0].contains(&raft.leader_id);
        (is_serving || is_led_by_another).then_some(raft.term)
    }

    /// The last batch whose replies may leave. A follower's replies are batch zero.
    pub(crate) fn released_batch(&self) -> u64 {
        self.leader.as_ref().map_or(0, |leader| leader.reply_batches.released)
    }

    pub(super) fn release_replies(&mut self) {
        let committed = self.committed();
        let Some(leader) = &mut self.leader else { return };
        leader.reply_batches.release(committed);
        if let Some(context) = leader.reply_batches.read_index_context(self.now_ms) {
            self.raw.read_index(context);
        }
    }

    /// Does the periodic work, right after a proposal: snapshots, members, and trimming the log.
    /// Says whether enqueues must be refused, because this disk or a majority's is nearly full.
    pub(crate) fn maintain(&mut self, core: Option<&mut Core>, journal: &mut Journal) -> bool {
        self.process_ready(journal);
        if self.is_stopped() {
            return self.disk_full;
        }
        self.keep_snapshots(core, journal);
        self.reconfigure();
        self.process_ready(journal);
        let is_full = |id| self.known_peers.get(id).is_some_and(|it| it.status.disk_full);
        let (membership, has_room) =
            (self.membership(), |id| self.is_reachable(id) && !is_full(id));
        self.disk_full || (membership.voters().any(is_full) && !membership.is_majority(has_room))
    }

    /// An estimate of a snapshot's size.
    pub(crate) fn live_bytes(&self, core: Option<&Core>) -> u64 {
        let of_db = self.db.as_ref().map(|db| db.live_bytes());
        core.map(Core::live_bytes).or(of_db).unwrap_or(0)
    }
}
