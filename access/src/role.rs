//! Roles, which tokens have, and permissions, which requests need.

use headrace_wire::Request;
use serde::Deserialize;

/// A named set of [`Permission`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Role {
    /// Looks at jobs, queues and workers.
    ReadOnly,
    /// Adds jobs and runs builds. It uploads inputs and reads the cache, but cannot write a result.
    Producer,
    /// Runs jobs, and so reads and writes the cache.
    Worker,
    /// Does anything that a client can.
    Admin,
    /// Reads blobs and cached results.
    CacheRead,
    /// Reads and writes blobs and cached results.
    CacheWrite,
    /// Is a node of the engine's cluster, and so can do anything.
    Peer,
}

/// What a request needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Permission {
    /// Look at jobs, queues, workers and schedules.
    Read,
    /// Enqueue, execute, cancel, rerun and prioritize.
    Produce,
    /// Claim, renew and report.
    Work,
    /// Change queues, workers, schedules and the config.
    Administer,
    /// Read blobs and cached results.
    ReadCache,
    /// Upload blobs. The store checks their digests, so this cannot poison a cache.
    WriteBlobs,
    /// Write cached results, which others will trust.
    WriteResults,
    /// Vote, and write to the replicated log.
    Replicate,
}

impl Role {
    pub(crate) fn grants(self, permission: Permission) -> bool {
        use Permission::{Produce, Read, ReadCache, Work, WriteBlobs, WriteResults};
        match self {
            Self::Peer => true,
            Self::Admin => permission != Permission::Replicate,
            Self::ReadOnly => permission == Read,
            Self::Producer => matches!(permission, Read | Produce | ReadCache | WriteBlobs),
            Self::Worker => {
                matches!(permission, Read | Work) || Self::CacheWrite.grants(permission)
            }
            Self::CacheRead => permission == ReadCache,
            Self::CacheWrite => matches!(permission, ReadCache | WriteBlobs | WriteResults),
        }
    }
}

impl Permission {
    /// What a request to the engine needs. `None` for those that concern only their connection.
    /// A request that is not listed here is for admins.
    #[inline]
    pub fn needed_for(request: &Request) -> Option<Self> {
        Some(match request {
            Request::Ping | Request::Withdraw(_) => return None,
            Request::Enqueue(_)
            | Request::Cancel(_)
            | Request::Rerun(_)
            | Request::Prioritize(..)
            | Request::CancelSet(_)
            | Request::SealSet(_) => Self::Produce,
            Request::Claim(_)
            | Request::Renew(_)
            | Request::Report(_)
            | Request::Work(_)
            | Request::Sample(_)
            | Request::Heartbeat(_)
            | Request::Offers(_) => Self::Work,
            Request::Show(_)
            | Request::Watch(_)
            | Request::Stats
            | Request::StillPending(_)
            | Request::Workers
            | Request::List(_)
            | Request::ShowSet(_)
            | Request::ListSets(_)
            | Request::Schedules
            | Request::Cluster
            | Request::Changes(_) => Self::Read,
            _ => Self::Administer,
        })
    }

    /// The least roles that grant it, for a refusal.
    pub(crate) fn least_roles(self) -> &'static str {
        match self {
            Self::Read => "read-only",
            Self::Produce => "producer",
            Self::Work => "worker",
            Self::Administer => "admin",
            Self::ReadCache => "cache-read",
            Self::WriteBlobs => "producer or cache-write",
            Self::WriteResults => "cache-write",
            Self::Replicate => "peer",
        }
    }
}
