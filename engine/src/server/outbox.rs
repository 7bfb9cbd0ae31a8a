//! Replies on their way to a client.

use std::io::{self, Write};

use headrace_wire::frame::{self, Greeting, PREFIX_BYTES, ReplyFrame};
use headrace_wire::limits::MAX_FRAME_BYTES;
use headrace_wire::version::Version;
use headrace_wire::{Refusal, Reply};

use super::inbox::KEPT_BUFFER_BYTES;

/// Encoded frames: those sent, those released for sending, then those that wait for the log.
pub(super) struct Outbox {
    /// What the client can read: version 1, until the handshake has agreed on another.
    pub version: Version,
    bytes: Vec<u8>,
    /// Bytes of the stream before `bytes`.
    dropped: u64,
    sent: usize,
    released: usize,
}

impl Default for Outbox {
    fn default() -> Self {
        Self {
            version: Version::NEWEST.wire(1),
            bytes: Vec::new(),
            dropped: 0,
            sent: 0,
            released: 0,
        }
    }
}

impl Outbox {
    /// Bytes not yet sent.
    pub(super) fn len(&self) -> usize {
        self.bytes.len() - self.sent
    }

    /// Whether there are bytes that only the client keeps from leaving.
    pub(super) fn has_released(&self) -> bool {
        self.sent < self.released
    }

    /// The place in the stream after every frame so far.
    pub(super) fn end(&self) -> u64 {
        self.dropped + self.bytes.len() as u64
    }

    /// For appending whole frames that are within the limit.
    pub(super) fn frames(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    pub(super) fn greet(&mut self, greeting: &Greeting) {
        if let Err(lacked) = frame::write_for(self.version, greeting, &mut self.bytes) {
            frame::write(&Greeting::Refused(self.version.refuse(lacked)), &mut self.bytes);
        }
    }

    /// Returns the size of the reply.
    #[inline]
    pub(super) fn push(&mut self, reply: &ReplyFrame) -> usize {
        match frame::write_for(self.version, reply, &mut self.bytes) {
            Ok(len @ ..=MAX_FRAME_BYTES) => len,
            Ok(len) => self.replace_oversized(reply, len),
            Err(lacked) => self.push_refusal(reply, self.version.refuse(lacked)),
        }
    }

    #[cold]
    fn push_refusal(&mut self, in_place_of: &ReplyFrame, refusal: Refusal) -> usize {
        let &ReplyFrame { id, position, .. } = in_place_of;
        frame::write(&ReplyFrame { id, position, reply: Reply::Refused(refusal) }, &mut self.bytes)
    }

    /// The client would have to drop the connection, and would then ask again for ever.
    #[cold]
    fn replace_oversized(&mut self, reply: &ReplyFrame, len: usize) -> usize {
        self.bytes.truncate(self.bytes.len() - PREFIX_BYTES - len);
        let cause = format!("the reply of {len} bytes is over the limit of {MAX_FRAME_BYTES}");
        self.push_refusal(reply, Refusal::invalid(cause));
        len
    }

    /// Lets the frames before `end` leave.
    pub(super) fn release(&mut self, end: u64) {
        self.released = (end - self.dropped) as usize;
    }

    /// Writes released bytes until `stream` takes no more, and says whether it took any.
    pub(super) fn send(&mut self, stream: &mut impl Write) -> io::Result<bool> {
        let before = self.sent;
        while self.has_released() {
            match stream.write(&self.bytes[self.sent..self.released]) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(len) => self.sent += len,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        let progressed = self.sent > before;
        // Moving no more than was sent keeps the cost linear.
        if self.sent >= self.len() {
            self.bytes.drain(..self.sent);
            self.dropped += self.sent as u64;
            self.released -= self.sent;
            self.sent = 0;
            self.bytes.shrink_to(KEPT_BUFFER_BYTES.max(2 * self.bytes.len()));
        }
        Ok(progressed)
    }

    /// Frees the memory that holds nothing.
    pub(super) fn shrink(&mut self) {
        self.bytes.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use headrace_wire::codec;

    use super::*;

    #[test]
    fn a_reply_over_the_frame_limit_becomes_a_refusal() {
        let (mut outbox, mut sent) = (Outbox::default(), Vec::new());
        let reply = Reply::Ids(vec!["x".repeat(MAX_FRAME_BYTES)]);
        outbox.push(&ReplyFrame { id: 7, position: 9, reply });
        outbox.release(outbox.end());
        outbox.send(&mut sent).unwrap();
        let frame: ReplyFrame = codec::decode(&sent[PREFIX_BYTES..]).unwrap();
        assert!(matches!(frame, ReplyFrame { id: 7, position: 9, reply: Reply::Refused(_) }));
    }
}
