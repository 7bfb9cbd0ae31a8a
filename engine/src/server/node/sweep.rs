//! A look at each connection about once a second: its deadlines, and its idle buffers.

use super::Node;
use crate::server::Stream;

const SWEEP_MS: u64 = 1000;
/// More connections than this are swept in several steps, spread over the second.
const SLOTS_PER_STEP: usize = 1024;

/// When the next step is due, and where it begins.
pub(super) struct Sweep {
    pub at_ms: u64,
    next_slot: usize,
}

impl Sweep {
    pub(super) fn new(at_ms: u64) -> Self {
        Self { at_ms, next_slot: 0 }
    }
}

impl<S: Stream> Node<S> {
    pub(super) fn sweep_if_due(&mut self) {
        if self.now_ms < self.sweep.at_ms {
            return;
        }
        let (first, slots) = (self.sweep.next_slot, self.connections.slots());
        let (end, steps) = (first + SLOTS_PER_STEP, slots.div_ceil(SLOTS_PER_STEP).max(1));
        let at_ms = self.now_ms + SWEEP_MS.div_ceil(steps as u64);
        self.sweep = Sweep { at_ms, next_slot: if end < slots { end } else { 0 } };

        let (mut overdue, mut untold) = (Vec::new(), Vec::new());
        for connection in self.connections.in_slots(first..end) {
            connection.shrink_if_idle(self.now_ms);
            match connection.overdue(self.now_ms) {
                Some(why) => overdue.push((connection.id, why)),
                None if connection.needs_reminder(self.now_ms) => untold.push(connection.id),
                None => {}
            }
        }
        self.tell_standbys(untold);
        for (conn, why) in overdue {
            tracing::debug!(conn = conn.0, why, "dropping a connection");
            self.drop_connection(conn);
        }
    }
}
