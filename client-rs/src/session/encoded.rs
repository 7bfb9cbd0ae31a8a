//! A request between its caller and the table of calls.

use std::time::Duration;

use headrace_wire::limits::{MAX_DURATION, MAX_FRAME_BYTES, MAX_WORK_PARTS};
use headrace_wire::view::{RENEW, REPORT};
use headrace_wire::{Refusal, Renew, Report, codec};
use serde::Serialize;

use super::buffers;
use super::call::{Nanos, nanos};
use super::message::{Kind, MAX_ENVELOPE_BYTES, Message};
use super::reason::with_short_reasons;
use crate::{Error, Result};

/// Guesses that spare a buffer from growing step by step: a request or a job without its payload,
/// and one part of a batch.
const USUAL_BYTES: usize = 128;
const USUAL_PART_BYTES: usize = 32;
/// A batch goes on in another call once one has this size.
const BATCH_BYTES: usize = 128 << 10;

/// A request that is encoded and not yet submitted. See [`Call`](super::call::Call) for its fields.
pub(crate) struct Encoded {
    pub(super) body: Vec<u8>,
    pub(super) kind: Kind,
    pub(super) parts: u16,
    pub(super) follows_reports: bool,
    pub(super) is_urgent: bool,
    pub(super) wait: Nanos,
    pub(super) timeout: Nanos,
}

impl Encoded {
    #[inline(always)]
    pub(crate) fn new(message: Message<'_>, timeout: Duration) -> Result<Self> {
        let mut body = buffers::BODY.take();
        let bytes = match message {
            Message::Enqueue(jobs) => jobs.iter().map(|job| job.payload.len() + USUAL_BYTES).sum(),
            _ => USUAL_BYTES,
        };
        body.reserve(bytes.min(MAX_FRAME_BYTES));
        if let Message::Report(report) = message {
            let reports = with_short_reasons(std::slice::from_ref(report));
            codec::encode(&Message::Report(&reports[0]), &mut body);
        } else {
            codec::encode(&message, &mut body);
        }
        let wait = nanos(message.wait().min(MAX_DURATION));
        Self::with_body(body, message.kind(), 1, wait, timeout)
    }

    pub(crate) fn reports(reports: &[Report], timeout: Duration) -> Result<Vec<Self>> {
        Self::batch(Kind::Reports, REPORT, &with_short_reasons(reports), timeout)
    }

    pub(crate) fn renewals(renewals: &[Renew], timeout: Duration) -> Result<Vec<Self>> {
        Self::batch(Kind::Renewals, RENEW, renewals, timeout)
    }

    /// As few requests as the limits of a `Work` allow.
    fn batch(
        kind: Kind,
        tag: u32,
        parts: &[impl Serialize],
        timeout: Duration,
    ) -> Result<Vec<Self>> {
        let (mut requests, mut parts) = (Vec::with_capacity(2), parts.iter());
        while parts.len() > 0 {
            let (mut body, mut count) = (buffers::BODY.take(), 0);
            body.reserve(USUAL_PART_BYTES * parts.len().min(MAX_WORK_PARTS));
            codec::encode(&tag, &mut body);
            while usize::from(count) < MAX_WORK_PARTS
                && body.len() < BATCH_BYTES
                && let Some(part) = parts.next()
            {
                codec::encode(part, &mut body);
                count += 1;
            }
            requests.push(Self::with_body(body, kind, count, 0, timeout)?);
        }
        Ok(requests)
    }

    #[inline(always)]
    fn with_body(
        body: Vec<u8>,
        kind: Kind,
        parts: u16,
        wait: Nanos,
        timeout: Duration,
    ) -> Result<Self> {
        let len = body.len() + MAX_ENVELOPE_BYTES;
        if len > MAX_FRAME_BYTES {
            return Err(too_long(len));
        }
        let timeout = nanos(timeout.min(MAX_DURATION));
        Ok(Self { body, kind, parts, follows_reports: false, is_urgent: false, wait, timeout })
    }

    pub(crate) fn following_reports(self) -> Self {
        Self { follows_reports: true, ..self }
    }

    pub(crate) fn urgent(self) -> Self {
        Self { is_urgent: true, ..self }
    }

    pub(super) fn parts(&self) -> usize {
        self.parts.into()
    }
}

#[cold]
fn too_long(len: usize) -> Error {
    Refusal::invalid(format!("a request of {len} bytes is over the limit of {MAX_FRAME_BYTES}"))
        .into()
}
