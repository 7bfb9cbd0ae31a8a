//! The members of a replicated engine, and changes to them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::record::record;

record! {
    /// A cluster as one of its nodes sees it. An engine that runs alone has no members.
    pub struct ClusterInfo {
        /// The node that answers.
        pub node: u16,
        /// Rises with each election.
        pub term: u64,
        /// The index of the last log entry that a majority is known to have.
        pub committed: u64,
        /// The members, by node number.
        pub members: Vec<MemberInfo>,
        /// What the node waits for or finds wrong, for people. Empty if all is well.
        pub notice: String,
        /// The newest version whose features the cluster, or the lone engine, may use. It rises
        /// once every member supports a higher one. Zero from an engine that speaks only version 1.
        pub feature_level: u32,
    }

    /// One member of a cluster.
    pub struct MemberInfo {
        /// Its node number.
        pub node: u16,
        /// Where clients and peers reach it.
        pub address: String,
        /// Its part in the cluster.
        pub role: MemberRole,
        /// Committed entries that it lacks. Only the leader knows.
        pub behind: Option<u64>,
        /// Whether it was heard from in the last second.
        pub reachable: bool,
        /// The time since it was heard from, if it was.
        pub silent_for: Option<Duration>,
        /// Its disk is nearly full.
        pub disk_full: bool,
        /// The highest feature level that its release supports. Zero if that is not known.
        pub supported_level: u32,
    }
}

impl ClusterInfo {
    /// The leader, if the node that answers knows of one.
    pub fn leader(&self) -> Option<&MemberInfo> {
        self.members.iter().find(|member| member.role == MemberRole::Leader)
    }
}

/// A member's part in its cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum MemberRole {
    /// It is expected, and has not joined yet.
    #[default]
    Awaited,
    /// It is catching up, and has no vote until it has.
    Learner,
    /// It keeps a copy, and votes.
    Follower,
    /// It serves the clients.
    Leader,
}

impl MemberRole {
    /// The name in JSON and on the command line.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Awaited => "awaited",
            Self::Learner => "learner",
            Self::Follower => "follower",
            Self::Leader => "leader",
        }
    }
}

/// What an operator asks of a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ClusterChange {
    /// Expects the node with this number at this address. It votes once it has caught up.
    Add(u16, String),
    /// Removes the node with this number. A leader first hands over.
    Remove(u16),
    /// Makes the node with this number the leader.
    Transfer(u16),
}
