//! Who the members are.

use std::collections::BTreeMap;
use std::fmt;

use headrace_wire::codec;
use raft::eraftpb::{ConfChange, ConfChangeType, ConfState};
use serde::{Deserialize, Serialize};

use crate::core::Corrupt;

/// One incarnation of a node: its number under a random part, which is drawn anew whenever its data
/// is lost, repaired or restored. Raft knows only these, so such a node is unknown to it and has no
/// vote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Id(pub u64);

impl Id {
    pub(super) fn draw(node: u16, rng: &mut fastrand::Rng) -> Self {
        Self(rng.u64(1..1 << 48) << 16 | u64::from(node))
    }

    pub(super) fn node(self) -> u16 {
        self.0 as u16
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{:012x}", self.node(), self.0 >> 16)
    }
}

/// The id that has a member's node number, if any, and whether it votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum MemberState {
    Nobody,
    Learner(Id),
    Voter(Id),
}

impl MemberState {
    pub(super) fn id(self) -> Option<Id> {
        match self {
            Self::Nobody => None,
            Self::Learner(id) | Self::Voter(id) => Some(id),
        }
    }
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Member {
    pub address: String,
    pub state: MemberState,
}

/// The members, by node number. An entry that changes one member holds the whole new membership.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Membership(pub BTreeMap<u16, Member>);

// A dump of the log prints these two, so their labels are part of its output.
impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Seat").field("address", &self.address).field("holder", &self.state).finish()
    }
}

impl fmt::Debug for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Roster").field(&self.0).finish()
    }
}

impl Membership {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        codec::encode(self, &mut bytes);
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Corrupt> {
        Ok(codec::decode(bytes)?)
    }

    fn states(&self) -> impl Iterator<Item = MemberState> {
        self.0.values().map(|member| member.state)
    }

    pub(super) fn state(&self, node: u16) -> MemberState {
        self.0.get(&node).map_or(MemberState::Nobody, |member| member.state)
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = Id> {
        self.states().filter_map(MemberState::id)
    }

    pub(super) fn has(&self, id: Id) -> bool {
        self.state(id.node()).id() == Some(id)
    }

    pub(super) fn voters(&self) -> impl Iterator<Item = Id> {
        self.ids().filter(|&id| self.state(id.node()) == MemberState::Voter(id))
    }

    /// Whether the voters that `counts` picks are a majority.
    pub(super) fn is_majority(&self, counts: impl Fn(Id) -> bool) -> bool {
        2 * self.voters().filter(|&id| counts(id)).count() > self.voters().count()
    }

    /// The same membership with `member` for `node`, or without that node.
    pub(super) fn with(&self, node: u16, member: Option<Member>) -> Self {
        let mut next = self.clone();
        next.0.remove(&node);
        next.0.extend(member.map(|member| (node, member)));
        next
    }

    pub(super) fn conf_state(&self) -> ConfState {
        let learners = self.ids().filter(|&id| self.state(id.node()) == MemberState::Learner(id));
        ConfState::from((self.voters().map(|id| id.0), learners.map(|id| id.0)))
    }

    /// What Raft must be told for `next` to hold. A new address or a member without an id tells it
    /// nothing.
    pub(super) fn change_to(&self, next: &Self) -> Option<ConfChange> {
        let left = self.ids().find(|&id| !next.has(id)).map(|id| (ConfChangeType::RemoveNode, id));
        let (change_type, id) = left.or_else(|| {
            next.0.iter().find_map(|(&node, member)| match member.state {
                same if same == self.state(node) => None,
                MemberState::Nobody => None,
                MemberState::Learner(id) => Some((ConfChangeType::AddLearnerNode, id)),
                MemberState::Voter(id) => Some((ConfChangeType::AddNode, id)),
            })
        })?;
        Some(ConfChange { change_type, node_id: id.0, ..ConfChange::default() })
    }
}
