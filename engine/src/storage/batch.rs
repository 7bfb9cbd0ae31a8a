//! The unit of the log: a header, the events of some commands, and an end byte.

use super::disk::SECTOR_BYTES;
use super::header::{Position, checksum, u32_at, u64_at};

const HEAD_BYTES: usize = 40;
const EVENTS_TAG: [u8; 4] = *b"evts";
const SEAL_TAG: [u8; 4] = *b"seal";
/// Not zero, so that a batch whose end never arrived is told from one that ends in zeros.
const END_BYTE: u8 = 0xa5;
pub(super) const OVERHEAD_BYTES: usize = HEAD_BYTES + 1;

/// Events to log as one atomic unit.
pub(crate) struct Batch {
    pub index: u64,
    pub term: u64,
    pub events: Vec<u8>,
}

/// Appends `batch` to `out` and moves `at` past it; `None` is the seal that ends a segment.
/// The segment is synced up to `synced_offset`.
pub(super) fn encode(
    batch: Option<&Batch>,
    at: &mut Position,
    synced_offset: u64,
    out: &mut Vec<u8>,
) {
    let (tag, events) = batch.map_or((SEAL_TAG, &[][..]), |batch| (EVENTS_TAG, &batch.events));
    if let Some(batch) = batch {
        (at.index, at.term) = (batch.index, batch.term);
    }
    let len = u32::try_from(events.len()).expect("the frame limit keeps a batch under 4 GiB");
    at.chain = checksum(at.chain, events);
    at.offset += (OVERHEAD_BYTES + events.len()) as u64;

    let start = out.len();
    out.extend([0; 4]);
    out.extend(len.to_le_bytes());
    for field in [at.index, at.term, synced_offset] {
        out.extend(field.to_le_bytes());
    }
    out.extend(at.chain.to_le_bytes());
    out.extend(tag);
    let head_checksum = checksum(at.seed(), &out[start + 4..]);
    out[start..start + 4].copy_from_slice(&head_checksum.to_le_bytes());
    out.extend_from_slice(events);
    out.push(END_BYTE);
}

/// A batch header that passed its checksum.
pub(super) struct BatchHeader {
    len: usize,
    pub index: u64,
    term: u64,
    pub synced_offset: u64,
    chain: u32,
    pub is_seal: bool,
}

impl BatchHeader {
    fn decode(bytes: &[u8], seed: u32) -> Option<Self> {
        let head = bytes.get(..HEAD_BYTES).filter(|head| has_tag(head))?;
        (checksum(seed, &head[4..]) == u32_at(head, 0)).then(|| Self {
            len: u32_at(head, 4) as usize,
            index: u64_at(head, 8),
            term: u64_at(head, 16),
            synced_offset: u64_at(head, 24),
            chain: u32_at(head, 32),
            is_seal: head.ends_with(&SEAL_TAG),
        })
    }
}

fn has_tag(head: &[u8]) -> bool {
    head.ends_with(&EVENTS_TAG) || head.ends_with(&SEAL_TAG)
}

/// What lies at a position.
pub(super) enum Found<'a> {
    Batch {
        head: BatchHeader,
        events: &'a [u8],
        next: Position,
    },
    /// Zeros, the end of the file, stray bytes, or a batch with a part unwritten.
    Nothing,
    /// A batch that was written in full and has changed since.
    Rot,
}

/// Reads the batch that continues `at` in `segment`.
pub(super) fn decode<'a>(segment: &'a [u8], at: &Position) -> Found<'a> {
    let start = at.offset as usize;
    let Some(bytes) = segment.get(start..).filter(|bytes| bytes.len() >= HEAD_BYTES) else {
        return Found::Nothing;
    };
    let next_index = at.index.wrapping_add(1);
    let Some(head) = BatchHeader::decode(bytes, at.seed()) else {
        let head = &bytes[..HEAD_BYTES];
        let was_head = has_tag(head) || u64_at(head, 8) == next_index;
        return if was_head && !looks_torn(head, start, 0) { Found::Rot } else { Found::Nothing };
    };
    let index = if head.is_seal { at.index } else { next_index };
    let Some(whole) = bytes.get(..OVERHEAD_BYTES + head.len).filter(|_| head.index == index) else {
        return Found::Nothing;
    };
    let events = &whole[HEAD_BYTES..][..head.len];
    if checksum(at.chain, events) != head.chain || !whole.ends_with(&[END_BYTE]) {
        // The sound header shows that the first sector arrived.
        return if looks_torn(whole, start, 1) { Found::Nothing } else { Found::Rot };
    }
    let offset = at.offset + whole.len() as u64;
    let next = Position { index, term: head.term, offset, chain: head.chain, ..*at };
    Found::Batch { head, events, next }
}

/// Batches are written over zeros, so a tear leaves zeros: at the end, or a sector's whole share.
fn looks_torn(bytes: &[u8], offset: usize, sound_sectors: usize) -> bool {
    let (first, rest) = bytes.split_at((SECTOR_BYTES - offset % SECTOR_BYTES).min(bytes.len()));
    let mut shares = [first].into_iter().chain(rest.chunks(SECTOR_BYTES)).skip(sound_sectors);
    bytes.ends_with(&[0]) || shares.any(|share| written_len(share) == 0)
}

/// Every sound header in `bytes`, a part of the segment of `at`, whatever lies between them.
pub(super) fn find_heads(bytes: &[u8], at: Position) -> impl Iterator<Item = BatchHeader> {
    let seed = at.seed();
    bytes[..written_len(bytes)]
        .windows(HEAD_BYTES)
        .filter_map(move |head| BatchHeader::decode(head, seed))
}

/// The length of `bytes` without the zeros at their end.
pub(super) fn written_len(mut bytes: &[u8]) -> usize {
    while let Some(shorter) = bytes.strip_suffix(&[0; SECTOR_BYTES]) {
        bytes = shorter;
    }
    bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)
}
