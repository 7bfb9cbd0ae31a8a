//! Sending to peers, on threads, so that no name look-up, connect or full socket holds up the loop.
//!
//! Each peer has a sender for entries and one for everything else, and a snapshot gets a connection
//! of its own: a heartbeat never queues behind megabytes.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use super::dial::{Dialed, Dialer};
use super::event_loop::Clock;
use super::handle::{Mailbox, Notice};
use crate::cluster::{Outgoing, Packet, SnapshotTransfer};

/// Packets past this many are dropped, and Raft sends them again.
const QUEUED_PACKETS: usize = 1024;
const WRITE_BYTES: usize = 256 << 10;
const HEARTBEAT_REPEAT: Duration = Duration::from_millis(100);
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// The longest turn of the loop during which a sender repeats heartbeats.
const MAX_BUSY_MS: u64 = 30_000;
const UNUSED_MS: u64 = 60_000;
/// How long a peer may acknowledge no byte. Starting afresh beats TCP's back-off after an outage.
const SENDER_TIMEOUT: Duration = Duration::from_secs(2);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);

/// When the loop began its turn, or [`Busy::IDLE`].
#[derive(Clone)]
struct Busy(Arc<AtomicU64>, Clock);

impl Busy {
    const IDLE: u64 = u64::MAX;

    fn is_in_long_turn(&self) -> bool {
        let busy_ms = self.1.mono_ms().saturating_sub(self.0.load(Relaxed));
        (HEARTBEAT_REPEAT.as_millis() as u64 / 2..MAX_BUSY_MS).contains(&busy_ms)
    }
}

/// Its threads end soon after it is dropped.
pub(super) struct PeerSenders {
    /// By address and bulkiness, with the time of the last use.
    senders: HashMap<(String, bool), (Sender<Packet>, u64)>,
    pub dialer: Dialer,
    mailbox: Mailbox,
    busy: Busy,
}

impl PeerSenders {
    pub(super) fn new(dialer: Dialer, mailbox: Mailbox, clock: Clock) -> Self {
        let busy = Busy(Arc::new(Busy::IDLE.into()), clock);
        Self { senders: HashMap::new(), dialer, mailbox, busy }
    }

    /// The loop began a turn at this time, or has ended it.
    pub(super) fn set_busy(&self, since_ms: Option<u64>) {
        self.busy.0.store(since_ms.unwrap_or(Busy::IDLE), Relaxed);
    }

    pub(super) fn send(&mut self, outgoing: Outgoing, now_ms: u64) -> io::Result<()> {
        let (key, packet) = match outgoing {
            Outgoing::Transfer { address, transfer } => return self.transfer(address, transfer),
            Outgoing::Packet { address, packet } => ((address, packet.is_bulky()), packet),
        };
        if !self.senders.contains_key(&key) {
            self.senders.retain(|_, (_, used_ms)| now_ms < *used_ms + UNUSED_MS);
            let (queue, packets) = bounded(QUEUED_PACKETS);
            let (address, dialer) = (key.0.clone(), self.dialer.clone());
            let sender =
                PeerSender { address, dialer, is_quiet: key.1, stream: None, failure: None };
            let busy = self.busy.clone();
            thread::Builder::new()
                .name("engine-peer".into())
                .spawn(move || sender.run(&packets, &busy))?;
            self.senders.insert(key.clone(), (queue, now_ms));
        }
        if let Some((queue, used_ms)) = self.senders.get_mut(&key) {
            *used_ms = now_ms;
            let _ = queue.try_send(packet);
        }
        Ok(())
    }

    fn transfer(&self, address: String, transfer: SnapshotTransfer) -> io::Result<()> {
        let (dialer, mailbox, number) =
            (self.dialer.clone(), self.mailbox.clone(), transfer.number);
        let send = move || {
            let sent = dialer.dial(&address, TRANSFER_TIMEOUT).and_then(
                |Dialed { mut stream, .. }| {
                    transfer.stream(|packet| {
                        let mut bytes = Vec::new();
                        packet.write(&mut bytes);
                        stream.write_all(&bytes).and_then(|()| stream.flush())
                    })
                },
            );
            if let Err(error) = &sent {
                tracing::warn!(%address, %error, "could not send a snapshot; will try again");
            }
            mailbox.post(Notice::TransferEnded { number, sent: sent.is_ok() });
        };
        thread::Builder::new().name("engine-snapshot".into()).spawn(send).map(drop)
    }
}

struct PeerSender {
    address: String,
    dialer: Dialer,
    /// The peer's other sender logs the same failures.
    is_quiet: bool,
    stream: Option<Dialed>,
    failure: Option<String>,
}

impl PeerSender {
    /// A node that is building its indexes or handling a huge request is not dead, and an election
    /// would only put the next leader through the same. So while the loop is in a long turn, the
    /// sender repeats its last heartbeat or answer to one. Raft is safe under any repetition.
    fn run(mut self, packets: &Receiver<Packet>, busy: &Busy) {
        let (mut bytes, mut heartbeat, mut sent_at) = (Vec::new(), None::<Packet>, Instant::now());
        loop {
            match packets.recv_timeout(HEARTBEAT_REPEAT) {
                Ok(first) => {
                    for packet in [first].into_iter().chain(packets.try_iter()) {
                        packet.write(&mut bytes);
                        heartbeat = Some(packet).filter(Packet::is_heartbeat).or(heartbeat);
                        if bytes.len() >= WRITE_BYTES {
                            break;
                        }
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => match &heartbeat {
                    Some(heartbeat) if busy.is_in_long_turn() => heartbeat.write(&mut bytes),
                    _ if self.stream.is_some() && sent_at.elapsed() > KEEP_ALIVE => {
                        bytes.resize(4, 0)
                    }
                    _ => continue,
                },
            }
            if !self.send(&bytes) {
                thread::sleep(HEARTBEAT_REPEAT / 2);
                packets.try_iter().take(QUEUED_PACKETS).for_each(drop);
            }
            sent_at = Instant::now();
            bytes.clear();
            bytes.shrink_to(8 * WRITE_BYTES);
        }
    }

    /// A write is how a sender learns that its peer has restarted, so it tries a new connection too.
    fn send(&mut self, bytes: &[u8]) -> bool {
        let write = |mut to: Dialed| {
            to.stream.write_all(bytes).and_then(|()| to.stream.flush()).map(|()| to)
        };
        let sent = match self.stream.take().filter(|it| self.dialer.may_use(it)).map(write) {
            Some(Ok(stream)) => Ok(stream),
            _ => self.dialer.dial(&self.address, SENDER_TIMEOUT).and_then(write),
        };
        let failure = sent.as_ref().err().map(io::Error::to_string);
        if failure != self.failure && !self.is_quiet {
            match &failure {
                Some(error) => tracing::warn!(address = self.address, error, "cannot reach a peer"),
                None => tracing::info!(address = self.address, "reached a peer"),
            }
        }
        (self.stream, self.failure) = (sent.ok(), failure);
        self.stream.is_some()
    }
}
