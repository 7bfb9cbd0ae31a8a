//! A request between its caller and the table of calls.

use std::time::Duration;

use headrace_wire::frequent::{RENEW, REPORT};
use headrace_wire::limits::{MAX_DURATION, MAX_FRAME_BYTES, MAX_WORK_PARTS};
use headrace_wire::{Refusal, Renew, Report, codec};
use serde::Serialize;

use super::buffers;
use super::call::{Nanos, nanos};
use super::message::{Kind, MAX_ENVELOPE_BYTES, Message};
use crate::Result;

/// Guesses that spare a buffer from growing step by step: a job without its payload, and a report.
const USUAL_JOB_BYTES: usize = 96;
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
    #[inline]
    pub(crate) fn new(message: Message<'_>, timeout: Duration) -> Result<Self> {
        let mut request = Self::empty(message.kind(), timeout);
        request.wait = nanos(message.wait().min(MAX_DURATION));
        if let Message::Enqueue(jobs) = message {
            let bytes = jobs.iter().map(|job| job.payload.len() + USUAL_JOB_BYTES);
            request.body.reserve(bytes.sum::<usize>().min(MAX_FRAME_BYTES));
        }
        request.push(&message)?;
        Ok(request)
    }

    pub(crate) fn reports(reports: &[Report], timeout: Duration) -> Result<Vec<Self>> {
        Self::batch(Kind::Reports, REPORT, reports, timeout)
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
            let mut request = Self::empty(kind, timeout);
            request.body.reserve(USUAL_PART_BYTES * parts.len().min(MAX_WORK_PARTS));
            codec::encode(&tag, &mut request.body);
            while request.parts() < MAX_WORK_PARTS
                && request.body.len() < BATCH_BYTES
                && let Some(part) = parts.next()
            {
                request.push(part)?;
            }
            requests.push(request);
        }
        Ok(requests)
    }

    #[inline]
    fn empty(kind: Kind, timeout: Duration) -> Self {
        let timeout = nanos(timeout.min(MAX_DURATION));
        Self {
            body: buffers::take(),
            kind,
            parts: 0,
            follows_reports: false,
            is_urgent: false,
            wait: 0,
            timeout,
        }
    }

    #[inline]
    fn push(&mut self, part: &impl Serialize) -> Result<()> {
        codec::encode(part, &mut self.body);
        self.parts += 1;
        let len = self.body.len() + MAX_ENVELOPE_BYTES;
        if len > MAX_FRAME_BYTES {
            let cause = format!("a request of {len} bytes is over the limit of {MAX_FRAME_BYTES}");
            return Err(Refusal::invalid(cause).into());
        }
        Ok(())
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
