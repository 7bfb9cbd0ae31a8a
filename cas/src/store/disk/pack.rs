//! The records of a pack, which lie end to end from its first byte.
//!
//! ```text
//! record = crc:u32 size:u32 hash:32 kind:u8 value     numbers have their lowest byte first
//! ```
//!
//! The CRC-32 covers the rest of the record. A value has at most 64 KiB.

use super::entry::{NAME_BYTES, Name};
use crate::store::MAX_SMALL_BYTES;

pub(super) const HEADER_BYTES: usize = 8 + NAME_BYTES;
/// No more of a pack is ever written or read.
pub(super) const MAX_PACK_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Record<'a> {
    pub(super) name: Name,
    pub(super) value: &'a [u8],
}

impl<'a> Record<'a> {
    pub(super) fn len(self) -> usize {
        HEADER_BYTES + self.value.len()
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&(self.value.len() as u32).to_le_bytes());
        out.extend_from_slice(&self.name.to_bytes());
        out.extend_from_slice(self.value);
        let crc = crc32fast::hash(&out[start + 4..]);
        out[start..start + 4].copy_from_slice(&crc.to_le_bytes());
    }

    /// The record that `bytes` begin with, if it is whole.
    pub(super) fn read(bytes: &'a [u8]) -> Option<Self> {
        let (crc, covered) = bytes.split_first_chunk()?;
        let (size, rest) = covered.split_first_chunk()?;
        let (name, rest) = rest.split_first_chunk()?;
        let size =
            Some(u32::from_le_bytes(*size)).filter(|&it| u64::from(it) <= MAX_SMALL_BYTES)?;
        let record = Self { name: Name::from_bytes(name)?, value: rest.get(..size as usize)? };
        (crc32fast::hash(&covered[..record.len() - 4]) == u32::from_le_bytes(*crc))
            .then_some(record)
    }
}

/// The records with their offsets, up to the first that is not whole. Looking past that one could
/// find a false record, planted in a user's blob.
pub(super) fn records(bytes: &[u8]) -> impl Iterator<Item = (usize, Record<'_>)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (offset, record) = (next, Record::read(&bytes[next..])?);
        next += record.len();
        Some((offset, record))
    })
}
