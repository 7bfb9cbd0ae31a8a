//! One spare buffer a thread. A caller that has its reply usually sends its next request at once,
//! and then writes to memory that it has just read.

use std::cell::Cell;

/// Also the most that a reply may take to be copied into its request's buffer.
pub(super) const MAX_SPARE_BYTES: usize = 2 << 10;
const FIRST_BYTES: usize = 128;

thread_local!(static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });

#[inline]
pub(super) fn take() -> Vec<u8> {
    let spare = SPARE.try_with(Cell::take).ok().filter(|spare| spare.capacity() > 0);
    spare.unwrap_or_else(|| Vec::with_capacity(FIRST_BYTES))
}

#[inline]
pub(super) fn give(mut buffer: Vec<u8>) {
    if (1..=MAX_SPARE_BYTES).contains(&buffer.capacity()) {
        buffer.clear();
        let _ = SPARE.try_with(|spare| spare.set(buffer));
    }
}
