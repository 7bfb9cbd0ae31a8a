//! Which of a shared config's files each server needs.

use crate::Role;

/// What runs in a server's process. A server can do without the secrets of those who never call it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// Any of the servers, so every secret and certificate is needed.
    #[default]
    All,
    /// A lone engine, to which the roles of the cache mean nothing.
    Engine,
    /// A lone gateway, which the nodes of a cluster do not call.
    Gateway,
    /// A lone executor, which serves only health checks and metrics.
    Executor,
}

impl Scope {
    pub(crate) fn needs_secret(self, roles: &[Role]) -> bool {
        roles.iter().any(|role| match self {
            Self::All => true,
            Self::Engine => !matches!(role, Role::CacheRead | Role::CacheWrite),
            Self::Gateway => *role != Role::Peer,
            Self::Executor => false,
        })
    }

    pub(crate) fn serves_grpc(self) -> bool {
        matches!(self, Self::All | Self::Gateway)
    }

    pub(crate) fn has_peers(self) -> bool {
        matches!(self, Self::All | Self::Engine)
    }
}
