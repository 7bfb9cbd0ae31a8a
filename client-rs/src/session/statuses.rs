//! Cuts the reply to a `Work` into the replies of its calls, without decoding it.

use headrace_wire::codec::{self, DecodeError};
use headrace_wire::{JobStatus, Refusal, State};

use super::message::{self, REFUSED, STATUS, STATUSES};
use crate::{Error, Result};

const OK: u8 = 0;

/// Whether an encoded reply is `Statuses`.
#[inline]
pub(super) fn is_list(encoded: &[u8]) -> bool {
    encoded.first() == Some(&STATUSES)
}

/// The entries of a `Statuses` that no call has taken yet.
pub(super) struct Statuses<'a> {
    left: usize,
    rest: &'a [u8],
}

impl<'a> Statuses<'a> {
    pub(super) fn new(encoded: &'a [u8]) -> Result<Self> {
        let mut rest = message::without_tag(encoded);
        let left = codec::decode_next(&mut rest).map_err(message::unreadable)?;
        Ok(Self { left, rest })
    }

    /// Appends the next entries to `out`, as the reply that their call would have had alone.
    #[inline]
    pub(super) fn take_as_reply(&mut self, count: usize, out: &mut Vec<u8>) -> Result<()> {
        self.left = self.left.checked_sub(count).ok_or_else(Error::unexpected_reply)?;
        let mut entries = self.rest;
        if self.left > 0 {
            if let Err(error) = (0..count).try_for_each(|_| skip_entry(&mut self.rest)) {
                self.left = 0;
                return Err(message::unreadable(error));
            }
            entries = &entries[..entries.len() - self.rest.len()];
        }
        match (count, entries) {
            (1, [tag @ (0 | 1), contents @ ..]) => {
                out.push(if *tag == OK { STATUS } else { REFUSED });
                out.extend_from_slice(contents);
            }
            _ => {
                codec::encode(&(STATUSES, count), out);
                out.extend_from_slice(entries);
            }
        }
        Ok(())
    }
}

/// A job's status, or `()` for a caller that only cares for refusals.
pub(crate) trait Status: Clone + PartialEq {
    fn read(rest: &mut &[u8]) -> Result<Self, DecodeError>;
}

impl Status for JobStatus {
    #[inline]
    fn read(rest: &mut &[u8]) -> Result<Self, DecodeError> {
        codec::decode_next(rest)
    }
}

/// Moves past a [`JobStatus`], without allocating if it has only the fields that are known here.
impl Status for () {
    #[inline]
    fn read(rest: &mut &[u8]) -> Result<(), DecodeError> {
        let [present @ ..8, fields @ ..] = *rest else { return JobStatus::read(rest).map(drop) };
        *rest = fields;
        for _id_or_queue in 0..(present & 0b11).count_ones() {
            codec::decode_next::<&[u8]>(rest)?;
        }
        if present & 0b100 != 0 {
            codec::decode_next::<State>(rest)?;
        }
        Ok(())
    }
}

#[inline]
fn skip_entry(rest: &mut &[u8]) -> Result<(), DecodeError> {
    match codec::decode_next::<Result<(), Refusal>>(rest)? {
        Ok(()) => <()>::read(rest),
        Err(_) => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use headrace_wire::Reply;

    use super::*;

    #[test]
    fn every_kind_of_entry_becomes_the_reply_of_a_single_request() {
        let mut entries = vec![Err(Refusal::invalid("no"))];
        for present in 0..8_u8 {
            let text = |bit: u8| "é".repeat(usize::from(present >> bit & 1) * 200);
            let state = if present & 4 == 0 { State::Pending } else { State::Failed };
            entries.push(Ok(JobStatus::default().id(text(0)).queue(text(1)).state(state)));
        }
        let mut encoded = Vec::new();
        codec::encode(&Reply::Statuses([&entries[..]; 2].concat()), &mut encoded);
        assert!(is_list(&encoded));
        let mut statuses = Statuses::new(&encoded).unwrap();
        let mut take = |count| {
            let mut reply = Vec::new();
            statuses.take_as_reply(count, &mut reply).map(|()| codec::decode(&reply).unwrap())
        };
        assert_eq!(take(entries.len()), Ok(Reply::Statuses(entries.clone())));
        for entry in entries {
            assert_eq!(take(1), Ok(entry.map_or_else(Reply::Refused, Reply::Status)));
        }
        assert_eq!(take(1), Err(Error::unexpected_reply()));
    }
}
