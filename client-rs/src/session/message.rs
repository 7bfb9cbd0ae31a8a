//! Encoding requests, the frequent ones without owning their contents, and decoding replies.

use std::time::Duration;

use headrace_wire::version::{Reach, Version};
use headrace_wire::view::{CLAIM, ENQUEUE, RENEW, REPORT};
use headrace_wire::{Claim, JobSpec, Refusal, Renew, Reply, Report, Request, codec, frame};
use serde::{Serialize, Serializer};

use crate::Error;

/// Most bytes that a frame's id and `resent_after` take.
pub(super) const MAX_ENVELOPE_BYTES: usize = 19;

// Positions in `Reply`.
pub(super) const REFUSED: u8 = 1;
pub(super) const ENQUEUED: u8 = 2;
pub(super) const CLAIMED: u8 = 3;
pub(super) const STATUS: u8 = 4;
pub(super) const STATUSES: u8 = 19;

/// Encodes exactly as the [`Request`] of the same name.
#[derive(Clone, Copy)]
pub(crate) enum Message<'a> {
    Enqueue(&'a [JobSpec]),
    Claim(&'a Claim),
    Renew(&'a Renew),
    Report(&'a Report),
    Other(&'a Request),
}

/// What the client must know of a request to time it out, resend it or take it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Read,
    Change,
    Reports,
    Renewals,
    Claim,
    Stream,
}

impl Kind {
    /// Whether a `Work` answers it in `Statuses`.
    #[inline]
    pub(super) fn has_statuses(self) -> bool {
        matches!(self, Self::Reports | Self::Renewals)
    }
}

impl Message<'_> {
    #[inline]
    pub(super) fn kind(self) -> Kind {
        match self {
            Self::Claim(_) => Kind::Claim,
            Self::Renew(_) => Kind::Renewals,
            Self::Report(_) => Kind::Reports,
            Self::Other(Request::Watch(_) | Request::Offers(_)) => Kind::Stream,
            Self::Other(
                Request::Ping
                | Request::Sample(_)
                | Request::Show(_)
                | Request::Stats
                | Request::StillPending(_)
                | Request::Workers
                | Request::List(_)
                | Request::ShowSet(_)
                | Request::ListSets(_)
                | Request::Schedules
                | Request::Cluster
                | Request::Changes(_),
            ) => Kind::Read,
            Self::Enqueue(_) | Self::Other(_) => Kind::Change,
        }
    }

    /// How long the engine may hold the request.
    #[inline]
    pub(super) fn wait(self) -> Duration {
        match self {
            Self::Claim(claim) => claim.wait,
            Self::Other(Request::Changes(query)) => query.wait,
            _ => Duration::ZERO,
        }
    }
}

impl Serialize for Message<'_> {
    #[inline(always)]
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Enqueue(jobs) => {
                out.serialize_newtype_variant("Request", ENQUEUE, "Enqueue", jobs)
            }
            Self::Claim(claim) => out.serialize_newtype_variant("Request", CLAIM, "Claim", claim),
            Self::Renew(renew) => out.serialize_newtype_variant("Request", RENEW, "Renew", renew),
            Self::Report(report) => {
                out.serialize_newtype_variant("Request", REPORT, "Report", report)
            }
            Self::Other(request) => request.serialize(out),
        }
    }
}

/// Appends a request frame around a request that is encoded already.
#[inline]
pub(super) fn write_frame(id: u64, resent_after: Option<u64>, body: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    frame::write(&(id, resent_after), out);
    out.extend_from_slice(body);
    end_frame(start, out);
}

/// Makes the frame at `start` reach to the end of `out`.
#[inline]
pub(super) fn end_frame(start: usize, out: &mut [u8]) {
    let (prefix, body) = out[start..].split_at_mut(frame::PREFIX_BYTES);
    prefix.copy_from_slice(&(body.len() as u32).to_le_bytes());
}

/// The contents of an encoded request or reply, whose tag is one byte.
#[inline]
pub(super) fn without_tag(encoded: &[u8]) -> &[u8] {
    encoded.get(1..).unwrap_or_default()
}

#[inline]
pub(super) fn read_reply(encoded: &[u8]) -> crate::Result<Reply> {
    match codec::decode(encoded) {
        Ok(Reply::Refused(refusal)) => Err(refusal.into()),
        Ok(reply) => Ok(reply),
        Err(error) => Err(unreadable(error)),
    }
}

#[cold]
pub(super) fn unreadable(error: codec::DecodeError) -> Error {
    Error::Protocol(format!("its reply cannot be read: {error}"))
}

/// Why an encoded request may not be sent to an engine of this version, if it may not. Requests
/// are encoded before their connection is known, so for an older engine each is read again.
pub(super) fn too_new_for(version: Version, body: &[u8]) -> Option<Refusal> {
    if version.lacks().all(|it| it.reach == Reach::Replies) {
        return None;
    }
    codec::decode_for::<Request>(version, body).err()?.lacked().map(|it| version.refuse(it))
}

/// Replaces the wait of an encoded long poll.
pub(super) fn set_wait(body: &mut Vec<u8>, wait: Duration) {
    let request = match codec::decode(body) {
        Ok(Request::Claim(claim)) => Request::Claim(claim.wait(wait).into()),
        Ok(Request::Changes(query)) => Request::Changes(query.wait(wait)),
        _ => return,
    };
    body.clear();
    codec::encode(&request, body);
}

#[cfg(test)]
mod tests {
    use headrace_wire::Outcome;
    use headrace_wire::frame::RequestFrame;

    use super::*;

    #[test]
    fn borrowed_messages_make_the_frames_of_their_requests() {
        let jobs = vec![JobSpec::default().id("a"), JobSpec::default().payload("b")];
        let claim = Claim::default().max(3);
        let report = Report::default().outcome(Outcome::Retry);
        let renew = Renew::default().progress("half");
        for (message, request) in [
            (Message::Enqueue(&jobs), Request::Enqueue(codec::Batch(jobs.clone()))),
            (Message::Claim(&claim), Request::Claim(claim.clone().into())),
            (Message::Report(&report), Request::Report(report.clone())),
            (Message::Renew(&renew), Request::Renew(renew.clone())),
            (Message::Other(&Request::Stats), Request::Stats),
        ] {
            let (id, resent_after) = (u64::MAX, Some(u64::MAX));
            let (mut body, mut ours, mut theirs) = (Vec::new(), vec![7], vec![7]);
            codec::encode(&message, &mut body);
            write_frame(id, resent_after, &body, &mut ours);
            let len = frame::write(&RequestFrame { id, resent_after, request }, &mut theirs);
            assert_eq!(ours, theirs);
            assert_eq!(len, body.len() + MAX_ENVELOPE_BYTES);
        }
    }
}
