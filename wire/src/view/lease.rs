//! A worker's requests. Each type here stands for the crate's own of the same name.

use std::time::Duration;

use serde::Deserialize;
use serde::de::Error as _;

use crate::codec::{self, ByteSlice, DecodeError};
use crate::limits::MAX_WORK_PARTS;
use crate::validate::{check_claim, check_renewal, check_report};
use crate::{Outcome, Refusal, Size, WorkerSpec, sparse_serde};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lease<'a> {
    pub id: &'a str,
    pub token: u64,
}

sparse_serde!(Lease<'a> { id, token });

#[derive(Clone, Copy, Debug, Default)]
pub struct Renew<'a> {
    pub lease: Lease<'a>,
    pub ttl: Duration,
    pub progress: ByteSlice<'a>,
}

sparse_serde!(Renew<'a> { lease, ttl, progress });

impl Renew<'_> {
    #[inline]
    pub fn validate(&self) -> Result<(), Refusal> {
        check_renewal(self.ttl, self.progress.0)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Report<'a> {
    pub lease: Lease<'a>,
    pub outcome: Outcome,
    pub result: ByteSlice<'a>,
    pub reason: &'a str,
    pub used: Size,
    pub after: Option<Duration>,
}

sparse_serde!(Report<'a> { lease, outcome, result, reason, used, after });

impl Report<'_> {
    #[inline]
    pub fn validate(&self) -> Result<(), Refusal> {
        check_report(self.result.0, self.reason, self.outcome, self.after)
    }
}

#[derive(Debug, Default)]
pub struct Claim<'a> {
    /// Empty for a worker that says nothing of itself.
    pub encoded_worker: &'a [u8],
    /// `None` if the reader knew it.
    pub worker: Option<Box<WorkerSpec>>,
    pub max: u32,
    pub wait: Duration,
    pub ttl: Duration,
    pub id: &'a str,
}

impl<'a> Claim<'a> {
    /// A worker describes itself in the same bytes again and again, so `known_worker` is not decoded.
    #[inline]
    pub fn read(encoded: &'a [u8], known_worker: Option<&[u8]>) -> Result<Self, DecodeError> {
        let mut input = encoded;
        let present = bitmap(&mut input, "Claim", 5)?;
        // No record's encoding is the start of another's.
        let known = known_worker.filter(|known| match present & 1 {
            0 => known.is_empty(),
            _ => !known.is_empty() && input.starts_with(known),
        });
        let before = input;
        let worker = match known {
            Some(known) => input.split_off(..known.len()).and(None),
            None if present & 1 == 0 => Some(Box::default()),
            None => Some(codec::decode_next_bounded(&mut input)?),
        };
        let claim = Self {
            encoded_worker: &before[..before.len() - input.len()],
            worker,
            max: field(&mut input, present, 1)?,
            wait: field(&mut input, present, 2)?,
            ttl: field(&mut input, present, 3)?,
            id: field(&mut input, present, 4)?,
        };
        codec::decode(input).map(|()| claim)
    }

    #[inline]
    pub fn validate(&self) -> Result<(), Refusal> {
        check_claim(self.id, self.wait, self.ttl)
    }
}

#[derive(Debug, Default)]
pub struct Work<'a> {
    pub reports: Vec<Report<'a>>,
    pub renewals: Vec<Renew<'a>>,
    /// For [`Claim::read`].
    pub claim: Option<&'a [u8]>,
}

impl<'a> Work<'a> {
    pub(super) fn read(mut input: &'a [u8]) -> Result<Self, DecodeError> {
        let (present, mut room) = (bitmap(&mut input, "Work", 3)?, MAX_WORK_PARTS);
        let reports = parts(&mut input, present, 0, &mut room)?;
        let renewals = parts(&mut input, present, 1, &mut room)?;
        let claim = match field(&mut input, present, 2)? {
            true => Some(input),
            false => codec::decode(input).map(|()| None)?,
        };
        Ok(Self { reports, renewals, claim })
    }

    /// How many of its parts are answered together.
    pub fn statuses(&self) -> usize {
        self.reports.len() + self.renewals.len()
    }
}

#[inline(always)]
fn bitmap(input: &mut &[u8], record: &str, fields: u32) -> Result<u64, DecodeError> {
    let present: u64 = codec::decode_next(input)?;
    if present >> fields == 0 { Ok(present) } else { Err(DecodeError::unknown_field(record, &[])) }
}

#[inline(always)]
fn field<'a, T: Deserialize<'a> + Default>(
    input: &mut &'a [u8],
    present: u64,
    bit: u32,
) -> Result<T, DecodeError> {
    if present >> bit & 1 == 0 { Ok(T::default()) } else { codec::decode_next(input) }
}

fn parts<'a, T: Deserialize<'a>>(
    input: &mut &'a [u8],
    present: u64,
    bit: u32,
    room: &mut usize,
) -> Result<Vec<T>, DecodeError> {
    let count = usize::try_from(field::<u64>(input, present, bit)?).unwrap_or(usize::MAX);
    *room = room.checked_sub(count).ok_or_else(|| {
        DecodeError::custom(format_args!(
            "its reports and renewals are over the limit of {MAX_WORK_PARTS}"
        ))
    })?;
    let mut parts = Vec::with_capacity(count);
    for _ in 0..count {
        parts.push(codec::decode_next(input)?);
    }
    Ok(parts)
}
