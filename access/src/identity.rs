//! Who is calling.

use std::fmt;
use std::sync::Arc;

use headrace_wire::{Refusal, RefusalKind};
use ring::digest::{Context, SHA256, digest};

use crate::{Permission, Role};

pub(crate) type Fingerprint = [u8; 32];

/// Of one length whatever the token's, so that comparing two takes the same time.
pub(crate) fn fingerprint(token: &str) -> Fingerprint {
    digest(&SHA256, token.as_bytes()).as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

/// A caller whom the server has let in. Cheap to clone.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity(Arc<IdentityFields>);

#[derive(PartialEq, Eq)]
struct IdentityFields {
    name: String,
    roles: Vec<Role>,
    group: Option<String>,
    token: Option<Fingerprint>,
}

/// Why a caller is turned away.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Denied {
    /// The caller gave no token.
    #[error("this server needs an access token, and none was given")]
    NoToken,
    /// The caller's token is not in the config.
    #[error("this server does not know the access token")]
    UnknownToken,
    /// The caller is known, and its roles fall short.
    #[error("{name:?} may not do this: it takes the role {}", permission.least_roles())]
    #[non_exhaustive]
    Forbidden {
        /// The caller's [name](Identity::name).
        name: String,
        /// What it lacks.
        permission: Permission,
    },
}

impl From<Denied> for Refusal {
    fn from(denied: Denied) -> Self {
        let kind = match denied {
            Denied::NoToken | Denied::UnknownToken => RefusalKind::Unauthenticated,
            Denied::Forbidden { .. } => RefusalKind::Forbidden,
        };
        Self::new(kind, denied.to_string())
    }
}

impl Identity {
    pub(crate) fn new(
        name: &str,
        roles: &[Role],
        group: Option<&str>,
        token: Option<Fingerprint>,
    ) -> Self {
        let (name, roles, group) = (name.into(), roles.into(), group.map(Into::into));
        Self(Arc::new(IdentityFields { name, roles, group, token }))
    }

    /// The token's name, which is safe to log. `anonymous` on a server without tokens.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The group that the caller's jobs must join, if it is tied to one.
    pub fn group(&self) -> Option<&str> {
        self.0.group.as_deref()
    }

    /// Whether one of its roles grants `permission`.
    #[inline]
    pub fn allows(&self, permission: Permission) -> bool {
        self.0.roles.iter().any(|role| role.grants(permission))
    }

    /// The same as [`allows`](Self::allows), with the reason to give the caller.
    #[inline]
    pub fn require(&self, permission: Permission) -> Result<(), Denied> {
        match self.allows(permission) {
            true => Ok(()),
            false => Err(Denied::Forbidden { name: self.0.name.clone(), permission }),
        }
    }

    /// The session that the engine knows this caller's `session` by. A client picks its own, and
    /// must not be able to pick that of another token's client.
    pub fn scope_session(&self, session: u64) -> u64 {
        if self.0.token.is_none() {
            return session;
        }
        let mut hash = Context::new(&SHA256);
        hash.update(&session.to_le_bytes());
        hash.update(self.0.name.as_bytes());
        u64::from_le_bytes(*hash.finish().as_ref().first_chunk().expect("SHA-256 gives 32 bytes"))
    }

    pub(crate) fn token(&self) -> Option<&Fingerprint> {
        self.0.token.as_ref()
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let IdentityFields { name, roles, group, .. } = &*self.0;
        f.debug_tuple("Identity").field(name).field(roles).field(group).finish()
    }
}
