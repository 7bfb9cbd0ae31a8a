//! One client's connection: its buffers, its phase and its deadlines.

use std::io::{self, Read, Write};

use headrace_access::{Access, Identity, Permission};
use headrace_wire::codec::{self, DecodeError};
use headrace_wire::frame::{self, PUSH_ID, RequestFrame, VERSION};
use headrace_wire::frequent::{self, Frequent};
use headrace_wire::limits::{MAX_FRAME_BYTES, MAX_HELLO_BYTES};
use headrace_wire::version::{Addition, Version};
use headrace_wire::{Refusal, RefusalKind};

use super::handshake::{self, Admitted};
use super::inbox::Inbox;
use super::outbox::Outbox;
use crate::core::{ConnId, Core};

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

pub(super) enum Message {
    Hello(Box<Admitted>),
    /// Another node of the cluster will send packets. It speaks up to this version.
    PeerHello(Identity, u32),
    Request(RequestFrame),
    /// A request that cannot be read or is not allowed, and its id.
    Refused(u64, Refusal),
    /// A request that uses something above the feature level, and its id.
    NeedsLevel(u64, &'static Addition),
    /// Nothing more can be understood on this connection.
    Fatal(Refusal),
    /// The client has said all that it will.
    End,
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

    fn takes_requests(&self) -> bool {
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

    /// Reads once, unless a whole frame is waiting already.
    pub(super) fn receive(&mut self, scratch: &mut [u8], now_ms: u64) -> io::Result<()> {
        if !self.readable || self.ended || self.inbox.has_frame(self.frame_limit()) {
            return Ok(());
        }
        match self.stream.read(scratch) {
            Ok(0) => self.ended = true,
            Ok(len) => {
                self.readable = len == scratch.len() || self.hung_up;
                if self.phase == Phase::Open && self.inbox.len() == 0 {
                    self.since_ms = now_ms;
                }
                if self.phase != Phase::Closing {
                    self.heard_ms = now_ms;
                    self.inbox.push(&scratch[..len]);
                }
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.readable = false,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Lets the core answer the next request in place, if that is a frequent one and allowed.
    /// The caller must have the reply held until its batch is durable.
    #[inline]
    pub(super) fn serve_frequent(&mut self, core: &mut Core, now_ms: u64) -> bool {
        let open = self.phase == Phase::Open && self.takes_requests();
        let Some(identity) = self.identity.as_ref().filter(|_| open) else { return false };
        let served = self.inbox.take_if(MAX_FRAME_BYTES, |body| {
            frequent::read(body).is_some_and(|(id, request)| {
                identity.allows(match request {
                    Frequent::Enqueue(_) => Permission::Produce,
                    Frequent::Claim(_) | Frequent::Complete(_) => Permission::Work,
                }) && core.handle_frequent(self.id, id, &request, self.outbox.frames())
            })
        });
        if served {
            (self.since_ms, self.heard_ms) = (now_ms, now_ms);
        }
        served
    }

    /// `newest` is what the engine allows a client that speaks all of its versions.
    pub(super) fn next_message(
        &mut self,
        access: &Access,
        newest: Version,
        now_ms: u64,
    ) -> Option<Message> {
        if !self.takes_requests() {
            return None;
        }
        let (greeting, limit) = (self.phase == Phase::Greeting, self.frame_limit());
        let read = |body: &[u8]| match &self.identity {
            None => handshake::admit(body, access).unwrap_or_else(Message::Fatal),
            Some(identity) => read_request(body, identity, newest.wire(self.outbox.version.wire)),
        };
        match self.inbox.take(limit, read) {
            Ok(None) => self.ended.then_some(Message::End),
            Ok(message) => {
                if let Some(Message::Hello(admitted)) = &message {
                    self.outbox.version = newest.wire(admitted.version).level(VERSION);
                }
                (self.since_ms, self.heard_ms) = (now_ms, now_ms);
                message
            }
            Err(_) if greeting => Some(Message::Fatal(handshake::not_a_hello())),
            Err(oversized) => Some(Message::Fatal(Refusal::invalid(oversized.to_string()))),
        }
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

fn read_request(body: &[u8], identity: &Identity, version: Version) -> Message {
    match codec::decode_for::<RequestFrame>(version, body) {
        Ok(frame) if frame.id != PUSH_ID => {
            match Permission::needed_for(&frame.request).map(|it| identity.require(it)) {
                Some(Err(denied)) => Message::Refused(frame.id, denied.into()),
                _ => Message::Request(frame),
            }
        }
        Ok(_) => Message::Fatal(Refusal::invalid("a request's id must be above zero")),
        Err(error) => match frame::request_id(body) {
            Ok(PUSH_ID) | Err(_) => Message::Fatal(unreadable(&error)),
            Ok(id) => match error.lacked() {
                None => Message::Refused(id, unreadable(&error)),
                Some(lacked) if lacked.version <= version.wire => Message::NeedsLevel(id, lacked),
                Some(lacked) => Message::Refused(id, version.refuse(lacked)),
            },
        },
    }
}

fn unreadable(error: &DecodeError) -> Refusal {
    if error.is_too_new() {
        let cause = format!("the engine does not know this request; it may be too old ({error})");
        return Refusal::new(RefusalKind::Unsupported, cause);
    }
    Refusal::invalid(format!("the request cannot be read: {error}"))
}
