//! One client's connection: its buffers, its phase and its deadlines.

use std::io::{self, Read, Write};

use headrace_access::{Access, Identity};
use headrace_wire::Refusal;
use headrace_wire::frame::VERSION;
use headrace_wire::limits::{MAX_FRAME_BYTES, MAX_HELLO_BYTES};
use headrace_wire::version::Version;

use super::handshake::{self, Admitted};
use super::inbox::Inbox;
use super::outbox::Outbox;
use crate::core::ConnId;

/// With this many bytes of replies unsent, a connection's requests wait.
const PAUSE_AT_BYTES: usize = 1 << 20;
const HANDSHAKE_MS: u64 = 10_000;
/// Clients send something at least every 25 s. Also how long one may take no byte of its replies.
const SILENCE_MS: u64 = 30_000;
/// A frame has [`SILENCE_MS`] to arrive, and earns more time at this rate.
const MIN_FRAME_BYTES_PER_MS: u64 = 64;
/// How long a closing connection waits for the client to read its last words and hang up.
const LINGER_MS: u64 = 5000;
/// A follower repeats itself this often on a standby connection, so that each end knows the other
/// to be there.
const REMINDER_MS: u64 = 20_000;
/// A client that had a reply this recently is likely to be waiting for the next.
const ACTIVE_MS: u64 = 100;
/// A connection this quiet gives back its buffers.
const IDLE_MS: u64 = 1000;

/// A non-blocking byte stream: a socket, or a layer such as TLS over one.
///
/// A read that leaves room in its buffer must have taken all that there was. The node reads again
/// only when told that the stream is ready, which saves a system call for each burst of requests.
pub(crate) trait Stream: Read + Write {
    /// Tells the client that nothing more will be written.
    fn finish(&mut self);

    /// Whether bytes that it took still wait in it for a `flush`.
    fn holds_output(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// Waiting for the client's first frame.
    Greeting,
    /// On a follower: its client only listens, until this node leads.
    Standby,
    Open,
    /// Its later requests wait until its reload is answered.
    Reloading,
    /// Unknown to the core. Its last replies leave, and its input is thrown away: closing a
    /// socket with unread input could destroy them.
    Closing,
}

pub(super) enum FirstFrame {
    Hello(Box<Admitted>),
    /// Another node of the cluster will send packets. It speaks up to this version.
    PeerHello(Identity, u32),
}

pub(super) struct Connection<S> {
    pub id: ConnId,
    pub phase: Phase,
    /// Known once it is open.
    pub identity: Option<Identity>,
    /// The hello that a standby connection will be welcomed for.
    pub standby: Option<Box<Admitted>>,
    pub outbox: Outbox,
    /// It is in the queue of connections to serve.
    pub queued: bool,
    /// It has replies that wait for no batch yet.
    pub touched: bool,
    /// What it last added to the total of buffered bytes.
    pub counted_bytes: usize,
    stream: S,
    inbox: Inbox,
    readable: bool,
    hung_up: bool,
    ended: bool,
    /// When the phase began or, once open, the frame that is now arriving.
    since_ms: u64,
    heard_ms: u64,
    /// When the client last took a byte, or had none to take.
    drained_ms: u64,
}

impl<S: Stream> Connection<S> {
    pub(super) fn new(id: ConnId, stream: S, now_ms: u64) -> Self {
        Self {
            id,
            phase: Phase::Greeting,
            identity: None,
            standby: None,
            outbox: Outbox::default(),
            queued: false,
            touched: false,
            counted_bytes: 0,
            stream,
            inbox: Inbox::default(),
            readable: false,
            hung_up: false,
            ended: false,
            since_ms: now_ms,
            heard_ms: now_ms,
            drained_ms: now_ms,
        }
    }

    pub(super) fn into_stream(self) -> S {
        self.stream
    }

    pub(super) fn buffered_bytes(&self) -> usize {
        self.inbox.len() + self.outbox.len()
    }

    pub(super) fn set_readable(&mut self, hung_up: bool) {
        self.readable = true;
        self.hung_up |= hung_up;
    }

    fn frame_limit(&self) -> usize {
        if self.phase == Phase::Greeting { MAX_HELLO_BYTES } else { MAX_FRAME_BYTES }
    }

    #[inline]
    pub(super) fn takes_requests(&self) -> bool {
        matches!(self.phase, Phase::Greeting | Phase::Open) && self.outbox.len() < PAUSE_AT_BYTES
    }

    /// Whether serving it would do anything.
    pub(super) fn has_work(&self) -> bool {
        match self.phase {
            Phase::Closing => self.readable && !self.ended,
            _ => {
                self.takes_requests()
                    && (self.readable || self.ended || self.inbox.has_frame(self.frame_limit()))
            }
        }
    }

