//! Why the engine said no.

use serde::{Deserialize, Serialize};

/// The class of a [`Refusal`], for programs to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum RefusalKind {
    /// The request is malformed, or past a fixed limit.
    Invalid,
    /// No such job, set, queue or schedule, or it is past its retention.
    NotFound,
    /// The id has another definition, or the state forbids the request.
    Conflict,
    /// The lease is not the job's live one.
    LeaseLost,
    /// No queue takes the job.
    Unroutable,
    /// A queue, the memory or the disk is full. The request may succeed later.
    Full,
    /// A resent request may have taken effect, and the engine no longer knows.
    OutcomeUnknown,
    /// The token is missing or unknown.
    Unauthenticated,
    /// The token's roles do not allow the request.
    Forbidden,
    /// The engine does not know this request or protocol version.
    Unsupported,
    /// The engine cannot serve the request now.
    Unavailable,
}

/// A request that changed nothing, and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Refusal {
    /// The class of the refusal.
    pub kind: RefusalKind,
    /// The cause, for people.
    pub message: String,
}

impl Refusal {
    /// A refusal of this kind.
    pub fn new(kind: RefusalKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// A refusal of malformed input.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(RefusalKind::Invalid, message)
    }
}
