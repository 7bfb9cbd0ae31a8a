//! Accepting TCP connections.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use rustix::process::{Resource, getrlimit};

use super::node::Node;
use super::socket::Socket;
use super::tls_handshakes::TlsHandshakes;
use crate::core::Now;

pub(super) const LISTENER: Token = Token(0);
/// A farm's workers all reconnect at once after a restart. The kernel may allow fewer.
const BACKLOG: i32 = 16_384;
const ACCEPTS_PER_TURN: usize = 256;
/// The pause after the process has run out of descriptors or memory.
const BACKOFF_MS: u64 = 100;
/// For the data folder, peers, and connections that are being refused. A thirty-second of all is
/// kept besides, for whatever else runs in the process.
const RESERVED_FILES: usize = 256;
/// The pause while too many TLS handshakes are under way.
const HANDSHAKE_BACKOFF_MS: u64 = 5;
/// Ends a connection whose other end acknowledges nothing. No other deadline covers a standby
/// connection, on which the client never speaks.
#[cfg(target_os = "linux")]
const UNACKNOWLEDGED_MS: u32 = 60_000;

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
        // Accepted sockets inherit it.
        #[cfg(target_os = "linux")]
        rustix::net::sockopt::set_tcp_user_timeout(&socket, UNACKNOWLEDGED_MS)?;
        registry.register(&mut socket, LISTENER, Interest::READABLE)?;
        let addr = socket.local_addr()?;
        Ok((Self { socket, due_ms: None, failing: false }, addr))
    }

    /// Gives the node new connections: at once without TLS, and else after their handshakes.
    pub(super) fn accept(
        &mut self,
        node: &mut Node<Socket>,
        handshakes: &TlsHandshakes,
        registry: &Registry,
        now: Now,
    ) {
        // No more than were there at the start, however fast the other thread works.
        for socket in std::iter::from_fn(|| handshakes.take_finished()).take(handshakes.len()) {
            let conn = node.next_conn();
            match add(socket, node, registry, now) {
                // The hello may have come with the end of the handshake.
                Ok(()) => node.readable(conn, false),
                Err(error) => self.note_failure(&error),
            }
        }
        if self.due_ms.is_none_or(|due_ms| due_ms > now.mono_ms) {
            return;
        }
        for _ in 0..ACCEPTS_PER_TURN {
            if !handshakes.has_room() {
                return self.due_ms = Some(now.mono_ms + HANDSHAKE_BACKOFF_MS);
            }
            let accepted = self.socket.accept();
            match accepted.and_then(|(tcp, _)| begin(tcp, node, handshakes, registry, now)) {
                Ok(()) => self.failing = false,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return self.due_ms = None,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.note_failure(&error);
                    return self.due_ms = Some(now.mono_ms + BACKOFF_MS);
                }
            }
        }
    }

    fn note_failure(&mut self, error: &io::Error) {
        if !std::mem::replace(&mut self.failing, true) {
            tracing::warn!(%error, "cannot accept connections; will keep trying");
        }
    }
}

fn begin(
    tcp: TcpStream,
    node: &mut Node<Socket>,
    handshakes: &TlsHandshakes,
    registry: &Registry,
    now: Now,
) -> io::Result<()> {
    // It fails only if the client has gone already, which the first read shows.
    let _ = tcp.set_nodelay(true);
    match node.access.server_tls(headrace_access::Listener::Engine) {
        None => add(Socket::plain(tcp), node, registry, now),
        Some(config) if handshakes.len() < node.places_left() => handshakes.begin(tcp, config),
        Some(_) => Ok(()),
    }
}

fn add(
    mut socket: Socket,
    node: &mut Node<Socket>,
    registry: &Registry,
    now: Now,
) -> io::Result<()> {
    let token = Token(node.next_conn().0 as usize);
    registry.register(socket.tcp(), token, Interest::READABLE | Interest::WRITABLE)?;
    node.accept(socket, now);
    Ok(())
}

/// `wanted`, or less if the process may not open that many files. The log must always find one.
pub(super) fn affordable_connections(wanted: usize) -> usize {
    let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
    let affordable = files.saturating_sub(RESERVED_FILES + files / 32).max(files / 2);
    if affordable < wanted {
        tracing::info!(connections = affordable, files, "the limit on open files caps connections");
    }
    wanted.min(affordable)
}
