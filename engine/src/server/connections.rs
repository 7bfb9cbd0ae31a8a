//! All connections: who is served next, and which replies the log has released.

use std::collections::VecDeque;
use std::ops::Range;

use super::connection::{Connection, Phase, Stream};
use super::outbox::Outbox;
use crate::core::ConnId;

/// A [`ConnId`] is a serial number above a slot, so finding one needs no hashing.
const SLOT_BITS: u32 = 24;
pub(super) const MAX_SLOTS: usize = 1 << SLOT_BITS;

fn slot_of(id: ConnId) -> usize {
    id.0 as usize % MAX_SLOTS
}

/// The replies of `conn` before `end` may leave once batch `index` is durable.
struct HeldReplies {
    index: u64,
    conn: ConnId,
    end: u64,
    since_ms: u64,
}

pub(super) struct Connections<S> {
    slots: Vec<Option<Connection<S>>>,
    free_slots: Vec<usize>,
    serial: u64,
    /// Those with input to handle, served in turn.
    queue: VecDeque<ConnId>,
    touched: Vec<ConnId>,
    held: VecDeque<HeldReplies>,
    buffered_bytes: usize,
}

impl<S: Stream> Connections<S> {
    pub(super) fn new() -> Self {
        Self {
            slots: Vec::new(),
            free_slots: Vec::new(),
            serial: 0,
            queue: VecDeque::new(),
            touched: Vec::new(),
            held: VecDeque::new(),
            buffered_bytes: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len() - self.free_slots.len()
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }

    /// The id that [`Connections::insert`] gives next. Never less than [`MAX_SLOTS`].
    pub(super) fn next_id(&self) -> ConnId {
        let slot = self.free_slots.last().copied().unwrap_or(self.slots.len());
        ConnId((self.serial + 1) << SLOT_BITS | slot as u64)
    }

    pub(super) fn insert(&mut self, stream: S, now_ms: u64) -> ConnId {
        let id = self.next_id();
        self.serial += 1;
        if self.free_slots.pop().is_none() {
            self.slots.push(None);
        }
        self.slots[slot_of(id)] = Some(Connection::new(id, stream, now_ms));
        id
    }

    #[inline]
    pub(super) fn get(&mut self, id: ConnId) -> Option<&mut Connection<S>> {
        self.slots.get_mut(slot_of(id))?.as_mut().filter(|conn| conn.id == id)
    }

    pub(super) fn iter(&mut self) -> impl Iterator<Item = &mut Connection<S>> {
        self.slots.iter_mut().flatten()
    }

    /// The number of slots, used or free.
    pub(super) fn slots(&self) -> usize {
        self.slots.len()
    }

    /// For work on all connections that is done a part at a time.
    pub(super) fn in_slots(
        &mut self,
        slots: Range<usize>,
    ) -> impl Iterator<Item = &mut Connection<S>> {
        self.slots.iter_mut().take(slots.end).skip(slots.start).flatten()
    }

    pub(super) fn remove(&mut self, id: ConnId) -> Option<Connection<S>> {
        let conn = self.slots.get_mut(slot_of(id))?.take_if(|conn| conn.id == id)?;
        self.free_slots.push(slot_of(id));
        self.buffered_bytes -= conn.counted_bytes;
        Some(conn)
    }

    /// Removes every held reply, and every connection that has had an answer or waits for one.
    pub(super) fn remove_greeted(&mut self) {
        let greeted = self.iter().filter(|conn| conn.phase != Phase::Greeting).map(|conn| conn.id);
        greeted.collect::<Vec<_>>().into_iter().for_each(|id| drop(self.remove(id)));
        self.held.clear();
    }

    /// Call after any change to a connection: counts its buffers, and queues it if it has work.
    pub(super) fn review(&mut self, id: ConnId) {
        let Some(conn) = self.get(id) else { return };
        let after = conn.buffered_bytes();
        let before = std::mem::replace(&mut conn.counted_bytes, after);
        if !conn.queued && conn.has_work() {
            conn.queued = true;
            self.queue.push_back(id);
        }
        self.buffered_bytes = self.buffered_bytes + after - before;
    }

    pub(super) fn queued(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn dequeue(&mut self) -> Option<ConnId> {
        let id = self.queue.pop_front()?;
        if let Some(conn) = self.get(id) {
            conn.queued = false;
        }
        Some(id)
    }

    /// The outbox to add a frame to, which stays there until its batch is released.
    #[inline]
    pub(super) fn outbox(&mut self, id: ConnId) -> Option<&mut Outbox> {
        self.touch(id).map(|conn| &mut conn.outbox)
    }

    /// Lists a connection for the next [`Self::hold_until`].
    #[inline]
    pub(super) fn touch(&mut self, id: ConnId) -> Option<&mut Connection<S>> {
        let conn = self.slots.get_mut(slot_of(id))?.as_mut().filter(|conn| conn.id == id)?;
        if !conn.touched {
            conn.touched = true;
            self.touched.push(id);
        }
        Some(conn)
    }

    pub(super) fn has_new_replies(&self) -> bool {
        !self.touched.is_empty()
    }

    /// Makes every frame added since the last call wait for batch `index`. Says whether any is for
    /// [an active connection](Connection::is_active).
    pub(super) fn hold_until(&mut self, index: u64, now_ms: u64) -> bool {
        let mut is_urgent = false;
        for at in 0..self.touched.len() {
            let id = self.touched[at];
            let Some(conn) = self.get(id) else { continue };
            conn.touched = false;
            is_urgent |= conn.is_active(now_ms);
            let end = conn.outbox.end();
            self.held.push_back(HeldReplies { index, conn: id, end, since_ms: now_ms });
            self.review(id);
        }
        self.touched.clear();
        is_urgent
    }

    /// When the oldest reply that still waits for its batch began to wait.
    pub(super) fn held_since_ms(&self) -> Option<u64> {
        self.held.front().map(|replies| replies.since_ms)
    }

    /// Releases the replies up to `durable_index`, and adds their connections to `released`.
    pub(super) fn release(&mut self, durable_index: u64, now_ms: u64, released: &mut Vec<ConnId>) {
        while let Some(replies) = self.held.pop_front_if(|replies| replies.index <= durable_index) {
            if let Some(conn) = self.get(replies.conn) {
                conn.release(replies.end, now_ms);
                released.push(replies.conn);
            }
        }
    }
}
