//! Connecting to a peer and greeting it.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use headrace_access::Access;
use headrace_access::rustls::StreamOwned;
use headrace_wire::codec;
use headrace_wire::frame::{self, Greeting, Hello, PREFIX_BYTES};
use headrace_wire::limits::MAX_HELLO_BYTES;

use super::handshake::PEER_MAGIC;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);

/// A blocking stream to a peer.
pub(super) trait PeerStream: Read + Write + Send {}

impl<T: Read + Write + Send> PeerStream for T {}

/// Shows the token, and trusts the certificates, that are in force when it dials.
#[derive(Clone)]
pub(super) struct Dialer {
    access: Access,
    /// The node's feature level. A peer that speaks no version so high could not read its entries.
    level: Arc<AtomicU32>,
}

/// A stream, and the version that its handshake agreed on.
pub(super) struct Dialed {
    pub stream: Box<dyn PeerStream>,
    version: u32,
}

impl Dialer {
    pub(super) fn new(access: Access) -> Self {
        Self { access, level: Arc::new(1.into()) }
    }

    /// Call before the packets of that level are handed to another thread.
    pub(super) fn set_level(&self, level: u32) {
        self.level.store(level, Relaxed);
    }

    /// Whether the peer can still read all that this node may send.
    pub(super) fn may_use(&self, dialed: &Dialed) -> bool {
        dialed.version >= self.level.load(Relaxed)
    }

    /// The stream fails once the peer has taken nothing for `timeout`.
    pub(super) fn dial(&self, address: &str, timeout: Duration) -> io::Result<Dialed> {
        let credentials = self.access.peer_credentials().map_err(io::Error::other)?;
        let tcp = connect(address, timeout)?;
        let mut stream: Box<dyn PeerStream> = match credentials.tls {
            None => Box::new(tcp),
            Some(tls) => Box::new(StreamOwned::new(tls.begin(address)?, tcp)),
        };
        let token = credentials.token.map(|token| token.expose().into()).unwrap_or_default();
        let mut bytes = Vec::new();
        let min_version = self.level.load(Relaxed);
        frame::write(&Hello { magic: PEER_MAGIC, min_version, ..Hello::new(0, token) }, &mut bytes);
        stream.write_all(&bytes)?;
        stream.flush()?;
        match read_greeting(&mut stream)? {
            Some(Greeting::Welcome { version, .. }) => Ok(Dialed { stream, version }),
            Some(Greeting::Refused(refusal)) => Err(io::Error::other(refusal)),
            _ => Err(io::Error::other(
                "what listens there is not a Headrace engine, or speaks only TLS",
            )),
        }
    }
}

fn connect(address: &str, timeout: Duration) -> io::Result<TcpStream> {
    let no_address = Err(io::Error::new(ErrorKind::NotFound, "the name has no address"));
    let stream = address.to_socket_addrs()?.fold(no_address, |earlier, addr| {
        earlier.or_else(|_| TcpStream::connect_timeout(&addr, CONNECT_TIMEOUT))
    })?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    #[cfg(target_os = "linux")]
    rustix::net::sockopt::set_tcp_user_timeout(&stream, timeout.as_millis() as u32)?;
    Ok(stream)
}

fn read_greeting(stream: &mut impl Read) -> io::Result<Option<Greeting>> {
    let mut prefix = [0; PREFIX_BYTES];
    stream.read_exact(&mut prefix)?;
    let len = u32::from_le_bytes(prefix) as usize;
    if len > MAX_HELLO_BYTES {
        return Ok(None);
    }
    let mut body = vec![0; len];
    stream.read_exact(&mut body)?;
    Ok(codec::decode(&body).ok())
}
