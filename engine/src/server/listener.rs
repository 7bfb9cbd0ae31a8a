//! Accepting TCP connections.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use mio::net::TcpListener;
use mio::{Interest, Registry, Token};

use super::node::Node;
use super::socket::Socket;
use crate::core::Now;

pub(super) const LISTENER: Token = Token(0);
/// A farm's workers all reconnect at once after a restart. The kernel may allow fewer.
const BACKLOG: i32 = 16_384;
const ACCEPTS_PER_TURN: usize = 256;
/// The pause after the process has run out of descriptors or memory.
const BACKOFF_MS: u64 = 100;

pub(super) struct Listener {
    socket: TcpListener,
    /// When to accept next, while connections may be waiting.
    pub due_ms: Option<u64>,
    failing: bool,
}

impl Listener {
    pub(super) fn bind(addr: SocketAddr, registry: &Registry) -> io::Result<(Self, SocketAddr)> {
        let mut socket = TcpListener::bind(addr)?;
        rustix::net::listen(&socket, BACKLOG)?;
        registry.register(&mut socket, LISTENER, Interest::READABLE)?;
        let addr = socket.local_addr()?;
        Ok((Self { socket, due_ms: None, failing: false }, addr))
    }

    pub(super) fn accept(&mut self, node: &mut Node<Socket>, registry: &Registry, now: Now) {
        if self.due_ms.is_none_or(|due_ms| due_ms > now.mono_ms) {
            return;
        }
        for _ in 0..ACCEPTS_PER_TURN {
            let accepted = self.socket.accept().and_then(|(mut stream, _)| {
                let token = Token(node.next_conn().0 as usize);
                registry.register(&mut stream, token, Interest::READABLE | Interest::WRITABLE)?;
                // It fails only if the client has gone already, which the first read shows.
                let _ = stream.set_nodelay(true);
                Socket::new(stream, &node.access)
            });
            match accepted.map(|stream| node.accept(stream, now)) {
                Ok(()) => self.failing = false,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return self.due_ms = None,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut self.failing, true) {
                        tracing::warn!(%error, "cannot accept connections; will keep trying");
                    }
                    return self.due_ms = Some(now.mono_ms + BACKOFF_MS);
                }
            }
        }
    }
}
