//! The jobs of an enqueue.

use smallvec::SmallVec;

use super::reader::{Reader, as_text};
use super::rules::{RuleSet, Rules, is_name};
use crate::JobSpec;
use crate::codec::{self, Batch, DecodeError};
use crate::limits::{MAX_ATTEMPTS, MAX_BATCH_JOBS, MAX_PAYLOAD_BYTES, MAX_REQUEST_ENTRIES};

/// The bits of the fields that come before a job's rules.
const HEAD: u64 = 0b11_1111;

/// A [`JobSpec`] that has an id and passes its validation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Job<'a> {
    pub id: &'a str,
    pub queue: &'a str,
    pub payload: &'a [u8],
    pub priority: i32,
    pub group: &'a str,
    pub attempts: u16,
    pub rules: Rules<'a>,
}

impl<'a> Job<'a> {
    pub fn to_spec(&self) -> JobSpec {
        let named = self.rules.to_spec().id(self.id).queue(self.queue).group(self.group);
        named.payload(self.payload).priority(self.priority).attempts(u32::from(self.attempts))
    }

    #[inline(always)]
    fn read(input: &mut Reader<'a>, entries_left: &mut usize) -> Option<Self> {
        let present: u64 = input.value()?;
        let has = |bit: u32| present >> bit & 1 != 0;
        let name = |input: &mut Reader<'a>, bit| match has(bit) {
            true => as_text(input.bytes().filter(|name| is_name(name))?),
            false => Some(""),
        };
        Some(Self {
            id: name(input, 0).filter(|id| !id.is_empty())?,
            queue: name(input, 1)?,
            payload: match has(2) {
                true => input.bytes().filter(|payload| payload.len() <= MAX_PAYLOAD_BYTES)?,
                false => &[],
            },
            priority: if has(3) { input.value()? } else { 0 },
            group: name(input, 4)?,
            attempts: match has(5) {
                true => input.value().filter(|&attempts: &u32| attempts <= MAX_ATTEMPTS)? as u16,
                false => 0,
            },
            rules: Rules::read(RuleSet::from_bits(present & !HEAD)?, input, entries_left)?,
        })
    }
}

/// Most requests have one job, which then needs no allocation.
pub type JobList<'a> = SmallVec<[Job<'a>; 1]>;

#[derive(Debug)]
pub enum Jobs<'a> {
    Ready(JobList<'a>),
    /// One is invalid, has no id, or is not encoded as this crate would encode it. Valid jobs with
    /// ids are [ready](Self::in_place) once they are encoded again.
    Decoded(Vec<JobSpec>),
}

impl<'a> Jobs<'a> {
    #[inline]
    pub(super) fn read(encoded: &'a [u8]) -> Result<Self, DecodeError> {
        match Self::in_place(encoded, MAX_REQUEST_ENTRIES) {
            Some(jobs) => Ok(Self::Ready(jobs)),
            None => codec::decode_bounded(encoded).map(|Batch(jobs)| Self::Decoded(jobs)),
        }
    }

    /// The jobs of an encoded list, if all are ready and their lists have at most `max_entries`.
    #[inline]
    pub fn in_place(encoded: &'a [u8], max_entries: usize) -> Option<JobList<'a>> {
        let mut input = Reader(encoded);
        let count = input.length().filter(|&count| count <= MAX_BATCH_JOBS)?;
        let mut entries_left = max_entries.checked_sub(count)?;
        let mut jobs = JobList::with_capacity(count.min(1024));
        for _ in 0..count {
            jobs.push(Job::read(&mut input, &mut entries_left)?);
        }
        input.0.is_empty().then_some(jobs)
    }
}
