//! Framing and the handshake.
//!
//! A frame is a little-endian `u32` length and that many bytes. The client's first frame is a
//! [`Hello`] and the engine's a [`Greeting`]; every later one is a [`RequestFrame`] or a
//! [`ReplyFrame`].

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::codec::{self, DecodeError};
use crate::version::{Addition, Version};
use crate::{ClusterInfo, Refusal, Reply, Request};

/// The newest protocol version that this crate speaks.
pub const VERSION: u32 = 2;
/// Opens every [`Hello`], so that a stray client of another protocol is told apart.
pub const MAGIC: [u8; 4] = *b"HDRC";
/// In place of [`MAGIC`], from version 2 on: opens a standby connection to a follower. The follower
/// sends [`Greeting::NotLeader`] at once and whenever the leader changes, and [`Greeting::Leader`]
/// if it is elected. The client sends nothing until then.
pub const STANDBY_MAGIC: [u8; 4] = *b"HDRS";
/// The request id of a frame that answers no request.
pub const PUSH_ID: u64 = 0;
/// Size of the length prefix.
pub const PREFIX_BYTES: usize = 4;

/// The client's first frame. Its layout is the same in every version.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    /// [`MAGIC`] or [`STANDBY_MAGIC`].
    pub magic: [u8; 4],
    /// The oldest version that the client speaks.
    pub min_version: u32,
    /// The newest version that the client speaks.
    pub max_version: u32,
    /// A random number that the client keeps across reconnects. It ties resent claims and pushes
    /// to the client, and a new connection closes the older one of its session.
    pub session: u64,
    /// The access token, or empty.
    pub token: String,
}

impl Hello {
    /// A greeting for the versions that this crate speaks.
    pub fn new(session: u64, token: String) -> Self {
        Self { magic: MAGIC, min_version: 1, max_version: VERSION, session, token }
    }
}

impl fmt::Debug for Hello {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The token must never reach a log.
        f.debug_struct("Hello").field("session", &self.session).finish_non_exhaustive()
    }
}

/// The engine's first frame.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Greeting {
    /// Requests may follow.
    Welcome {
        /// The version that both sides now speak.
        version: u32,
        /// See [`ReplyFrame::position`].
        position: u64,
    },
    /// The engine closes the connection.
    Refused(Refusal),
    /// A [`Greeting::Welcome`] from the leader of a cluster.
    Leader {
        /// The version that both sides now speak.
        version: u32,
        /// See [`ReplyFrame::position`].
        position: u64,
        /// Where to look for the next leader.
        cluster: ClusterInfo,
    },
    /// The engine is in a cluster and does not serve it now. It closes the connection, unless that
    /// is a standby connection.
    NotLeader(ClusterInfo),
}

/// A request and its envelope.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestFrame {
    /// Above zero, and never reused in a session except to resend this request.
    pub id: u64,
    /// Set on a resend: the highest [`ReplyFrame::position`] that the client had seen when it
    /// first sent the request. Whatever the first copy did lies past that position.
    pub resent_after: Option<u64>,
    /// What to do.
    pub request: Request,
}

/// A reply or push and its envelope.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplyFrame {
    /// The request's id, or [`PUSH_ID`].
    pub id: u64,
    /// A counter that rises with every job made and every lease granted.
    pub position: u64,
    /// The answer.
    pub reply: Reply,
}

/// A length prefix past the limit. The stream cannot be read any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a frame of {len} bytes is over the limit of {limit}")]
#[non_exhaustive]
pub struct Oversized {
    /// The length that the prefix gives.
    pub len: usize,
    /// The limit in force.
    pub limit: usize,
}

/// Appends `message` to `out` as one frame, and returns the length of its body.
#[inline]
pub fn write<T: Serialize>(message: &T, out: &mut Vec<u8>) -> usize {
    let start = out.len();
    out.extend_from_slice(&[0; PREFIX_BYTES]);
    codec::encode(message, out);
    write_prefix(start, out)
}

/// As [`write`], for a connection that has agreed on `version`. See [`codec::encode_for`].
#[doc(hidden)]
#[inline]
pub fn write_for<T: Serialize>(
    version: Version,
    message: &T,
    out: &mut Vec<u8>,
) -> Result<usize, &'static Addition> {
    let start = out.len();
    out.extend_from_slice(&[0; PREFIX_BYTES]);
    codec::encode_for(version, message, out).inspect_err(|_| out.truncate(start))?;
    Ok(write_prefix(start, out))
}

#[inline]
pub(crate) fn write_prefix(start: usize, out: &mut [u8]) -> usize {
    let len = out.len() - start - PREFIX_BYTES;
    let prefix = u32::try_from(len).unwrap_or(u32::MAX);
    out[start..start + PREFIX_BYTES].copy_from_slice(&prefix.to_le_bytes());
    len
}

/// The body of the first frame in `input`, or `None` until all of it has arrived. The frame takes
/// [`PREFIX_BYTES`] more than its body.
#[inline]
pub fn peek(input: &[u8], limit: usize) -> Result<Option<&[u8]>, Oversized> {
    let Some((prefix, rest)) = input.split_first_chunk::<PREFIX_BYTES>() else { return Ok(None) };
    let len = u32::from_le_bytes(*prefix) as usize;
    if len > limit {
        return Err(Oversized { len, limit });
    }
    Ok(rest.get(..len))
}

/// The request id that opens a frame's body, so that even an unreadable request gets its answer.
pub fn request_id(mut body: &[u8]) -> Result<u64, DecodeError> {
    codec::decode_next(&mut body)
}
