//! The leader's care of the roster: what operators ask for, and seating the nodes that turn up.
//!
//! One seat changes at a time. A new node is a learner until it has caught up. A node that comes
//! back with another id, as one does that lost its disk, first has its old self removed.

use headrace_wire::limits::MAX_MEMBERS;
use headrace_wire::{ClusterChange, Refusal, RefusalKind, Reply};
use raft::eraftpb::ConfChange;

use super::Replica;
use super::config::check_address;
use super::contacts::{INTRO_EVERY_MS, REACHABLE_MS};
use super::roster::{Holder, Id, Roster, Seat};
use crate::core::ConnId;

const MAX_WISHES: usize = 16;

/// A change that a client waits for.
pub(crate) struct Wish {
    conn: ConnId,
    request: u64,
    change: ClusterChange,
    /// An earlier copy of the request may have been carried out.
    may_be_done: bool,
    /// The lead was offered to another node for its sake.
    handed_over: bool,
}

impl Wish {
    pub(crate) fn new(conn: ConnId, request: u64, change: ClusterChange, resent: bool) -> Self {
        Self { conn, request, change, may_be_done: resent, handed_over: false }
    }
}

/// What a wish needs next.
enum Step {
    Done,
    Propose(Roster),
    /// The client loses its connection, and asks the new leader again.
    HandOver(Option<Id>),
}

fn conflict(message: String) -> Refusal {
    Refusal::new(RefusalKind::Conflict, message)
}

impl Replica {
    /// The reply comes through [`Replica::take_answers`].
    pub(crate) fn wish(&mut self, wish: Wish) {
        let Some(lead) = &mut self.lead else { return };
        if lead.wishes.len() < MAX_WISHES {
            return lead.wishes.push_back(wish);
        }
        let refusal = Refusal::new(RefusalKind::Full, "too many changes are waiting already");
        lead.answers.push((wish.conn, wish.request, Reply::Refused(refusal)));
    }

    pub(crate) fn take_answers(&mut self) -> Vec<(ConnId, u64, Reply)> {
        self.lead.as_mut().map(|lead| std::mem::take(&mut lead.answers)).unwrap_or_default()
    }

    pub(super) fn steer(&mut self) {
        self.continue_handover();
        let is_busy = self.is_handing_over() || self.raw.raft.has_pending_conf();
        // It judges who is down only when it has listened for long enough.
        let has_listened = self.now_ms > self.started_ms + REACHABLE_MS;
        let committed = self.committed();
        let Some(lead) = self.lead.as_mut().filter(|_| !is_busy) else { return };
        if let Some(wish) = lead.wishes.pop_front() {
            self.pursue(wish);
        } else if self.now_ms >= lead.steward_at_ms && has_listened {
            lead.steward_at_ms = self.now_ms + INTRO_EVERY_MS;
            let watermark = std::mem::replace(&mut lead.watermark, committed);
            let mut seats = self.roster().0.iter();
            let change =
                seats.find_map(|(&node, it)| Some((node, self.tend(node, it, watermark)?)));
            if let Some((node, seat)) = change {
                self.propose_roster(&self.roster().with(node, Some(seat)));
            }
        }
    }

    /// What `seat` should become, if it should change.
    fn tend(&self, node: u16, seat: &Seat, watermark: u64) -> Option<Seat> {
        let with = |holder| Some(Seat { holder, address: seat.address.clone() });
        let Some(id) = seat.holder.id().filter(|&id| self.is_reachable(id)) else {
            let newcomer = self.contacts.speaking_as(node, self.now_ms)?;
            return match seat.holder {
                _ if !newcomer.fits(self.cluster) || newcomer.intro.address != seat.address => None,
                Holder::Nobody => with(Holder::Learner(newcomer.id)),
                _ => with(Holder::Nobody),
            };
        };
        let address = if id == self.id { self.config.own_address() } else { self.address_of(id)? };
        if address != seat.address {
            return Some(Seat { address: address.into(), holder: seat.holder });
        }
        let matched = self.raw.raft.prs().get(id.0)?.matched;
        let has_caught_up = seat.holder == Holder::Learner(id) && matched >= watermark;
        with(Holder::Voter(id)).filter(|_| has_caught_up && watermark > 0)
    }

