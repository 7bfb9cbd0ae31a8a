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
pub(super) struct SimConnection {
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

pub(super) type SharedConnection = Rc<RefCell<SimConnection>>;

/// The engine's end.
pub(super) struct ServerSocket(pub SharedConnection);

impl Read for ServerSocket {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let mut connection = self.0.borrow_mut();
        match (connection.reset, connection.arrived.make_contiguous().len()) {
            (true, _) => Err(ErrorKind::ConnectionReset.into()),
            (_, 0) => Err(ErrorKind::WouldBlock.into()),
            _ => connection.arrived.read(into),
        }
    }
}

impl Write for ServerSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut connection = self.0.borrow_mut();
        match (connection.reset, connection.window_bytes - connection.replies.len()) {
            (true, _) => Err(ErrorKind::ConnectionReset.into()),
            (_, 0) => Err(ErrorKind::WouldBlock.into()),
            (_, room) => connection.replies.write(&bytes[..room.min(bytes.len())]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for ServerSocket {
    fn finish(&mut self) {
        self.0.borrow_mut().closed_by_engine = true;
    }
}

impl Drop for ServerSocket {
    fn drop(&mut self) {
        self.finish();
    }
}

/// The client's end.
pub(super) struct ClientSocket {
    pub connection: SharedConnection,
    received: Vec<u8>,
}

impl ClientSocket {
    pub(super) fn new(window_bytes: usize) -> Self {
        let connection =
            Rc::new(RefCell::new(SimConnection { window_bytes, ..SimConnection::default() }));
        Self { connection, received: Vec::new() }
    }

    pub(super) fn send(&self, message: &impl Serialize) {
        let mut bytes = Vec::new();
        frame::write(message, &mut bytes);
        self.connection.borrow_mut().travelling.extend(bytes);
    }

    pub(super) fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        let connection = &mut *self.connection.borrow_mut();
        connection.writable |= connection.replies.len() == connection.window_bytes;
        self.received.extend(connection.replies.drain(..));
        let body = frame::peek(&self.received, usize::MAX).unwrap()?;
        let (message, len) = (codec::decode(body).unwrap(), frame::PREFIX_BYTES + body.len());
        self.received.drain(..len);
        Some(message)
    }

    pub(super) fn is_closed(&self) -> bool {
        let connection = self.connection.borrow();
        connection.reset || connection.closed_by_engine
    }
}
