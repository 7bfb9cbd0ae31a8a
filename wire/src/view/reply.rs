//! Replies, written straight into a connection's buffer. Each record here stands for the crate's
//! own of the same name.

use std::time::Duration;

use serde::ser::SerializeTuple as _;
use serde::{Serialize, Serializer};

use super::{Lease, Pairs};
use crate::codec::{self, ByteSlice};
use crate::frame::{self, PREFIX_BYTES};
use crate::{EnqueuedAs, State, sparse_serde};

/// What a [`ReplyFrame`](crate::frame::ReplyFrame) has before its reply.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub id: u64,
    pub position: u64,
}

/// The variants of [`Reply`](crate::Reply) that hold a list, by position.
#[derive(Clone, Copy, Debug)]
pub enum List {
    Enqueued = 2,
    Claimed = 3,
    Statuses = 19,
}

const STATUS: u32 = 4;

impl Envelope {
    #[inline]
    pub fn status(self, status: &JobStatus<'_>, out: &mut Vec<u8>) {
        frame::write(&(self.id, self.position, STATUS, status), out);
    }

    /// Starts a reply to which exactly `len` items must be pushed.
    #[inline]
    pub fn list(self, list: List, len: usize, out: &mut Vec<u8>) -> ReplyWriter<'_> {
        let start = out.len();
        out.extend_from_slice(&[0; PREFIX_BYTES]);
        codec::encode(&(self.id, self.position, list as u32, len as u64), out);
        ReplyWriter { out, start }
    }
}

#[must_use]
pub struct ReplyWriter<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
}

impl ReplyWriter<'_> {
    #[inline]
    pub fn push(&mut self, item: &impl Serialize) {
        codec::encode(item, self.out);
    }

    #[inline]
    pub fn finish(self) {
        frame::write_prefix(self.start, self.out);
    }
}

#[derive(Debug, Default)]
pub struct Enqueued<'a> {
    pub id: &'a str,
    pub queue: &'a str,
    pub state: State,
    pub outcome: EnqueuedAs,
}

sparse_serde!(Enqueued<'a> { id, queue, state, outcome });

#[derive(Debug, Default)]
pub struct JobStatus<'a> {
    pub id: &'a str,
    pub queue: &'a str,
    pub state: State,
}

sparse_serde!(JobStatus<'a> { id, queue, state });

impl From<JobStatus<'_>> for crate::JobStatus {
    fn from(JobStatus { id, queue, state }: JobStatus<'_>) -> Self {
        Self::default().id(id).queue(queue).state(state)
    }
}

pub struct Claimed<'a, A> {
    pub lease: Lease<'a>,
    pub queue: &'a str,
    pub payload: &'a [u8],
    pub attempt: u32,
    pub ttl: Duration,
    pub properties: Pairs<'a>,
    /// Encodes as [`Properties`](crate::Properties).
    pub attrs: Option<A>,
}

impl<A: Serialize> Serialize for Claimed<'_, A> {
    #[inline]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let [payload, properties, attrs] =
            [!self.payload.is_empty(), !self.properties.is_empty(), self.attrs.is_some()];
        let present =
            0b11011 | u64::from(payload) << 2 | u64::from(properties) << 5 | u64::from(attrs) << 6;
        let mut record = out.serialize_tuple(1 + present.count_ones() as usize)?;
        record.serialize_element(&(present, self.lease, self.queue))?;
        if payload {
            record.serialize_element(&ByteSlice(self.payload))?;
        }
        record.serialize_element(&(self.attempt, self.ttl))?;
        if properties {
            record.serialize_element(&self.properties)?;
        }
        if let Some(attrs) = &self.attrs {
            record.serialize_element(attrs)?;
        }
        record.end()
    }
}
