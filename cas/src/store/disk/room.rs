//! The size limit, and what has a claim on it beside the stored values. No I/O.

use std::collections::HashMap;

use bytesize::ByteSize;

use super::entry::Name;
use super::ledger::{file_charge, packed_charge};
use super::pack::MAX_PACK_BYTES;
use crate::store::{Key, MAX_SMALL_BYTES};
use crate::{Digest, Error, Result};

/// A pack is evicted whole, so it is a small share of the store.
const MIN_PACKS: u64 = 128;

#[derive(Debug)]
pub(super) struct Room {
    pub(super) max_bytes: u64,
    /// Without a configured limit: the disk's free bytes at the start, and the store's own.
    found: Option<(u64, u64)>,
    /// The largest value that is packed. A store too small for packs of any use has none.
    small_bytes: Option<u64>,
    /// Given to writes in progress.
    pub(super) reserved_bytes: u64,
    pins: HashMap<Digest, usize>,
    pub(super) pinned_bytes: u64,
}

impl Room {
    pub(super) fn new(max_bytes: Option<u64>, free_bytes: u64) -> Self {
        let found = max_bytes.is_none().then_some((free_bytes, 0));
        let max_bytes = max_bytes.unwrap_or(free_bytes / 2);
        let has_packs = found.is_some() || max_bytes / MIN_PACKS >= 2 * MAX_SMALL_BYTES;
        let small_bytes = has_packs.then_some(MAX_SMALL_BYTES);
        let (reserved_bytes, pins, pinned_bytes) = Default::default();
        Self { max_bytes, found, small_bytes, reserved_bytes, pins, pinned_bytes }
    }

    #[cfg(test)]
    pub(super) fn with_small_bytes(self, small_bytes: u64) -> Self {
        Self { small_bytes: Some(small_bytes), ..self }
    }

    /// Counts what an earlier run stored. The default limit is half of that and the free space.
    pub(super) fn add_found(&mut self, bytes: u64) {
        if let Some((free_bytes, found_bytes)) = &mut self.found {
            *found_bytes = found_bytes.saturating_add(bytes);
            self.max_bytes = (free_bytes.saturating_add(*found_bytes) / 2).max(*found_bytes);
        }
    }

    pub(super) fn packs(&self, size_bytes: u64) -> bool {
        self.small_bytes.is_some_and(|most| size_bytes <= most)
    }

    pub(super) fn pack_bytes(&self) -> u64 {
        let small_bytes = self.small_bytes.unwrap_or(MAX_SMALL_BYTES);
        (self.max_bytes / MIN_PACKS).clamp(2 * small_bytes, MAX_PACK_BYTES)
    }

    pub(super) fn charge(&self, size_bytes: u64) -> u64 {
        if self.packs(size_bytes) { packed_charge(size_bytes) } else { file_charge(size_bytes) }
    }

    /// Fails if no eviction could make the room.
    pub(super) fn reserve(&mut self, bytes: u64) -> Result<()> {
        if bytes > self.max_bytes.saturating_sub(self.pinned_bytes + self.reserved_bytes) {
            return Err(Error::Full(format!(
                "the store is full: of its {}, the inputs of live actions take {} and uploads in \
                 progress {}; raise gateway.max_store_size",
                ByteSize(self.max_bytes),
                ByteSize(self.pinned_bytes),
                ByteSize(self.reserved_bytes),
            )));
        }
        self.reserved_bytes += bytes;
        Ok(())
    }

    pub(super) fn has_pins(&self) -> bool {
        !self.pins.is_empty()
    }

    pub(super) fn is_pinned(&self, name: Name, size_bytes: u64) -> bool {
        matches!(name.key(size_bytes), Key::Blob(digest) if self.pins.contains_key(&digest))
    }

    pub(super) fn pin(&mut self, digests: &[Digest]) {
        for digest in digests {
            let charge = self.charge(digest.size_bytes());
            *self.pins.entry(*digest).or_insert_with(|| {
                self.pinned_bytes += charge;
                0
            }) += 1;
        }
    }

    pub(super) fn unpin(&mut self, digests: &[Digest]) {
        for digest in digests {
            let Some(count) = self.pins.get_mut(digest) else { continue };
            *count -= 1;
            if *count == 0 {
                self.pins.remove(digest);
                self.pinned_bytes -= self.charge(digest.size_bytes());
            }
        }
    }
}
