//! Bytes received from a client and not yet handled.

use headrace_wire::frame::{self, Oversized, PREFIX_BYTES};

/// A buffer that grew past this is freed as soon as it is empty.
pub(super) const KEPT_BUFFER_BYTES: usize = 256 << 10;

/// Grows only as bytes arrive, never on the word of a length prefix.
#[derive(Default)]
pub(super) struct Inbox {
    bytes: Vec<u8>,
    taken: usize,
}

impl Inbox {
    pub(super) fn len(&self) -> usize {
        self.bytes.len() - self.taken
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes[self.taken..]
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..self.taken);
        self.taken = 0;
        self.bytes.extend_from_slice(bytes);
    }

    /// Whether [`Inbox::take`] would give anything.
    pub(super) fn has_frame(&self, limit: usize) -> bool {
        frame::peek(&self.bytes[self.taken..], limit) != Ok(None)
    }

    /// Removes the first frame, if all of it is here, and gives what `read` makes of its body.
    #[inline]
    pub(super) fn take<T>(
        &mut self,
        limit: usize,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Oversized> {
        let Some(body) = frame::peek(&self.bytes[self.taken..], limit)? else { return Ok(None) };
        let message = read(body);
        self.skip(PREFIX_BYTES + body.len());
        Ok(Some(message))
    }

    pub(super) fn skip(&mut self, bytes: usize) {
        self.taken += bytes;
        if self.bytes.capacity() > KEPT_BUFFER_BYTES && self.taken > self.len() {
            self.shrink();
        }
    }

    /// Frees the memory that holds nothing.
    pub(super) fn shrink(&mut self) {
        *self = Self { bytes: self.bytes[self.taken..].to_vec(), taken: 0 };
    }
}
