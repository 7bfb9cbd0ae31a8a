//! Connections on Tokio, with TLS or without.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::client::server_name;
use crate::{Access, ClientTls, Listener};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Further connections wait in the kernel's backlog.
const MAX_HANDSHAKES: usize = 4096;
/// The pause after the process has run out of descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// A TCP connection, past its TLS handshake if it has one. A writer must flush.
#[derive(Debug)]
pub struct Stream(Kind);

#[derive(Debug)]
enum Kind {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Stream {
    /// Connects to `HOST:PORT`. The caller sets the deadline. If TLS fails, the error holds a
    /// [`HandshakeError`].
    pub async fn connect(address: &str, tls: Option<&ClientTls>) -> io::Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let Some(tls) = tls else { return Ok(Self(Kind::Plain(socket))) };
        let stream = TlsConnector::from(tls.0.clone()).connect(server_name(address)?, socket).await;
        Ok(Self(Kind::Tls(Box::new(stream.map_err(explain)?.into()))))
    }
}

/// A TLS handshake with a server failed. It is found with [`io::Error::get_ref`].
#[derive(Debug, thiserror::Error)]
#[error("the TLS handshake failed: {0}")]
pub struct HandshakeError(String);

fn explain(error: io::Error) -> io::Error {
    let advice = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidMessage(_)) => "; the server does not seem to speak TLS",
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
            "; name the CA that signed the server's certificate"
        }
        _ => "",
    };
    io::Error::new(error.kind(), HandshakeError(format!("{error}{advice}")))
}

/// Accepts a listener's connections. Handshakes run side by side, so a slow one holds up no other.
#[derive(Debug)]
pub struct Acceptor {
    socket: TcpListener,
    access: Access,
    listener: Listener,
    handshakes: JoinSet<Option<(Stream, SocketAddr)>>,
}

impl Acceptor {
    /// Speaks TLS on `socket` if `access` has a certificate.
    pub fn new(socket: TcpListener, access: Access, listener: Listener) -> Self {
        Self { socket, access, listener, handshakes: JoinSet::new() }
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// The next connection and its client's address. It outlasts failures, and is safe to cancel.
    pub async fn accept(&mut self) -> (Stream, SocketAddr) {
        loop {
            let ready = tokio::select! {
                Some(shaken) = self.handshakes.join_next() => shaken.ok().flatten(),
                accepted = self.socket.accept(), if self.handshakes.len() < MAX_HANDSHAKES => {
                    match accepted {
                        Ok((socket, client)) => self.begin(socket, client),
                        Err(error) => {
                            tracing::warn!(%error, listener = ?self.listener, "cannot accept");
                            sleep(ACCEPT_BACKOFF).await;
                            None
                        }
                    }
                }
            };
            if let Some(ready) = ready {
                return ready;
            }
        }
    }

    fn begin(&mut self, socket: TcpStream, client: SocketAddr) -> Option<(Stream, SocketAddr)> {
        // It fails only on a socket that is dead already, which its first read will show.
        let _ = socket.set_nodelay(true);
        let Some(config) = self.access.server_tls(self.listener) else {
            return Some((Stream(Kind::Plain(socket)), client));
        };
        self.handshakes.spawn(async move {
            let shaken = timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(socket)).await;
            let stream = shaken.unwrap_or_else(|late| Err(late.into()));
            let stream = stream.inspect_err(|error| tracing::debug!(%client, %error, "no TLS"));
            Some((Stream(Kind::Tls(Box::new(stream.ok()?.into()))), client))
        });
        None
    }
}

macro_rules! forward {
    ($stream:ident.$method:ident($($argument:expr),*)) => {
        match &mut $stream.get_mut().0 {
            Kind::Plain(stream) => Pin::new(stream).$method($($argument),*),
            Kind::Tls(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        forward!(self.poll_read(cx, into))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        forward!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        forward!(self.poll_shutdown(cx))
    }
}

#[cfg(feature = "tonic")]
impl tonic::transport::server::Connected for Stream {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}
