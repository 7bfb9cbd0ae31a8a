//! Connecting to an engine and greeting it.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;

use headrace_access::{HandshakeError, Stream};
use headrace_wire::frame::{self, Greeting, Hello, MAGIC, VERSION};
use headrace_wire::limits::MAX_HELLO_BYTES;
use headrace_wire::{ClusterInfo, Refusal, codec};
use tokio::io::AsyncWriteExt;

use super::Session;
use super::inbox::Inbox;

/// How a TLS alert starts, read as the low bytes of a frame's length.
const TLS_ALERT: usize = 0x0315;

#[derive(Debug, thiserror::Error)]
#[error("it speaks only TLS")]
struct SpeaksOnlyTls;

/// Whether a greeting failed because the two sides do not agree on TLS.
pub(super) fn is_tls_failure(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<HandshakeError>() || cause.is::<SpeaksOnlyTls>())
}

/// A connection that the engine has welcomed.
pub(crate) struct Connection {
    pub(super) stream: Stream,
    pub(super) inbox: Inbox,
    /// The highest position that the engine has named.
    pub(super) position: u64,
    /// What the handshake agreed on.
    pub(super) version: u32,
    pub(super) address: String,
    /// If the engine leads one.
    pub(super) cluster: Option<ClusterInfo>,
}

/// What an engine says to a hello.
pub(super) enum HelloReply {
    Welcome(Box<Connection>),
    NotLeader(ClusterInfo),
    Refused(Refusal),
}

/// A connection on which the engine has yet to welcome the client.
pub(super) struct Dialed {
    stream: Stream,
    inbox: Inbox,
}

impl Session {
    pub(super) async fn greet(&self, address: &str) -> io::Result<HelloReply> {
        match self.say_hello(address, MAGIC).await {
            Ok((dialed, greeting)) => dialed.into_reply(greeting, address),
            Err(error) => error.downcast().map(HelloReply::Refused),
        }
    }

    /// Connects, and returns the first greeting. A hello that no engine would take fails with the
    /// [`Refusal`] inside the error.
    pub(super) async fn say_hello(
        &self,
        address: &str,
        magic: [u8; 4],
    ) -> io::Result<(Dialed, Greeting)> {
        let mut bytes = Vec::new();
        let hello = Hello { magic, ..Hello::new(self.id, (self.options.token)()) };
        if frame::write(&hello, &mut bytes) > MAX_HELLO_BYTES {
            return Err(io::Error::other(Refusal::invalid("the access token is too long")));
        }
        let mut stream = Stream::connect(address, self.options.tls.as_ref()).await?;
        stream.write_all(&bytes).await?;
        stream.flush().await?;
        let mut dialed = Dialed { stream, inbox: Inbox::default() };
        let greeting = dialed.next_greeting().await?;
        Ok((dialed, greeting))
    }
}

impl Dialed {
    pub(super) async fn next_greeting(&mut self) -> io::Result<Greeting> {
        let too_long = |error: io::Error| {
            let oversized =
                error.get_ref().and_then(|cause| cause.downcast_ref::<frame::Oversized>());
            match oversized.is_some_and(|frame| frame.len & 0xffff == TLS_ALERT) {
                true => io::Error::other(SpeaksOnlyTls),
                false => stranger(),
            }
        };
        loop {
            if let Some(body) = self.inbox.next_frame(MAX_HELLO_BYTES).map_err(too_long)? {
                return codec::decode(body).map_err(|_| stranger());
            }
            poll_fn(|cx| self.inbox.poll_fill(Pin::new(&mut self.stream), cx)).await?;
        }
    }

    pub(super) fn into_reply(self, greeting: Greeting, address: &str) -> io::Result<HelloReply> {
        let (version, position, cluster) = match greeting {
            Greeting::Welcome { version: version @ 1..=VERSION, position } => {
                (version, position, None)
            }
            Greeting::Leader { version: version @ 1..=VERSION, position, cluster } => {
                (version, position, Some(cluster))
            }
            Greeting::NotLeader(cluster) => return Ok(HelloReply::NotLeader(cluster)),
            Greeting::Refused(refusal) => return Ok(HelloReply::Refused(refusal)),
            _ => return Err(stranger()),
        };
        let (Self { stream, inbox }, address) = (self, address.into());
        Ok(HelloReply::Welcome(Box::new(Connection {
            stream,
            inbox,
            position,
            version,
            address,
            cluster,
        })))
    }
}

fn stranger() -> io::Error {
    io::Error::other("what listens there is not a Headrace engine")
}
