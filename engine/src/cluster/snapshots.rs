//! Snapshots: for the node's own journal, and for a follower that the log no longer reaches.
//!
//! A follower writes the chunks that it receives to its journal like any other record, and the
//! record that puts them in force comes last. A crash part-way therefore leaves its old state.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use raft::eraftpb::{Entry, Message, MessageType};
use raft::{ProgressState, SnapshotStatus, StateRole};

use super::Replica;
use super::membership::Id;
use super::packet::{Outgoing, Packet, PacketBody, PacketHeader};
use super::record::{Base, Record, Records};
use crate::core::{Core, Corrupt, Image, Restorer};
use crate::storage::{Journal, Source};

/// How long a capture stays on offer. While it lives, the core copies what it changes.
const OFFER_MS: u64 = 500;
/// From the end of a transfer to the next, if the follower has not confirmed it.
const CONFIRM_MS: u64 = 3000;
const RETRY_MS: u64 = 500;
const ABANDONED_MS: u64 = 30_000;
/// For a follower that is catching up, the log may grow to this many times its usual size. Without
/// that, a busy leader would outrun every snapshot that it sends.
const CATCH_UP_MULTIPLE: usize = 32;

/// The leader's database at an entry. It is of use only once that entry is committed.
pub(super) struct CapturedSnapshot {
    base: Base,
    image: Arc<Image>,
    committed_ms: Option<u64>,
}

/// A snapshot for a driver to send, off the loop.
pub(crate) struct SnapshotTransfer {
    pub number: u64,
    header: PacketHeader,
    term: u64,
    base: Base,
    image: Arc<Image>,
}

impl SnapshotTransfer {
    /// Gives `send` the packets, which must arrive in this order.
    pub(crate) fn stream(self, mut send: impl FnMut(Packet) -> io::Result<()>) -> io::Result<()> {
        let Self { number: transfer, header, term, base, image } = self;
        let mut chunks = 0;
        image.write_chunks(&mut |chunk| {
            let (number, bytes) = (chunks, Bytes::copy_from_slice(chunk));
            chunks += 1;
            send(Packet { header, body: PacketBody::Chunk { transfer, number, bytes } })
        })?;
        send(Packet { header, body: PacketBody::Snapshot { transfer, chunks, term, base } })
    }
}

/// A transfer, as the leader tracks it.
pub(super) struct OutgoingSnapshot {
    number: u64,
    to: Id,
    give_up_ms: Option<u64>,
}

/// A transfer, as far as it has arrived.
pub(super) struct IncomingSnapshot {
    transfer: u64,
    chunks: u64,
    db: Restorer,
    heard_ms: u64,
}

impl IncomingSnapshot {
    pub(super) fn is_abandoned(&self, now_ms: u64) -> bool {
        now_ms > self.heard_ms + ABANDONED_MS
    }
}

impl Replica {
    /// Compacts the journal when it asks, offers Raft a snapshot when that asks, and trims the log.
    pub(super) fn keep_snapshots(&mut self, core: Option<&mut Core>, journal: &mut Journal) {
        self.review_capture();
        let mut wanted = self.raw.store().wants_offer.take();
        self.disk_full = journal.maintain(self.now_ms, self.live_bytes(core.as_deref()), || {
            let source = self.own_snapshot();
            wanted |= source.is_none() && self.leader.is_some();
            source
        });
        if wanted && self.capture.is_none() {
            self.capture = self.take_capture(core);
        }
        self.review_transfers();
        self.trim_log();
    }

    /// A leader may have no core yet: its first entry can need a follower that needs a snapshot.
    fn take_capture(&self, core: Option<&mut Core>) -> Option<CapturedSnapshot> {
        let (index, image) = match &self.db {
            Some(db) => (self.applied, db.image()),
            None => {
                // With no change of membership pending, today's membership is that of the last
                // entry too.
                let (core, leader) = core.zip(self.leader.as_ref())?;
                let is_exact = core.events().is_empty() && !self.raw.raft.has_pending_conf();
                is_exact.then(|| (leader.proposed, core.image()))?
            }
        };
        let base = self.raw.store().base_at(index);
        Some(CapturedSnapshot { base, image: image.into(), committed_ms: None })
    }

    fn review_capture(&mut self) {
        let Some(capture) = &mut self.capture else { return };
        match capture.committed_ms {
            None if capture.base.index <= self.applied => {
                capture.committed_ms = Some(self.now_ms);
                self.raw.mut_store().offer = Some(capture.base.clone());
            }
            Some(ms) if self.now_ms > ms + OFFER_MS => _ = self.withdraw_capture(),
            _ => {}
        }
    }

    pub(super) fn withdraw_capture(&mut self) -> Option<CapturedSnapshot> {
        self.raw.mut_store().offer = None;
        self.capture.take()
    }

    /// All that the journal holds: a committed database, and the entries after it.
    fn own_snapshot(&mut self) -> Option<Source> {
        // The chunks received so far are in the journal alone.
        if self.cluster == 0 || self.incoming.is_some() {
            return None;
        }
        let is_committed = self.capture.as_ref().is_some_and(|it| it.committed_ms.is_some());
        let CapturedSnapshot { base, image, .. } =
            if is_committed { self.withdraw_capture() } else { self.take_capture(None) }?;
        let (mut records, log) = (self.entering(), self.raw.store());
        let tail: Vec<Entry> = log.after(base.index).cloned().collect();
        let hard = log.hard.clone();
        Some(Box::new(move |sink| {
            image.write_chunks(sink)?;
            records.push(&Record::Base(base)).step(tail.iter(), &hard);
            sink(&records.0)
        }))
    }

