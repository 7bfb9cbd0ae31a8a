//! The contents of packs and summaries. No I/O.
//!
//! ```text
//! pack    = index value*                      the values of its packed entries, in their order
//! index   = crc:u32 entry*                    the pack's name says how many
//! entry   = hash:32 kind:u8 place:u8 generation:u32 version:u64 nonce:u32 size:u64
//! summary = crc:u32 from:u64 (round:u64 id:u64 entries:u16 index)*
//! ```
//!
//! Numbers have their lowest byte first, and a CRC-32 covers the rest of its index or summary. A
//! pack has at most 1,024 entries and 4 MiB of values, each of at most 64 KiB.

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::names::{PackName, generation_of};
use crate::store::MAX_SMALL_BYTES;
use crate::store::disk::{NAME_BYTES, Name};

pub(super) const MAX_ENTRIES: usize = 1024;
pub(super) const MAX_VALUE_BYTES: usize = 4 << 20;
/// A larger one is neither written nor read.
pub(super) const MAX_SUMMARY_BYTES: u64 = 16 << 20;
const ENTRY_BYTES: usize = NAME_BYTES + 25;

/// Where a value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) place: Place,
    /// The value is deleted with this generation.
    pub(super) generation: u64,
    pub(super) version: Version,
    pub(super) size_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Place {
    Packed(PackName, u32),
    Object,
    /// An object of format 1.
    OldObject,
    /// The value of this version proved to be damaged or gone.
    Removed,
}

/// Orders the writes of one key without a clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Version {
    number: u64,
    /// Decides between writers that did not know of each other.
    nonce: u32,
}

impl Version {
    /// Later than `known`, and than any entry that has been forgotten with its generation.
    pub(super) fn after(known: Option<Entry>, generation: u64) -> Self {
        let next = known.map_or(0, |known| known.version.number.saturating_add(1));
        Self { number: next.max(generation << 32), nonce: fastrand::u32(..) }
    }
}

impl Entry {
    /// Which of two entries for `name` holds. Every gateway agrees, in whatever order it reads them.
    /// Copies of a blob are alike, so the one that stays longest wins. Of results, the latest does.
    pub(super) fn outranks(&self, other: &Self, name: Name) -> bool {
        let rank = |it: &Self| {
            let first = if name.is_result() { 0 } else { it.generation };
            (first, it.version, it.generation, it.place == Place::Removed)
        };
        rank(self) > rank(other)
    }
}

pub(super) fn index_bytes(entries: u16) -> usize {
    4 + usize::from(entries) * ENTRY_BYTES
}

fn sealed(mut bytes: Vec<u8>) -> Bytes {
    let crc = crc32fast::hash(&bytes[4..]);
    bytes[..4].copy_from_slice(&crc.to_le_bytes());
    bytes.into()
}

fn unsealed(bytes: &[u8]) -> Option<&[u8]> {
    let (crc, rest) = bytes.split_first_chunk()?;
    (crc32fast::hash(rest) == u32::from_le_bytes(*crc)).then_some(rest)
}

/// The pack, offset and generation of a packed entry are left out: they follow from where it lands.
pub(super) fn write_index(entries: impl Iterator<Item = (Name, Entry)>) -> Bytes {
    let mut index = vec![0; 4];
    for (name, entry) in entries {
        let (place, generation) = match entry.place {
            Place::Packed(..) => (0, 0),
            Place::Object => (1, entry.generation),
            Place::OldObject => (2, entry.generation),
            Place::Removed => (3, entry.generation),
        };
        index.put_slice(&name.to_bytes());
        index.put_u8(place);
        index.put_u32_le(generation as u32);
        index.put_u64_le(entry.version.number);
        index.put_u32_le(entry.version.nonce);
        index.put_u64_le(entry.size_bytes);
    }
    sealed(index)
}

/// `None` if any of it is damaged.
pub(super) fn read_index(pack: PackName, index: &[u8]) -> Option<Vec<(Name, Entry)>> {
    let entries = unsealed(index).filter(|_| index.len() == index_bytes(pack.entries))?;
    let mut end = index.len();
    let read = |entry: &[u8]| {
        let (name, mut rest) = entry.split_first_chunk()?;
        let (place, generation) = (rest.get_u8(), u64::from(rest.get_u32_le()));
        let version = Version { number: rest.get_u64_le(), nonce: rest.get_u32_le() };
        let size_bytes = rest.get_u64_le();
        let (place, generation) = match place {
            0 if generation == 0 && size_bytes <= MAX_SMALL_BYTES => {
                let offset = end as u32;
                end += size_bytes as usize;
                (Place::Packed(pack, offset), generation_of(pack.round))
            }
            1 => (Place::Object, generation),
            2 => (Place::OldObject, generation),
            3 => (Place::Removed, generation),
            _ => return None,
        };
        Some((Name::from_bytes(name)?, Entry { place, generation, version, size_bytes }))
    };
    let entries = entries.chunks_exact(ENTRY_BYTES).map(read).collect();
    if end - index.len() <= MAX_VALUE_BYTES { entries } else { None }
}

/// The indexes of all packs of one round, so that a gateway which is behind needs one request for them.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Summary {
    /// No pack lies between this round and the summary's own.
    pub(super) from: u64,
    pub(super) indexes: Vec<(PackName, Bytes)>,
}

impl Summary {
    pub(super) fn write(&self) -> Bytes {
        let mut summary = vec![0; 4];
        summary.put_u64_le(self.from);
        for (pack, index) in &self.indexes {
            summary.put_u64_le(pack.round);
            summary.put_u64_le(pack.id);
            summary.put_u16_le(pack.entries);
            summary.put_slice(index);
        }
        sealed(summary)
    }

    pub(super) fn read(bytes: &Bytes) -> Option<Self> {
        let mut rest = bytes.slice_ref(unsealed(bytes)?);
        let mut summary = Self { from: rest.try_get_u64_le().ok()?, indexes: Vec::new() };
        while !rest.is_empty() {
            let (round, id) = (rest.try_get_u64_le().ok()?, rest.try_get_u64_le().ok()?);
            let pack = PackName::new(round, id, rest.try_get_u16_le().ok()?)?;
            let len = Some(index_bytes(pack.entries)).filter(|len| *len <= rest.len())?;
            summary.indexes.push((pack, rest.split_to(len)));
        }
        Some(summary)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Key;
    use crate::{Digest, DigestFunction};

    #[test]
    fn each_place_keeps_its_code_and_any_damage_refuses_the_whole_index() {
        let pack = PackName { round: 7 << 32, id: 1, entries: 4 };
        let name = Key::Blob(Digest::of(DigestFunction::Sha256, b"blob")).into();
        let places = [Place::Packed(pack, 236), Place::Object, Place::OldObject, Place::Removed];
        let version = Version { number: 8, nonce: 9 };
        let entries =
            places.map(|place| (name, Entry { place, generation: 7, version, size_bytes: 4 }));
        let index = write_index(entries.into_iter());
        assert!(index[4..].chunks(ENTRY_BYTES).map(|entry| entry[NAME_BYTES]).eq(0..4));
        assert_eq!(read_index(pack, &index).unwrap(), entries);
        for at in 0..index.len() {
            let mut damaged = index.to_vec();
            damaged[at] ^= 1;
            assert_eq!([&damaged, &index[..at]].map(|it| read_index(pack, it)), [None, None]);
        }
    }
}
