//! Who the members are.

use std::collections::BTreeMap;
use std::fmt;

use headrace_wire::codec;
use raft::eraftpb::{ConfChange, ConfChangeType, ConfState};
use serde::{Deserialize, Serialize};

use crate::core::Corrupt;

/// One life of a node: its number under a random part, which is drawn anew whenever its data is
/// lost, repaired or restored. Raft knows only these, so such a node is a stranger without a vote.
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

/// Who fills a seat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Holder {
    Nobody,
    Learner(Id),
    Voter(Id),
}

impl Holder {
    pub(super) fn id(self) -> Option<Id> {
        match self {
            Self::Nobody => None,
            Self::Learner(id) | Self::Voter(id) => Some(id),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seat {
    pub address: String,
    pub holder: Holder,
}

/// The seats, by node number. An entry that changes one seat holds the whole new roster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Roster(pub BTreeMap<u16, Seat>);

impl Roster {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        codec::encode(self, &mut bytes);
        bytes
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Corrupt> {
        Ok(codec::decode(bytes)?)
    }

    fn holders(&self) -> impl Iterator<Item = Holder> {
        self.0.values().map(|seat| seat.holder)
    }

    pub(super) fn holder(&self, node: u16) -> Holder {
        self.0.get(&node).map_or(Holder::Nobody, |seat| seat.holder)
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = Id> {
        self.holders().filter_map(Holder::id)
    }

    pub(super) fn has(&self, id: Id) -> bool {
        self.holder(id.node()).id() == Some(id)
    }

    pub(super) fn voters(&self) -> impl Iterator<Item = Id> {
        self.ids().filter(|&id| self.holder(id.node()) == Holder::Voter(id))
    }

    /// Whether the voters that `counts` picks are a majority.
    pub(super) fn is_majority(&self, counts: impl Fn(Id) -> bool) -> bool {
        2 * self.voters().filter(|&id| counts(id)).count() > self.voters().count()
    }

    /// The same roster with `seat` for `node`, or without that node.
    pub(super) fn with(&self, node: u16, seat: Option<Seat>) -> Self {
        let mut next = self.clone();
        next.0.remove(&node);
        next.0.extend(seat.map(|seat| (node, seat)));
        next
    }

    pub(super) fn conf_state(&self) -> ConfState {
        let learners = self.ids().filter(|&id| self.holder(id.node()) == Holder::Learner(id));
        ConfState::from((self.voters().map(|id| id.0), learners.map(|id| id.0)))
    }

    /// What Raft must be told for `next` to hold. A new address or an empty seat tells it nothing.
    pub(super) fn change_to(&self, next: &Self) -> Option<ConfChange> {
        let left = self.ids().find(|&id| !next.has(id)).map(|id| (ConfChangeType::RemoveNode, id));
        let (change_type, id) = left.or_else(|| {
            next.0.iter().find_map(|(&node, seat)| match seat.holder {
                same if same == self.holder(node) => None,
                Holder::Nobody => None,
                Holder::Learner(id) => Some((ConfChangeType::AddLearnerNode, id)),
                Holder::Voter(id) => Some((ConfChangeType::AddNode, id)),
            })
        })?;
        Some(ConfChange { change_type, node_id: id.0, ..ConfChange::default() })
    }
}
