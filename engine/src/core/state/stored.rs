//! A job as the log and snapshots hold it.

use std::borrow::Cow;
use std::fmt;

use headrace_wire::codec::Encoded;
use headrace_wire::view::StoredRules;
use headrace_wire::{State, sparse_serde};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Progress;

/// Encoded as one string of bytes: the id's length, the id, the payload.
#[derive(Clone, Copy, Default)]
pub(crate) struct IdAndPayload<'a> {
    /// At most 255 bytes.
    pub(crate) id: &'a str,
    pub(crate) payload: &'a [u8],
}

impl headrace_wire::__record::Blank for IdAndPayload<'_> {
    #[inline]
    fn is_blank(&self) -> bool {
        self.id.is_empty() && self.payload.is_empty()
    }
}

impl fmt::Debug for IdAndPayload<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} with {} payload bytes", self.id, self.payload.len())
    }
}

impl Serialize for IdAndPayload<'_> {
    #[inline]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let (id, payload) = (self.id.as_bytes(), self.payload);
        let len = (1 + id.len() + payload.len()) as u64;
        (len, id.len() as u8, Encoded(id), Encoded(payload)).serialize(out)
    }
}

impl<'de: 'a, 'a> Deserialize<'de> for IdAndPayload<'a> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let bytes = <&[u8]>::deserialize(input)?;
        let parts = bytes.split_first().and_then(|(&len, rest)| rest.split_at_checked(len.into()));
        let read =
            parts.and_then(|(id, payload)| Some(Self { id: str::from_utf8(id).ok()?, payload }));
        read.ok_or_else(|| D::Error::custom("a job's id is malformed"))
    }
}

/// In a snapshot. See [`Row`](super::job::Row) and the template for the meaning of the fields.
#[derive(Debug, Default)]
pub(super) struct Job<'a> {
    pub(super) body: IdAndPayload<'a>,
    pub(super) seq: u64,
    pub(super) created_ms: u64,
    pub(super) state: State,
    pub(super) queue: u32,
    pub(super) group: u32,
    pub(super) priority: i32,
    pub(super) attempts: u16,
    pub(super) routed: bool,
    pub(super) rules: Option<StoredRules<'a>>,
    pub(super) progress: Option<Cow<'a, Progress>>,
}

sparse_serde!(Job<'a> {
    body,
    seq,
    created_ms,
    state,
    queue,
    group,
    priority,
    attempts,
    routed,
    rules,
    progress,
});

impl<'a> Job<'a> {
    /// `scratch` takes the job's rules.
    pub(super) fn of(job: super::Job<'a>, scratch: &'a mut Vec<u8>) -> Self {
        Self {
            body: IdAndPayload { id: job.id(), payload: job.payload() },
            seq: job.seq,
            created_ms: job.created_ms,
            state: job.state,
            queue: job.queue(),
            group: job.group,
            priority: job.priority,
            attempts: job.attempts(),
            routed: job.is_routed(),
            rules: (!job.rules().is_empty()).then(|| StoredRules::Valid(job.encode_rules(scratch))),
            progress: job.progress_if_any().map(Cow::Borrowed),
        }
    }
}
