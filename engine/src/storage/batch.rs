//! The unit of the log: a header, the events of some commands, and an end byte.

use std::borrow::Cow;

use super::Result;
use super::header::{Position, checksum, u32_at, u64_at};
use super::layout::Sectors;
use super::segment::OpenSegment;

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
    out: &mut OpenSegment,
) -> Result<()> {
    let (tag, events) = batch.map_or((SEAL_TAG, &[][..]), |batch| (EVENTS_TAG, &batch.events));
    if let Some(batch) = batch {
        (at.index, at.term) = (batch.index, batch.term);
    }
    let len = u32::try_from(events.len()).expect("the frame limit keeps a batch under 4 GiB");
    at.chain = checksum(at.chain, events);

    let mut head = [0; HEAD_BYTES];
    head[4..8].copy_from_slice(&len.to_le_bytes());
    for (place, field) in head[8..32].chunks_mut(8).zip([at.index, at.term, synced_offset]) {
        place.copy_from_slice(&field.to_le_bytes());
    }
    head[32..36].copy_from_slice(&at.chain.to_le_bytes());
    head[36..].copy_from_slice(&tag);
    let head_checksum = checksum(at.seed(), &head[4..]);
    head[..4].copy_from_slice(&head_checksum.to_le_bytes());
    [&head, events, &[END_BYTE]].into_iter().try_for_each(|part| out.put(part))?;
    at.offset = out.end();
    Ok(())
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

/// All the bytes of a sound batch.
pub(super) struct StoredBatch<'a>(Cow<'a, [u8]>);

impl StoredBatch<'_> {
    pub(super) fn events(&self) -> &[u8] {
        &self.0[HEAD_BYTES..self.0.len() - 1]
    }
}

/// What lies at a position.
pub(super) enum Found<'a> {
    Batch {
        head: BatchHeader,
        stored: StoredBatch<'a>,
        next: Position,
    },
    /// Unwritten space, the end of the file, stray bytes, or a batch with a part unwritten.
    Nothing,
    /// A batch that was written in full and has changed since.
    Rot,
}

/// Reads the batch that continues `at` in `segment`.
pub(super) fn decode<'a>(segment: &'a [u8], at: &Position) -> Found<'a> {
    let (sectors, start) = (Sectors::new(at.segment, segment), at.offset as usize);
    let Some((bytes, range)) = sectors.read(start, HEAD_BYTES) else { return Found::Nothing };
    let next_index = at.index.wrapping_add(1);
    let Some(head) = BatchHeader::decode(&bytes, at.seed()) else {
        let was_head = has_tag(&bytes) || u64_at(&bytes, 8) == next_index;
        let is_rot = was_head && !sectors.looks_torn(range, false);
        return if is_rot { Found::Rot } else { Found::Nothing };
    };
    let index = if head.is_seal { at.index } else { next_index };
    let whole = sectors.read(start, OVERHEAD_BYTES + head.len).filter(|_| head.index == index);
    let Some((whole, range)) = whole else { return Found::Nothing };
    let is_whole = whole.ends_with(&[END_BYTE]) && sectors.has_stamps(range.clone());
    let stored = StoredBatch(whole);
    if !is_whole || checksum(at.chain, stored.events()) != head.chain {
        // The sound header shows that the first sector arrived.
        return if sectors.looks_torn(range, true) { Found::Nothing } else { Found::Rot };
    }
    let offset = range.end as u64;
    let next = Position { index, term: head.term, offset, chain: head.chain, ..*at };
    Found::Batch { head, stored, next }
}

/// What has been written to a segment after a position.
pub(super) struct Tail<'a> {
    bytes: Cow<'a, [u8]>,
    seed: u32,
}

impl<'a> Tail<'a> {
    pub(super) fn new(segment: &'a [u8], at: &Position) -> Self {
        let bytes = Sectors::new(at.segment, segment).written_from(at.offset as usize);
        Self { bytes, seed: at.seed() }
    }

    pub(super) fn len(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// Every sound header, whatever lies between them.
    pub(super) fn heads(&self) -> impl Iterator<Item = BatchHeader> {
        self.bytes.windows(HEAD_BYTES).filter_map(|head| BatchHeader::decode(head, self.seed))
    }
}
