//! What can go wrong, sorted by what the caller may conclude.

use headrace_wire::{ClusterInfo, Refusal, RefusalKind};

use crate::Veto;

/// The result of a request.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request did not succeed.
///
/// Only after [`OutcomeUnknown`](Self::OutcomeUnknown) or [`Protocol`](Self::Protocol) may it have
/// changed anything.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request is invalid, or the engine said no.
    #[error(transparent)]
    Refused(Refusal),
    /// A [`Hook`](crate::Hook) stopped the request.
    #[error(transparent)]
    Vetoed(#[from] Veto),
    /// No address led to an engine.
    #[error("cannot reach the engine: {0}")]
    Unreachable(String),
    /// Members of a cluster answered, and none of them leads.
    #[error("cannot find the cluster's leader: {cause}")]
    #[non_exhaustive]
    NoLeader {
        /// The cluster as the last of them saw it.
        cluster: Box<ClusterInfo>,
        /// What came of each address.
        cause: String,
    },
    /// The deadline passed before the request left the client.
    #[error("the request was not sent: {0}")]
    NotSent(String),
    /// The deadline passed with no reply to a request that only reads.
    #[error("the request timed out: {0}")]
    TimedOut(String),
    /// A request that changes something was sent, and may or may not have taken effect.
    /// Repeating it may act twice: even a job with an id runs again if the engine has dropped it.
    #[error("the request may or may not have taken effect: {0}")]
    OutcomeUnknown(String),
    /// The engine's reply made no sense.
    #[error("the engine broke the protocol: {0}")]
    Protocol(String),
    /// The client cannot start with these [`Options`](crate::Options).
    #[error("cannot start the client: {0}")]
    Setup(String),
}

impl Error {
    /// The class of the refusal, if this is one.
    pub fn refusal_kind(&self) -> Option<RefusalKind> {
        match self {
            Self::Refused(refusal) => Some(refusal.kind),
            _ => None,
        }
    }

    /// Whether the lease is no longer the job's live one.
    pub fn is_lease_lost(&self) -> bool {
        self.refusal_kind() == Some(RefusalKind::LeaseLost)
    }

    /// Whether the cause may pass by itself: the engine is away, slow or full. That does not make
    /// it safe to repeat a request whose [outcome is unknown](Self::OutcomeUnknown).
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Refused(refusal) => {
                matches!(refusal.kind, RefusalKind::Full | RefusalKind::Unavailable)
            }
            Self::Unreachable(_) | Self::NotSent(_) | Self::TimedOut(_) => true,
            Self::NoLeader { .. } | Self::OutcomeUnknown(_) => true,
            Self::Vetoed(_) | Self::Protocol(_) | Self::Setup(_) => false,
        }
    }

    pub(crate) fn unexpected_reply() -> Self {
        Self::Protocol("its reply does not fit the request".into())
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal.kind {
            RefusalKind::OutcomeUnknown => Self::OutcomeUnknown(refusal.message),
            _ => Self::Refused(refusal),
        }
    }
}

/// Why [`Options::connect_detailed`](crate::Options::connect_detailed) did not succeed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
pub struct ConnectError {
    pub(crate) error: Error,
    pub(crate) tls_failed: bool,
}

impl ConnectError {
    /// What [`Options::connect`](crate::Options::connect) would have returned.
    pub fn error(&self) -> &Error {
        &self.error
    }

    /// Whether the engine is [unreachable](Error::Unreachable), and TLS was the cause at one of its
    /// addresses: only one side speaks it, or the handshake failed.
    pub fn is_tls_failure(&self) -> bool {
        self.tls_failed && matches!(self.error, Error::Unreachable(_))
    }
}

impl From<ConnectError> for Error {
    fn from(failed: ConnectError) -> Self {
        failed.error
    }
}