    /// Raft is told of the change when the entry is applied, from the two rosters.
    fn propose_roster(&mut self, roster: &Roster) {
        let Some(lead) = &mut self.lead else { return };
        let proposed = self.raw.propose_conf_change(roster.encode(), ConfChange::default());
        proposed.expect("a leader takes proposals");
        lead.proposed = self.raw.raft.raft_log.last_index();
    }

    fn pursue(&mut self, mut wish: Wish) {
        let reply = match self.next_step(&wish) {
            Ok(Step::Done) => Some(Reply::Cluster(self.view().into())),
            Ok(Step::Propose(roster)) => {
                wish.may_be_done = true;
                self.propose_roster(&roster);
                None
            }
            Ok(Step::HandOver(_)) if wish.handed_over => {
                let cause = "the other node did not take the lead in time";
                Some(Reply::Refused(Refusal::new(RefusalKind::Unavailable, cause)))
            }
            Ok(Step::HandOver(to)) => {
                wish.handed_over = true;
                match to {
                    Some(to) => self.hand_over_to(to),
                    None => _ = self.hand_over(),
                }
                None
            }
            Err(refusal) => Some(Reply::Refused(refusal)),
        };
        let Some(lead) = &mut self.lead else { return };
        match reply {
            Some(reply) => lead.answers.push((wish.conn, wish.request, reply)),
            None => lead.wishes.push_front(wish),
        }
    }

    fn next_step(&self, wish: &Wish) -> Result<Step, Refusal> {
        let is_member = |node| self.roster().0.contains_key(&node);
        match wish.change {
            ClusterChange::Add(node, ref address) => self.plan_add(node, address),
            ClusterChange::Remove(node) if is_member(node) => self.plan_remove(node),
            ClusterChange::Remove(_) if wish.may_be_done => Ok(Step::Done),
            ClusterChange::Transfer(node) if is_member(node) => match self.roster().holder(node) {
                Holder::Voter(id) if id == self.id => Ok(Step::Done),
                Holder::Voter(id) if self.is_reachable(id) => Ok(Step::HandOver(Some(id))),
                Holder::Voter(_) => Err(conflict(format!("node {node} cannot be reached"))),
                _ => Err(conflict(format!("node {node} has not caught up yet"))),
            },
            ClusterChange::Remove(node) | ClusterChange::Transfer(node) => {
                Err(Refusal::new(RefusalKind::NotFound, format!("node {node} is not a member")))
            }
            _ => Err(Refusal::new(RefusalKind::Unsupported, "this engine cannot do that")),
        }
    }

    fn plan_add(&self, node: u16, address: &str) -> Result<Step, Refusal> {
        check_address(address).map_err(Refusal::invalid)?;
        let (roster, holder) = (self.roster(), self.roster().holder(node));
        match roster.0.iter().find(|(_, seat)| seat.address == address) {
            Some((&same, _)) if same == node => return Ok(Step::Done),
            Some((other, _)) => return Err(conflict(format!("node {other} is at {address}"))),
            None => {}
        }
        if holder.id().is_some_and(|id| self.is_reachable(id)) {
            let at = &roster.0[&node].address;
            return Err(conflict(format!("node {node} is a member already, and is up at {at}")));
        }
        let next = roster.with(node, Some(Seat { address: address.into(), holder }));
        if next.0.len() > MAX_MEMBERS {
            return Err(conflict(format!("a cluster has at most {MAX_MEMBERS} members")));
        }
        Ok(Step::Propose(next))
    }

    fn plan_remove(&self, node: u16) -> Result<Step, Refusal> {
        let next = self.roster().with(node, None);
        if !next.is_majority(|id| self.is_reachable(id)) {
            return Err(conflict(format!(
                "without node {node}, no majority of voters would be up"
            )));
        }
        Ok(if node == self.config.node { Step::HandOver(None) } else { Step::Propose(next) })
    }
}
