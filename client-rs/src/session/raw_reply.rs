//! A reply that is still encoded. Its caller decodes it, outside the table's lock and straight into
//! the type that it expects.

use bytes::Bytes;
use headrace_wire::codec::{self, Batch, DecodeError};
use headrace_wire::{Claimed, Enqueued, JobStatus, Refusal, Reply};

use super::buffers::{self, MAX_SPARE_BYTES};
use super::message::{self, CLAIMED, ENQUEUED, STATUS, STATUSES};
use super::statuses::Status;
use crate::{Error, Result};

/// The payloads of a claim share its reply's memory if that has at most this size. One long job
/// may keep all of it.
const MAX_SHARED_BYTES: usize = 32 << 10;
/// So does a payload that is at least this part of a larger reply.
const MIN_SHARE_DIVISOR: usize = 4;

pub(crate) struct RawReply(pub(super) Vec<u8>);

impl RawReply {
    pub(crate) fn decode(self) -> Result<Reply> {
        message::read_reply(&self.0)
    }

    #[inline]
    pub(crate) fn status(self) -> Result<JobStatus> {
        codec::decode(self.after(&[STATUS])?).map_err(message::unreadable)
    }

    /// The reply to an enqueue of one job.
    #[inline]
    pub(crate) fn one_enqueued(self) -> Result<Enqueued> {
        codec::decode(self.after(&[ENQUEUED, 1])?).map_err(message::unreadable)
    }

    pub(crate) fn enqueued(self) -> Result<Vec<Enqueued>> {
        let Batch(all) = codec::decode(self.after(&[ENQUEUED])?).map_err(message::unreadable)?;
        Ok(all)
    }

    #[inline]
    pub(crate) fn claimed(mut self) -> Result<Vec<Claimed>> {
        let contents = self.after(&[CLAIMED])?;
        if contents.len() <= MAX_SPARE_BYTES {
            return read_claimed(contents, Bytes::copy_from_slice).map_err(message::unreadable);
        }
        self.0.shrink_to_fit();
        let reply = Bytes::from(std::mem::take(&mut self.0));
        let payload = |payload: &[u8]| match reply.len()
            <= MAX_SHARED_BYTES.max(MIN_SHARE_DIVISOR * payload.len())
        {
            true => reply.slice_ref(payload),
            false => Bytes::copy_from_slice(payload),
        };
        read_claimed(message::without_tag(&reply), payload).map_err(message::unreadable)
    }

    /// Adds an entry to `all` for each of so many reports or renewals, unless it fails.
    pub(crate) fn statuses<T: Status>(self, parts: usize, all: &mut Vec<Result<T>>) -> Result<()> {
        let (len, mut rest) = (all.len(), message::without_tag(&self.0));
        let mut read = || match (self.0.first(), parts) {
            (Some(&STATUS), 1) => T::read(&mut rest).map(|status| all.push(Ok(status))),
            (Some(&STATUSES), _) => {
                (0..codec::decode_next::<usize>(&mut rest)?).try_for_each(|_| {
                    all.push(match codec::decode_next::<Result<(), Refusal>>(&mut rest)? {
                        Ok(()) => Ok(T::read(&mut rest)?),
                        Err(refusal) => Err(refusal.into()),
                    });
                    Ok(())
                })
            }
            _ => Ok(()),
        };
        if read().is_err() || all.len() != len + parts || !rest.is_empty() {
            all.truncate(len);
            return Err(self.failure());
        }
        Ok(())
    }

    /// What follows the expected start.
    #[inline]
    fn after<const N: usize>(&self, start: &[u8; N]) -> Result<&[u8]> {
        match self.0.split_first_chunk() {
            Some((found, rest)) if found == start => Ok(rest),
            _ => Err(self.failure()),
        }
    }

    #[cold]
    fn failure(&self) -> Error {
        message::read_reply(&self.0).err().unwrap_or_else(Error::unexpected_reply)
    }
}

impl Drop for RawReply {
    #[inline]
    fn drop(&mut self) {
        self.0.clear();
        buffers::BODY.give(&mut self.0);
    }
}

/// Decodes a list of [`Claimed`], and leaves it to `payload` whether to copy.
#[inline]
fn read_claimed(
    mut rest: &[u8],
    payload: impl Fn(&[u8]) -> Bytes,
) -> Result<Vec<Claimed>, DecodeError> {
    let count: usize = codec::decode_next(&mut rest)?;
    let mut jobs = Vec::with_capacity(count.min(1024));
    for _ in 0..count {
        let [present @ ..0x80, fields @ ..] = rest else {
            // It has a field that the list below lacks.
            jobs.push(codec::decode_next(&mut rest)?);
            continue;
        };
        let job = jobs.push_mut(Claimed::default());
        rest = fields;
        macro_rules! read {
            ($($bit:literal $field:ident $($convert:ident)?),*) => {$(
                if present >> $bit & 1 == 1 {
                    job.$field = $($convert)?(codec::decode_next(&mut rest)?);
                }
            )*};
        }
        read!(0 lease, 1 queue, 2 payload payload, 3 attempt, 4 ttl, 5 properties, 6 attrs);
    }
    codec::decode(rest).map(|()| jobs)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use headrace_wire::{Lease, Properties};

    use super::*;

    fn raw(reply: &Reply) -> RawReply {
        let mut encoded = Vec::new();
        codec::encode(reply, &mut encoded);
        RawReply(encoded)
    }

    #[test]
    fn claimed_jobs_are_read_as_the_codec_reads_them() {
        let full = Claimed::default()
            .lease(Lease::default().id("a").token(1 << 40))
            .queue("q")
            .payload("in")
            .attempt(300)
            .ttl(Duration::from_millis(1500))
            .properties(Properties::from_iter([("os", "linux")]))
            .attrs(Properties::from_iter([("team", "a"), ("tool", "b")]));
        let jobs = vec![Claimed::default(), full.clone().queue("").attempt(0), full];
        let reply = Reply::Claimed(jobs.clone());
        assert_eq!(raw(&reply).claimed(), Ok(jobs));
        let whole = raw(&reply).0.clone();
        let cut = (0..whole.len()).map(|len| whole[..len].to_vec());
        for broken in cut.chain([[&whole[..], &[0]].concat()]) {
            assert!(matches!(RawReply(broken).claimed(), Err(Error::Protocol(_))));
        }
    }

    #[test]
    fn a_small_payload_never_keeps_a_large_reply() {
        for (sizes, shared) in [([256, 4000], [true, true]), ([256, 1 << 20], [false, true])] {
            let jobs = sizes.map(|size| Claimed::default().payload(vec![7; size])).to_vec();
            let mut reply = raw(&Reply::Claimed(jobs.clone()));
            reply.0.shrink_to_fit();
            let memory = reply.0.as_ptr_range();
            let claimed = reply.claimed().unwrap();
            assert_eq!(claimed, jobs);
            assert_eq!([0, 1].map(|it| memory.contains(&claimed[it].payload.as_ptr())), shared);
        }
    }
}