    /// Reads once, unless a whole frame is waiting already. An open connection's input is left at
    /// the start of `scratch` if it fits, which saves a copy. Returns how many bytes are there.
    pub(super) fn receive(&mut self, scratch: &mut [u8], now_ms: u64) -> io::Result<usize> {
        if !self.readable || self.ended || self.inbox.has_frame(self.frame_limit()) {
            return Ok(0);
        }
        let in_place = self.phase == Phase::Open && self.inbox.len() <= scratch.len() / 2;
        let (front, room) = scratch.split_at_mut(if in_place { self.inbox.len() } else { 0 });
        match self.stream.read(room) {
            Ok(0) => self.ended = true,
            Ok(len) => {
                self.readable = len == room.len() || self.hung_up;
                if self.phase == Phase::Open && self.inbox.len() == 0 {
                    self.since_ms = now_ms;
                }
                if self.phase != Phase::Closing {
                    self.heard_ms = now_ms;
                    if in_place {
                        front.copy_from_slice(self.inbox.bytes());
                        self.inbox.skip(front.len());
                        return Ok(front.len() + len);
                    }
                    self.inbox.push(&room[..len]);
                }
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.readable = false,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(0)
    }

    /// Lets requests be read where they lie while replies are written to any connection.
    pub(super) fn lend_inbox(&mut self) -> Inbox {
        std::mem::take(&mut self.inbox)
    }

    pub(super) fn return_inbox(&mut self, inbox: Inbox, was_used: bool, now_ms: u64) {
        self.inbox = inbox;
        if was_used {
            (self.since_ms, self.heard_ms) = (now_ms, now_ms);
        }
    }

    /// Whether the client has hung up, and its last whole request is handled.
    pub(super) fn has_said_all(&self) -> bool {
        self.ended && !self.inbox.has_frame(self.frame_limit())
    }

    /// The hello, once it is there. An error ends the connection, with the reason if there is one.
    /// `newest` is what the engine allows a client that speaks all of its versions.
    pub(super) fn first_frame(
        &mut self,
        access: &Access,
        newest: Version,
        now_ms: u64,
    ) -> Option<Result<FirstFrame, Option<Refusal>>> {
        let first = match self.inbox.take(MAX_HELLO_BYTES, |body| handshake::admit(body, access)) {
            Ok(None) => return self.ended.then_some(Err(None)),
            Ok(Some(first)) => first,
            Err(_) => Err(handshake::not_a_hello()),
        };
        if let Ok(FirstFrame::Hello(admitted)) = &first {
            self.outbox.version = newest.wire(admitted.version).level(VERSION);
        }
        (self.since_ms, self.heard_ms) = (now_ms, now_ms);
        Some(first.map_err(Some))
    }

    /// Reads once, and says whether the client is still there and has sent nothing.
    pub(super) fn is_silent(&mut self, scratch: &mut [u8], now_ms: u64) -> bool {
        self.receive(scratch, now_ms).is_ok() && !self.ended && self.inbox.len() == 0
    }

    pub(super) fn needs_reminder(&self, now_ms: u64) -> bool {
        self.phase == Phase::Standby
            && self.outbox.len() == 0
            && now_ms >= self.drained_ms + REMINDER_MS
    }

    /// Ends its time as a standby connection, and starts the deadlines of an open one.
    pub(super) fn promote(&mut self, now_ms: u64) -> Option<Admitted> {
        let admitted = self.standby.take().filter(|_| self.phase == Phase::Standby)?;
        (self.since_ms, self.heard_ms) = (now_ms, now_ms);
        Some(*admitted)
    }

    /// Whether it is new, or has just had a reply.
    pub(super) fn is_active(&self, now_ms: u64) -> bool {
        now_ms < self.drained_ms + ACTIVE_MS
    }

    pub(super) fn begin_closing(&mut self, now_ms: u64) {
        (self.phase, self.since_ms) = (Phase::Closing, now_ms);
        self.inbox = Inbox::default();
    }

    /// Lets the replies before `end` leave.
    pub(super) fn release(&mut self, end: u64, now_ms: u64) {
        if !self.outbox.has_released() {
            self.drained_ms = now_ms;
        }
        self.outbox.release(end);
    }

    /// Whether there are bytes that only the client keeps from leaving.
    pub(super) fn has_output(&self) -> bool {
        self.outbox.has_released() || self.stream.holds_output()
    }

    /// Writes what is released.
    pub(super) fn send(&mut self, now_ms: u64) -> io::Result<()> {
        if self.stream.holds_output() {
            self.stream.flush()?;
        }
        if self.outbox.send(&mut self.stream)? {
            self.drained_ms = now_ms;
            if self.phase == Phase::Closing && self.outbox.len() == 0 {
                self.stream.finish();
            }
        }
        Ok(())
    }

    /// Whether both sides have said everything.
    pub(super) fn is_finished(&self) -> bool {
        self.phase == Phase::Closing
            && self.ended
            && self.outbox.len() == 0
            && !self.stream.holds_output()
    }

    /// The deadline that the client has missed, if any. Waiting for the engine misses none.
    pub(super) fn overdue(&self, now_ms: u64) -> Option<&'static str> {
        let past = |from_ms: u64, allowed_ms: u64| now_ms > from_ms + allowed_ms;
        if self.outbox.has_released() && past(self.drained_ms, SILENCE_MS) {
            return Some("it read no reply for 30 s");
        }
        let frame_ms = SILENCE_MS + self.inbox.len() as u64 / MIN_FRAME_BYTES_PER_MS;
        match self.phase {
            Phase::Closing => {
                let waited = past(self.since_ms.max(self.drained_ms), LINGER_MS);
                (waited && self.outbox.len() == 0).then_some("it did not hang up")
            }
            _ if self.has_work() || !self.takes_requests() => None,
            Phase::Greeting => past(self.since_ms, HANDSHAKE_MS).then_some("no handshake in 10 s"),
            _ if past(self.heard_ms, SILENCE_MS) => Some("it was silent for 30 s"),
            _ => (self.inbox.len() > 0 && past(self.since_ms, frame_ms))
                .then_some("a frame took too long to arrive"),
        }
    }

    pub(super) fn shrink_if_idle(&mut self, now_ms: u64) {
        if self.buffered_bytes() == 0 && now_ms > self.heard_ms.max(self.drained_ms) + IDLE_MS {
            self.inbox.shrink();
            self.outbox.shrink();
        }
    }
}
