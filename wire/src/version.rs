//! What each version added to the messages, so that a connection can keep to the one it agreed on.
//!
//! The encoder leaves out, and the decoder refuses, whatever a [`Version`] lacks.

use std::fmt;

use crate::frame::VERSION;
use crate::{Refusal, RefusalKind};

/// Every variant and field that version 1 does not have.
pub const ADDITIONS: &[Addition] = &[
    Addition::new(2, "ClusterInfo", 5, "feature_level", Reach::Replies),
    Addition::new(2, "MemberInfo", 7, "supported_level", Reach::Replies),
    Addition::new(2, "Request", 33, "Work", Reach::Requests),
    Addition::new(2, "Work", 0, "reports", Reach::Requests),
    Addition::new(2, "Work", 1, "renewals", Reach::Requests),
    Addition::new(2, "Work", 2, "claim", Reach::Requests),
    Addition::new(2, "Reply", 19, "Statuses", Reach::Replies),
    Addition::new(2, "Result", 0, "Ok", Reach::Replies),
    Addition::new(2, "Result", 1, "Err", Reach::Replies),
    Addition::new(2, "JobSpec", 25, "limits", Reach::Log),
    Addition::new(2, "JobSpec", 26, "rates", Reach::Log),
    Addition::new(2, "JobSpec", 27, "fifo", Reach::Log),
    Addition::new(2, "JobSpec", 28, "run_at_ms", Reach::Log),
    Addition::new(2, "JobSpec", 29, "timeout", Reach::Log),
    Addition::new(2, "JobSpec", 30, "backoff", Reach::Log),
    Addition::new(2, "Limit", 0, "key", Reach::Log),
    Addition::new(2, "Limit", 1, "max", Reach::Log),
    Addition::new(2, "Rate", 0, "key", Reach::Log),
    Addition::new(2, "Rate", 1, "max", Reach::Log),
    Addition::new(2, "Rate", 2, "span", Reach::Log),
    Addition::new(2, "Report", 5, "after", Reach::Requests),
    Addition::new(2, "JobInfo", 11, "held_by", Reach::Replies),
    Addition::new(2, "JobInfo", 12, "held_until_ms", Reach::Replies),
];

/// A variant of an enum, or a field of a record, and the version that brought it.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Addition {
    pub version: u32,
    /// The name of the enum or record.
    pub owner: &'static str,
    /// The variant's tag, or the field's bit.
    pub position: u32,
    pub name: &'static str,
    pub reach: Reach,
}

/// How far an addition goes. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    Replies,
    Requests,
    /// A request that uses it changes the log in a way that older engines cannot read.
    Log,
}

impl Addition {
    pub const fn new(
        version: u32,
        owner: &'static str,
        position: u32,
        name: &'static str,
        reach: Reach,
    ) -> Self {
        Self { version, owner, position, name, reach }
    }
}

impl fmt::Display for Addition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.owner, self.name)
    }
}

/// What may be said on one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    /// What the handshake agreed on.
    pub wire: u32,
    /// The engine's feature level, which holds back the additions that reach the log.
    pub level: u32,
    additions: &'static [Addition],
}

impl Version {
    pub const NEWEST: Self = Self { wire: VERSION, level: VERSION, additions: ADDITIONS };

    #[must_use]
    pub const fn wire(self, wire: u32) -> Self {
        Self { wire, ..self }
    }

    #[must_use]
    pub const fn level(self, level: u32) -> Self {
        Self { level, ..self }
    }

    /// Lets a test pretend that other things were added.
    #[must_use]
    pub const fn additions(self, additions: &'static [Addition]) -> Self {
        Self { additions, ..self }
    }

    #[inline]
    pub fn is_newest(self) -> bool {
        self.wire.min(self.level) >= VERSION
    }

    /// The additions that may not be used.
    #[inline]
    pub fn lacks(self) -> impl Iterator<Item = &'static Addition> {
        self.additions.iter().filter(move |it| {
            it.version > self.wire || (it.reach == Reach::Log && it.version > self.level)
        })
    }

    /// Why a message that uses `lacked` cannot pass on this connection.
    pub fn refuse(self, lacked: &Addition) -> Refusal {
        let (needed, agreed) = (lacked.version, self.wire);
        let cause = format!(
            "{lacked} needs protocol version {needed}, and client and engine agreed on {agreed}: \
             upgrade the older of the two"
        );
        Refusal::new(RefusalKind::Unsupported, cause)
    }

    /// The variant of the enum `owner` with this tag, if it may not be used.
    #[inline]
    pub(crate) fn lacks_variant(self, owner: &str, tag: u32) -> Option<&'static Addition> {
        self.lacks().find(|it| it.position == tag && it.owner == owner)
    }

    /// The fields of the record `owner` that may not be used.
    #[inline]
    pub(crate) fn lacks_fields(self, owner: &str) -> impl Iterator<Item = &'static Addition> {
        self.lacks().filter(move |it| it.owner == owner)
    }
}
