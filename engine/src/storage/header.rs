//! The 64 bytes that open every file: its kind, format, folder, and a position in the log.

use headrace_wire::frame::VERSION;

use super::layout::Layout;
use super::name::Name;
use super::{Folder, Result, StorageError};

pub(super) const HEADER_BYTES: usize = 64;
// Every later format keeps the magic, the format's number and the checksum where they are.
const FORMAT_AT: usize = 8;
/// A segment has no use for a chain checksum here.
const LAYOUT_AT: usize = 52;
const CHECKSUM_AT: usize = HEADER_BYTES - 4;

/// A place between two batches, with all that is needed to read on from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    /// The oldest version that can read the log up to here. See [`super::Journal::raise_format`].
    pub format: u32,
    /// Random for each data folder, so that a file of another is never taken for its own.
    pub folder_id: u64,
    /// Of the batch before; the first batch has index 1.
    pub index: u64,
    /// Always 0: a member of a cluster keeps its terms inside its batches.
    pub term: u64,
    pub segment: u64,
    pub offset: u64,
    /// The checksum that the next batch continues.
    pub chain: u32,
}

impl Position {
    /// The start of a new log.
    pub(super) fn origin(folder_id: u64) -> Self {
        Self::of_segment(1, folder_id, 0).next_segment()
    }

    fn of_segment(format: u32, folder_id: u64, segment: u64) -> Self {
        Self { format, folder_id, index: 0, term: 0, segment, offset: 0, chain: 0 }
    }

    /// The file that holds this position.
    pub(super) fn name(&self) -> Name {
        Name::Segment(self.segment)
    }

    /// The start of the segment after this one.
    pub(super) fn next_segment(self) -> Self {
        let next = Self { segment: self.segment.wrapping_add(1), ..self };
        Self { offset: HEADER_BYTES as u64, chain: next.seed(), ..next }
    }

    /// Ties a batch to its folder and segment: a copy of it elsewhere does not verify.
    pub(super) fn seed(&self) -> u32 {
        let identity = u128::from(self.segment) << 64 | u128::from(self.folder_id);
        crc32fast::hash(&identity.to_le_bytes())
    }
}

/// The CRC-32 of `bytes`, continued from `before`.
pub(super) fn checksum(before: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(before);
    hasher.update(bytes);
    hasher.finalize()
}

/// The little-endian number at `at`. The caller has checked the length.
pub(super) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().expect("four bytes"))
}

pub(super) fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from(u32_at(bytes, at + 4)) << 32 | u64::from(u32_at(bytes, at))
}

fn magic(name: Name) -> &'static [u8; 8] {
    match name {
        Name::Identity => b"HDRCNODE",
        Name::Mark => b"HDRCMARK",
        Name::Snapshot(_) => b"HDRCSNAP",
        Name::Segment(_) => b"HDRC-LOG",
    }
}

pub(super) fn encode(name: Name, at: &Position) -> Vec<u8> {
    let mut bytes = [&magic(name)[..], &at.format.to_le_bytes()].concat();
    for field in [at.folder_id, at.index, at.term, at.segment, at.offset, at.chain.into()] {
        bytes.extend(field.to_le_bytes());
    }
    bytes.extend(checksum(0, &bytes).to_le_bytes());
    bytes
}

pub(super) fn encode_segment(format: u32, folder_id: u64, number: u64, layout: Layout) -> Vec<u8> {
    let chain = u32::from(layout == Layout::Stamped);
    let head = Position { chain, ..Position::of_segment(format, folder_id, number) };
    encode(head.name(), &head)
}

/// What the header of `segment` says, sound or not.
pub(super) fn layout(segment: &[u8]) -> Layout {
    if segment.get(LAYOUT_AT) == Some(&1) { Layout::Stamped } else { Layout::Plain }
}

/// Checks the header of the file `name`, which holds `bytes`.
pub(super) fn decode(folder: &Folder, name: Name, bytes: &[u8]) -> Result<Position> {
    let damaged = |cause| Err(folder.damaged(name, 0, cause));
    if bytes.len() < HEADER_BYTES {
        return damaged("its header is cut short");
    }
    if checksum(0, &bytes[..CHECKSUM_AT]) != u32_at(bytes, CHECKSUM_AT) {
        return damaged("its header fails its checksum");
    }
    let format = u32_at(bytes, FORMAT_AT);
    if !(1..=VERSION).contains(&format) {
        return Err(StorageError::NewerFormat { path: folder.path_of(name), version: format });
    }
    let [folder_id, index, term, segment, offset, chain] =
        std::array::from_fn(|field| u64_at(bytes, 12 + 8 * field));
    let fits_name =
        [Name::Identity, Name::Mark, Name::Snapshot(index), Name::Segment(segment)].contains(&name);
    if !bytes.starts_with(magic(name)) || !fits_name {
        return damaged("its header is that of another file");
    }
    // Recovery cuts the log at this offset if it finds no batch there.
    if matches!(name, Name::Snapshot(_)) && offset < HEADER_BYTES as u64 {
        return damaged("its position is not one in the log");
    }
    Ok(Position { format, folder_id, index, term, segment, offset, chain: chain as u32 })
}
