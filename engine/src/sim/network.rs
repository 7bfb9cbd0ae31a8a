//! A simulated TCP connection: bytes arrive late and in pieces, or never.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::rc::Rc;

use headrace_wire::{codec, frame};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::server::Stream;

#[derive(Default)]
pub(super) struct Wire {
    /// Sent by the client, and still on the way.
    pub travelling: VecDeque<u8>,
    /// Ready for the engine to read.
    pub arrived: VecDeque<u8>,
    /// Written by the engine, and not yet read by the client.
    pub replies: VecDeque<u8>,
    /// The most that `replies` holds.
    pub window_bytes: usize,
    /// Bytes arrive as they were sent, never in pieces.
    pub unbroken: bool,
    pub reset: bool,
    pub closed_by_engine: bool,
    /// Room has come free since the engine found none.
    pub writable: bool,
}

pub(super) type SharedWire = Rc<RefCell<Wire>>;

/// The engine's end.
pub(super) struct Socket(pub SharedWire);

impl Read for Socket {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let mut wire = self.0.borrow_mut();
        match (wire.reset, wire.arrived.make_contiguous().len()) {
            (true, _) => Err(ErrorKind::ConnectionReset.into()),
            (_, 0) => Err(ErrorKind::WouldBlock.into()),
            _ => wire.arrived.read(into),
        }
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut wire = self.0.borrow_mut();
        match (wire.reset, wire.window_bytes - wire.replies.len()) {
            (true, _) => Err(ErrorKind::ConnectionReset.into()),
            (_, 0) => Err(ErrorKind::WouldBlock.into()),
            (_, room) => wire.replies.write(&bytes[..room.min(bytes.len())]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for Socket {
    fn finish(&mut self) {
        self.0.borrow_mut().closed_by_engine = true;
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.finish();
    }
}

/// The client's end.
pub(super) struct Line {
    pub wire: SharedWire,
    received: Vec<u8>,
}

impl Line {
    pub(super) fn new(window_bytes: usize) -> Self {
        let wire = Rc::new(RefCell::new(Wire { window_bytes, ..Wire::default() }));
        Self { wire, received: Vec::new() }
    }

    pub(super) fn send(&self, message: &impl Serialize) {
        let mut bytes = Vec::new();
        frame::write(message, &mut bytes);
        self.wire.borrow_mut().travelling.extend(bytes);
    }

    pub(super) fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        let wire = &mut *self.wire.borrow_mut();
        wire.writable |= wire.replies.len() == wire.window_bytes;
        self.received.extend(wire.replies.drain(..));
        let body = frame::peek(&self.received, usize::MAX).unwrap()?;
        let (message, len) = (codec::decode(body).unwrap(), frame::PREFIX_BYTES + body.len());
        self.received.drain(..len);
        Some(message)
    }

    pub(super) fn is_closed(&self) -> bool {
        let wire = self.wire.borrow();
        wire.reset || wire.closed_by_engine
    }
}
