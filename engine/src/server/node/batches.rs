//! Handing the core's events to the log, and holding replies back until they are safe there.

use super::Node;
use super::log::Log;
use crate::server::Stream;
use crate::storage::DiskReport;

impl<S: Stream> Node<S> {
    pub(crate) fn receive(&mut self, report: DiskReport) {
        self.journal.receive(report, self.now_ms);
    }

    /// Writes the replies whose batches are durable or, in a cluster, committed.
    pub(crate) fn send(&mut self) {
        let released = self.log.released_batch(&self.journal);
        self.connections.release(released, self.now_ms, &mut self.sendable);
        for at in 0..self.sendable.len() {
            let conn = self.sendable[at];
            let Some(connection) = self.connections.get(conn) else { continue };
            if connection.send(self.now_ms).is_err() || connection.is_finished() {
                self.drop_connection(conn);
            }
            self.connections.review(conn);
        }
        self.sendable.clear();
    }

    /// Since when clients have been waiting for the log or a majority: the time at which the oldest
    /// held reply was made, or at which the log ran out of room, whichever is earlier.
    pub(super) fn waiting_since_ms(&mut self) -> Option<u64> {
        self.note_room();
        self.log_full_since_ms.into_iter().chain(self.connections.held_since_ms()).min()
    }

    fn note_room(&mut self) {
        let since_ms = self.log_full_since_ms.unwrap_or(self.now_ms);
        self.log_full_since_ms = (!self.log_has_room()).then_some(since_ms);
    }

    #[inline]
    pub(super) fn log_has_room(&mut self) -> bool {
        self.log.has_room(&self.journal, self.role.pending_bytes())
    }

    /// Hands the events so far to the log, and makes the replies so far wait for them.
    pub(super) fn cut_batch(&mut self) {
        let disk_full = match self.log {
            Log::Alone => self.append_to_journal(),
            Log::Cluster(_) => self.propose_entry(),
        };
        self.role.set_disk_full(disk_full);
        self.note_room();
    }

    /// Says whether the disk is full.
    fn append_to_journal(&mut self) -> bool {
        let Some(core) = self.role.core_mut() else { return false };
        self.journal.raise_format(core.logged_level());
        self.journal.append(core.events(), self.now_ms);
        self.connections.hold_until(self.journal.last_index(), self.now_ms);
        self.live_bytes = core.live_bytes();
        self.journal.maintain(self.now_ms, self.live_bytes, || {
            let image = core.image();
            Some(Box::new(move |sink| image.write_chunks(sink)))
        })
    }

    /// Says whether this disk or a majority's is full.
    fn propose_entry(&mut self) -> bool {
        let Some(replica) = self.log.replica_mut() else { return false };
        if replica.can_propose() {
            let has_replies = self.connections.has_new_replies();
            let batch =
                self.role.core_mut().map(|core| replica.propose(core.events(), has_replies));
            if self.connections.hold_until(batch.unwrap_or(0), self.now_ms) {
                replica.hurry_replies();
            }
        }
        self.live_bytes = replica.live_bytes(self.role.core());
        let disk_full = replica.maintain(self.role.core_mut(), &mut self.journal);
        for (conn, id, reply) in replica.take_answers() {
            self.reply(conn, id, reply);
        }
        disk_full
    }
}
