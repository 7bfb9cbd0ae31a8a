//! What a batch must reach before its replies leave: this node's disk, or a majority of a cluster.

use super::standby::Announcement;
use crate::cluster::Replica;
use crate::core::ConnId;
use crate::server::peer_receiver::PeerReceiver;
use crate::storage::Journal;

/// A batch is cut after about this many of the core's steps, so that replies which are due can leave.
const BATCH_STEPS: usize = 64;
/// A member's batch is an entry, which costs packets too.
const ENTRY_STEPS: usize = 192;

pub(super) enum Log<S> {
    /// Batches go straight to the journal.
    Alone,
    /// Batches go to Raft, which writes the journal.
    Cluster(Box<Member<S>>),
}

/// What a node has only in a cluster.
pub(super) struct Member<S> {
    pub replica: Replica,
    pub receivers: Vec<PeerReceiver<S>>,
    /// New connections that have input. Any of them may be a peer's.
    pub handshaking: Vec<ConnId>,
    pub announcement: Announcement,
}

impl<S> Member<S> {
    pub(super) fn new(replica: Replica) -> Self {
        Self {
            replica,
            receivers: Vec::new(),
            handshaking: Vec::new(),
            announcement: Announcement::default(),
        }
    }
}

impl<S> Log<S> {
    #[inline]
    pub(super) fn replica(&self) -> Option<&Replica> {
        match self {
            Self::Alone => None,
            Self::Cluster(member) => Some(&member.replica),
        }
    }

    pub(super) fn replica_mut(&mut self) -> Option<&mut Replica> {
        match self {
            Self::Alone => None,
            Self::Cluster(member) => Some(&mut member.replica),
        }
    }

    pub(super) fn batch_steps(&self) -> usize {
        match self {
            Self::Alone => BATCH_STEPS,
            Self::Cluster(_) => ENTRY_STEPS,
        }
    }

    /// Whether the core may take requests, with `pending_bytes` of events in no batch yet.
    #[inline]
    pub(super) fn has_room(&self, journal: &Journal, pending_bytes: usize) -> bool {
        journal.has_room(pending_bytes)
            && self.replica().is_none_or(|replica| replica.has_room(pending_bytes))
    }

    pub(super) fn takes_batches(&self) -> bool {
        self.replica().is_none_or(Replica::can_propose)
    }

    /// While the lead passes to another node, the core's timers must log nothing more.
    pub(super) fn runs_timers(&self) -> bool {
        !self.replica().is_some_and(Replica::is_transferring_leadership)
    }

    /// The last batch whose replies may leave.
    pub(super) fn released_batch(&self, journal: &Journal) -> u64 {
        match self {
            Self::Alone => journal.durable_index(),
            Self::Cluster(member) => member.replica.released_batch(),
        }
    }
}
