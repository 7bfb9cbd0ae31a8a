//! The order of the store's files, and the room that they take. No I/O.
//!
//! Packs and files form one sequence, by their *serials*. New and used values go to its back, and
//! eviction takes from its front. Serials advance by about the bytes that are written.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::folder::group_of;
use super::pack::HEADER_BYTES;

pub(super) const BLOCK_BYTES: u64 = 4096;
/// About what the index takes for a packed value.
const INDEX_BYTES: u64 = 64;

/// The room that a file takes on a typical disk.
pub(super) fn file_charge(size_bytes: u64) -> u64 {
    size_bytes.div_ceil(BLOCK_BYTES).saturating_mul(BLOCK_BYTES)
}

pub(super) fn packed_charge(size_bytes: u64) -> u64 {
    size_bytes + HEADER_BYTES as u64 + INDEX_BYTES
}

/// What room is counted by. A count that a crash left wrong goes when its part does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Part {
    Pack(u64),
    Group(u64),
    /// A folder of format 1 whose files are all in the index.
    Shard(u8),
}

impl Part {
    pub(super) fn of_file(serial: u64) -> Self {
        Self::Group(group_of(serial))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Total {
    pub(super) bytes: u64,
    pub(super) values: u64,
}

impl Total {
    pub(super) fn of_file(size_bytes: u64) -> Self {
        Self { bytes: file_charge(size_bytes), values: 1 }
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_add(other.bytes),
            values: self.values.saturating_add(other.values),
        }
    }

    fn minus(self, other: Self) -> Self {
        Self {
            bytes: self.bytes.saturating_sub(other.bytes),
            values: self.values.saturating_sub(other.values),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Ledger {
    /// All before this serial has been evicted.
    pub(super) front: u64,
    /// The next serial.
    pub(super) back: u64,
    /// The pack that was written last, and its length. Recovery reads on from there.
    pub(super) tail: (u64, u64),
    parts: BTreeMap<Part, Total>,
    sum: Total,
}

impl Ledger {
    pub(super) fn sum(&self) -> Total {
        self.sum
    }

    pub(super) fn has(&self, part: Part) -> bool {
        self.parts.contains_key(&part)
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = Part> {
        self.parts.keys().copied()
    }

    pub(super) fn oldest_pack(&self) -> Option<u64> {
        self.parts()
            .next()
            .and_then(|it| if let Part::Pack(serial) = it { Some(serial) } else { None })
    }

    pub(super) fn oldest_group(&self) -> Option<u64> {
        match self.parts.range(Part::Group(0)..).next()? {
            (Part::Group(group), _) => Some(*group),
            _ => None,
        }
    }

    pub(super) fn add(&mut self, part: Part, more: Total) {
        let total = self.parts.entry(part).or_default();
        (*total, self.sum) = (total.plus(more), self.sum.plus(more));
    }

    pub(super) fn subtract(&mut self, part: Part, less: Total) {
        if let Some(total) = self.parts.get_mut(&part) {
            let left = total.minus(less);
            self.sum = self.sum.minus(std::mem::replace(total, left).minus(left));
        }
    }

    pub(super) fn remove(&mut self, part: Part) -> Total {
        let total = self.parts.remove(&part).unwrap_or_default();
        self.sum = self.sum.minus(total);
        total
    }

    /// Gives out the next serial.
    pub(super) fn advance(&mut self, bytes: u64) -> u64 {
        let next = self.back.saturating_add(bytes.max(1));
        std::mem::replace(&mut self.back, next)
    }

    /// An estimate of the room taken by all that comes after `serial`.
    pub(super) fn newer_bytes(&self, serial: u64) -> u64 {
        let (after, span) =
            (self.back.saturating_sub(serial), self.back.saturating_sub(self.front));
        (self.sum.bytes as f64 * (after as f64 / span.max(1) as f64)) as u64
    }
}
