//! Spare buffers, one of each kind a thread. The next user of one writes to memory that is still in
//! the processor's cache, and an idle connection holds none.

use std::cell::Cell;
use std::thread::LocalKey;

/// The most that a spare request buffer takes, and a reply that is copied into one.
pub(super) const MAX_SPARE_BYTES: usize = 2 << 10;

thread_local! {
    static SPARE_BODY: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    static SPARE_INBOX: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    static SPARE_OUTBOX: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// For a request and then its reply. A caller that has its reply usually sends its next request at
/// once.
pub(super) const BODY: Spare = Spare { place: &SPARE_BODY, max_bytes: MAX_SPARE_BYTES };
pub(super) const INBOX: Spare = Spare { place: &SPARE_INBOX, max_bytes: 256 << 10 };
pub(super) const OUTBOX: Spare = Spare { place: &SPARE_OUTBOX, max_bytes: 1 << 20 };

pub(super) struct Spare {
    place: &'static LocalKey<Cell<Vec<u8>>>,
    pub(super) max_bytes: usize,
}

impl Spare {
    /// The buffer as it was given, or a new one.
    #[inline(always)]
    pub(super) fn take(&self) -> Vec<u8> {
        self.place.try_with(Cell::take).unwrap_or_default()
    }

    /// Leaves `buffer` without memory.
    #[inline(always)]
    pub(super) fn give(&self, buffer: &mut Vec<u8>) {
        let buffer = std::mem::take(buffer);
        if (1..=self.max_bytes).contains(&buffer.capacity()) {
            let _ = self.place.try_with(|spare| spare.set(buffer));
        }
    }
}