    fn trim_log(&mut self) {
        let (raft, start) = (&self.raw.raft, self.raw.store().start());
        let captured = self.capture.as_ref();
        let unneeded = raft.raft_log.applied.min(captured.map_or(u64::MAX, |it| it.base.index));
        let followers = raft.prs().iter().filter(|(id, _)| self.is_reachable(Id(**id)));
        let held = followers.map(|(_, it)| it.matched.max(it.pending_snapshot));
        let by_all = held.filter(|held| raft.state == StateRole::Leader && *held >= start).min();
        let log = self.raw.mut_store();
        log.trim(unneeded.min(by_all.unwrap_or(u64::MAX)), self.kept_bytes);
        log.trim(unneeded, CATCH_UP_MULTIPLE * self.kept_bytes);
    }

    pub(super) fn send_snapshot(&mut self, address: String, message: &Message) {
        let (to, index) = (Id(message.to), message.get_snapshot().get_metadata().index);
        let (header, number) = (self.header(to), self.rng.u64(..));
        let capture = self.capture.as_ref().filter(|capture| capture.base.index == index);
        let give_up_ms = capture.is_none().then_some(self.now_ms);
        self.transfers.retain(|sent_snapshot| sent_snapshot.to != to);
        self.transfers.push(OutgoingSnapshot { number, to, give_up_ms });
        if let Some(CapturedSnapshot { base, image, .. }) = capture {
            tracing::info!(node = to.node(), index, "sending a snapshot");
            let (term, base, image) = (message.term, base.clone(), image.clone());
            let transfer = SnapshotTransfer { number, header, term, base, image };
            self.outgoing.push(Outgoing::Transfer { address, transfer });
        }
    }

    /// The driver has sent all of the transfer with this number, or has given up.
    pub(crate) fn transfer_ended(&mut self, number: u64, sent: bool) {
        let mut transfers = self.transfers.iter_mut();
        if let Some(sent_snapshot) = transfers.find(|sent_snapshot| sent_snapshot.number == number)
        {
            sent_snapshot.give_up_ms = Some(self.now_ms + if sent { CONFIRM_MS } else { RETRY_MS });
        }
    }

    /// Raft is never told of success: it learns that from the follower's acknowledgement.
    fn review_transfers(&mut self) {
        let is_due = |it: &mut OutgoingSnapshot| it.give_up_ms.is_some_and(|ms| ms <= self.now_ms);
        for OutgoingSnapshot { to, .. } in self.transfers.extract_if(.., is_due) {
            if self.raw.raft.prs().get(to.0).is_some_and(|it| it.state == ProgressState::Snapshot) {
                self.raw.report_snapshot(to.0, SnapshotStatus::Failure);
            }
        }
    }

    pub(super) fn take_chunk(
        &mut self,
        transfer: u64,
        number: u64,
        chunk: &[u8],
        journal: &mut Journal,
    ) -> Result<(), Corrupt> {
        let heard_ms = self.now_ms;
        // The chunks of a broken transfer can be compacted away only between two transfers.
        if number == 0 && self.incoming.take().is_some() && self.db.is_some() {
            self.keep_snapshots(None, journal);
        }
        if let (0, Some(db)) = (number, &self.db) {
            self.incoming =
                Some(IncomingSnapshot { transfer, chunks: 0, db: db.emptied(), heard_ms });
        }
        let is_next = |it: &mut IncomingSnapshot| (it.transfer, it.chunks) == (transfer, number);
        let Some(mut incoming) = self.incoming.take_if(is_next) else { return Ok(()) };
        incoming.db.load_chunk(chunk)?;
        self.adopt_level(incoming.db.level(), journal);
        self.incoming = Some(IncomingSnapshot { chunks: number + 1, heard_ms, ..incoming });
        let mut records = Records::new();
        records.chunk(number == 0, chunk);
        journal.append(&mut records.0, self.now_ms);
        Ok(())
    }

    /// Lets Raft judge a snapshot of which every chunk is here.
    pub(super) fn take_snapshot(
        &mut self,
        from: Id,
        whole: (u64, u64),
        term: u64,
        base: &Base,
        journal: &mut Journal,
    ) {
        if self.incoming.as_ref().is_some_and(|it| (it.transfer, it.chunks) == whole) {
            let (msg_type, from, to) = (MessageType::MsgSnapshot, from.0, self.id.0);
            let mut message = Message { msg_type, from, to, term, ..Message::default() };
            message.set_snapshot(base.to_snapshot());
            if self.raw.step(message).is_ok() {
                self.process_ready(journal);
            }
            self.incoming = None;
        }
    }

    /// Raft has accepted the snapshot that was just received.
    pub(super) fn install(&mut self, base: Base) {
        tracing::info!(index = base.index, "caught up from a snapshot");
        let incoming = self.incoming.take().expect("Raft sees only a snapshot that is all here");
        (self.db, self.applied) = (Some(incoming.db), base.index);
        self.withdraw_capture();
        self.raw.mut_store().reset(base);
    }
}
