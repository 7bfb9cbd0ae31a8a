//! How the bytes of batches lie in a segment's sectors, and how to tell that a sector is unwritten.

use std::borrow::Cow;
use std::ops::Range;

use super::disk::SECTOR_BYTES;
use super::header::{self, u32_at};

/// The first format whose segments may have stamps.
pub(super) const STAMPED_FORMAT: u32 = 2;
const STAMP_BYTES: usize = 4;
/// Spreads the stamps, so that a damaged one is most unlikely to be that of an earlier segment.
const STAMP_FACTOR: u32 = 0x9e37_79b1;
const STAMP_INVERSE: u32 = 0x0e8b_2f51;
const _: () = assert!(STAMP_FACTOR.wrapping_mul(STAMP_INVERSE) == 1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    /// Batches are written over zeros.
    Plain,
    /// Each sector but the first starts with a stamp that names the segment, so batches can be
    /// written over those of an earlier segment.
    Stamped,
}

fn stamp(segment: u64) -> u32 {
    (segment as u32).wrapping_mul(STAMP_FACTOR)
}

impl Layout {
    /// The offset after `len` bytes that are stored from `offset`.
    pub(super) fn end_of(self, offset: usize, len: usize) -> usize {
        let in_later_sectors = len.saturating_sub(offset.next_multiple_of(SECTOR_BYTES) - offset);
        let stamps = match self {
            Self::Plain => 0,
            Self::Stamped => in_later_sectors.div_ceil(SECTOR_BYTES - STAMP_BYTES),
        };
        offset + len + stamps * STAMP_BYTES
    }

    /// Gives `put` the pieces that store `bytes` from `offset` in the segment of that number.
    #[inline]
    pub(super) fn store<E>(
        self,
        (segment, offset): (u64, usize),
        bytes: &[u8],
        mut put: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        if self == Self::Plain {
            return put(bytes);
        }
        let (first, rest) = split_at_sector(bytes, offset);
        put(first)?;
        let stamp = stamp(segment).to_le_bytes();
        rest.chunks(SECTOR_BYTES - STAMP_BYTES).try_for_each(|part| {
            put(&stamp)?;
            put(part)
        })
    }
}

/// Splits `bytes`, which lie at `offset`, where the first sector starts among them.
fn split_at_sector(bytes: &[u8], offset: usize) -> (&[u8], &[u8]) {
    bytes.split_at((offset.next_multiple_of(SECTOR_BYTES) - offset).min(bytes.len()))
}

/// The contents of a segment's file.
#[derive(Clone, Copy)]
pub(super) struct Sectors<'a> {
    bytes: &'a [u8],
    segment: u64,
    layout: Layout,
}

impl<'a> Sectors<'a> {
    pub(super) fn new(segment: u64, bytes: &'a [u8]) -> Self {
        Self { bytes, segment, layout: header::layout(bytes) }
    }

    /// The `len` bytes that are stored from `offset`, and the part of the file that they take.
    pub(super) fn read(&self, offset: usize, len: usize) -> Option<(Cow<'a, [u8]>, Range<usize>)> {
        self.bytes.get(offset..)?;
        let range = offset..self.layout.end_of(offset, len);
        let stored = self.bytes.get(range.clone())?;
        if stored.len() == len {
            return Some((stored.into(), range));
        }
        let (first, rest) = split_at_sector(stored, offset);
        let mut bytes = Vec::with_capacity(len);
        bytes.extend_from_slice(first);
        rest.chunks(SECTOR_BYTES).for_each(|it| bytes.extend_from_slice(&it[STAMP_BYTES..]));
        Some((bytes.into(), range))
    }

    /// Whether each sector that starts in `range` has the stamp that it should.
    pub(super) fn has_stamps(&self, range: Range<usize>) -> bool {
        let (_, rest) = split_at_sector(&self.bytes[range.clone()], range.start);
        self.layout == Layout::Plain
            || rest.chunks(SECTOR_BYTES).all(|sector| u32_at(sector, 0) == stamp(self.segment))
    }

    /// Whether a sector of `range` is as it was before a write there. `first_arrived` says that the
    /// first one is known not to be.
    pub(super) fn looks_torn(&self, range: Range<usize>, first_arrived: bool) -> bool {
        let bytes = &self.bytes[range.clone()];
        let (first, rest) = split_at_sector(bytes, range.start);
        // The write that began a sector filled the rest of it with zeros.
        if !first_arrived && !first.is_empty() && written_len(first) == 0 {
            return true;
        }
        let mut sectors =
            rest.chunks(SECTOR_BYTES).skip(usize::from(first_arrived && first.is_empty()));
        match self.layout {
            Layout::Plain => bytes.ends_with(&[0]) || sectors.any(|it| written_len(it) == 0),
            Layout::Stamped => sectors.any(|sector| self.is_stale(sector)),
        }
    }

    /// What has been written to this segment from `offset` on.
    pub(super) fn written_from(&self, offset: usize) -> Cow<'a, [u8]> {
        let tail = self.bytes.get(offset..).unwrap_or_default();
        if self.layout == Layout::Plain {
            return tail[..written_len(tail)].into();
        }
        let (first, rest) = split_at_sector(tail, offset);
        let mut written = first.to_vec();
        // A sector with a stamp counts even if it holds only zeros.
        let mut least_len = 0;
        for sector in rest.chunks(SECTOR_BYTES).filter(|sector| !self.is_stale(sector)) {
            least_len = written.len() + 1;
            written.extend_from_slice(&sector[STAMP_BYTES..]);
        }
        written.truncate(written_len(&written).max(least_len));
        written.into()
    }

    /// Whether `sector` starts with zeros or with the stamp of an earlier segment.
    fn is_stale(&self, sector: &[u8]) -> bool {
        sector.len() <= STAMP_BYTES || {
            let found = u32_at(sector, 0);
            found != stamp(self.segment)
                && u64::from(found.wrapping_mul(STAMP_INVERSE)) < self.segment
        }
    }
}

/// The length of `bytes` without the zeros at their end.
fn written_len(mut bytes: &[u8]) -> usize {
    while let Some(shorter) = bytes.strip_suffix(&[0; SECTOR_BYTES]) {
        bytes = shorter;
    }
    bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)
}
