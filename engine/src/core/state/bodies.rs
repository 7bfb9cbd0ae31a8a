//! The bytes of jobs, packed end to end in shared blocks.
//!
//! Jobs mostly leave in the order in which they came, so blocks empty as wholes. Nothing is
//! allocated for a job, none is rounded up, and neighbours in time are neighbours in memory.

use std::sync::Arc;

use crate::core::collections::{Table, unshare};

const BLOCK_BYTES: usize = 1 << u16::BITS;
/// A larger body has a block to itself, which bounds the unused end of a shared one.
const MAX_SHARED_BYTES: usize = BLOCK_BYTES / 16;
/// Less than this is not worth compacting.
const MIN_GARBAGE_BYTES: u64 = 1 << 20;

/// Where a body begins.
#[derive(Clone, Copy, Debug, Default)]
#[repr(Rust, packed(2))]
pub(super) struct Place {
    block: u32,
    offset: u16,
}

#[derive(Clone)]
struct Block {
    bytes: Arc<Vec<u8>>,
    live_bytes: usize,
}

fn padding_bytes(block_bytes: usize) -> u64 {
    (block_bytes as u64 / 8).min(32 << 10)
}

/// A clone is a consistent view.
#[derive(Clone, Default)]
pub(super) struct Bodies {
    blocks: Table<Block>,
    /// The block that small bodies are added to.
    open: Option<u32>,
    live_bytes: u64,
    written_bytes: u64,
    /// An estimate of what the allocator adds to the blocks of large bodies.
    padding_bytes: u64,
}

impl Bodies {
    /// The bytes from `place` to the end of its block.
    #[inline(always)]
    pub(super) fn at(&self, place: Place) -> &[u8] {
        &self.blocks[place.block].bytes[place.offset.into()..]
    }

    /// Adds a body that is made of `parts`.
    #[inline]
    pub(super) fn add<const N: usize>(&mut self, parts: [&[u8]; N]) -> Place {
        let len = parts.iter().map(|part| part.len()).sum();
        let has_room = |&open: &u32| self.blocks[open].bytes.len() + len < BLOCK_BYTES;
        let id = match self.open.filter(|open| len <= MAX_SHARED_BYTES && has_room(open)) {
            Some(open) => open,
            None => self.make_block(len),
        };
        let block = &mut self.blocks[id];
        block.live_bytes += len;
        let bytes = unshare(&mut block.bytes);
        let offset = bytes.len();
        if bytes.capacity() < offset + len {
            // A copy for a snapshot's sake has no room to spare.
            bytes.reserve_exact(BLOCK_BYTES - offset);
        }
        for part in parts.into_iter().filter(|part| !part.is_empty()) {
            bytes.extend_from_slice(part);
        }
        self.live_bytes += len as u64;
        self.written_bytes += len as u64;
        Place { block: id, offset: offset as u16 }
    }

    #[cold]
    fn make_block(&mut self, body_bytes: usize) -> u32 {
        let is_shared = body_bytes <= MAX_SHARED_BYTES;
        let bytes = Vec::with_capacity(if is_shared { BLOCK_BYTES } else { body_bytes }).into();
        let id = self.blocks.insert(Block { bytes, live_bytes: 0 });
        if !is_shared {
            self.padding_bytes += padding_bytes(body_bytes);
        } else if let Some(closed) = self.open.replace(id) {
            self.free_if_empty(closed);
        }
        id
    }

    #[inline]
    pub(super) fn remove(&mut self, place: Place, len: usize) {
        self.live_bytes -= len as u64;
        self.padding_bytes -= if len > MAX_SHARED_BYTES { padding_bytes(len) } else { 0 };
        let block = &mut self.blocks[place.block];
        block.live_bytes -= len;
        if block.live_bytes == 0 && self.open != Some(place.block) {
            self.free_if_empty(place.block);
        }
    }

    fn free_if_empty(&mut self, id: u32) {
        if self.blocks[id].live_bytes == 0 {
            self.written_bytes -= self.blocks[id].bytes.len() as u64;
            self.blocks.remove(id);
        }
    }

    /// Of the living, and of the garbage past what is never collected.
    pub(super) fn held_bytes(&self) -> u64 {
        self.live_bytes.max(self.written_bytes.saturating_sub(2 * MIN_GARBAGE_BYTES))
            + self.padding_bytes
    }

    /// Whether over a quarter of what is held is garbage.
    #[inline]
    pub(super) fn needs_compaction(&self) -> bool {
        self.written_bytes - self.live_bytes > MIN_GARBAGE_BYTES + self.written_bytes / 4
    }

    /// Moves a body out of its block if over a quarter of that is garbage. Returns its place.
    pub(super) fn compact(&mut self, place: Place, len: impl FnOnce(&[u8]) -> usize) -> Place {
        let Block { bytes, live_bytes } = &self.blocks[place.block];
        if self.open == Some(place.block) || 4 * live_bytes >= 3 * bytes.len() {
            return place;
        }
        let block = Arc::clone(bytes);
        let body = &block[place.offset.into()..];
        let body = &body[..len(body)];
        self.remove(place, body.len());
        self.add([body])
    }
}
