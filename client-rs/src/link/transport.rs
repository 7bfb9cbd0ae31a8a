//! Finding an engine and greeting it.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;

use headrace_access::Stream;
use headrace_wire::frame::{self, Greeting, Hello, VERSION};
use headrace_wire::limits::MAX_HELLO_BYTES;
use headrace_wire::{Refusal, codec};
use tokio::io::AsyncWriteExt;

use super::Link;
use super::inbox::Inbox;
use crate::{Error, Result};

/// How a TLS alert starts, read as the low bytes of a frame's length.
const TLS_ALERT: usize = 0x0315;

/// A connection that the engine has welcomed.
pub(crate) struct Connection {
    pub(super) stream: Stream,
    pub(super) inbox: Inbox,
    /// The highest position that the engine has named.
    pub(super) position: u64,
    pub(super) address_index: usize,
}

impl Link {
    /// Tries each address once, starting with the one at `first`.
    pub(crate) async fn dial(&self, first: usize) -> Result<Connection> {
        let addresses = &self.options.addresses;
        let mut causes = Vec::new();
        let mut lasting_refusal = None;
        for index in (first..first + addresses.len()).map(|index| index % addresses.len()) {
            let attempt = tokio::time::timeout(self.options.connect_timeout, self.greet(index));
            let cause = match attempt.await {
                Ok(Ok(Ok(connection))) => return Ok(connection),
                Ok(Ok(Err(refusal))) => {
                    let error = Error::Refused(refusal);
                    let cause = error.to_string();
                    lasting_refusal = lasting_refusal.or((!error.is_transient()).then_some(error));
                    cause
                }
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("no answer within {:?}", self.options.connect_timeout),
            };
            causes.push(format!("{}: {cause}", addresses[index]));
        }
        Err(lasting_refusal.unwrap_or_else(|| Error::Unreachable(causes.join("; "))))
    }

    async fn greet(&self, address_index: usize) -> io::Result<Result<Connection, Refusal>> {
        let mut hello = Vec::new();
        let token = self.options.token.clone();
        if frame::write(&Hello::new(self.session, token), &mut hello) > MAX_HELLO_BYTES {
            return Ok(Err(Refusal::invalid("the access token is too long")));
        }
        let address = &self.options.addresses[address_index];
        let mut stream = Stream::connect(address, self.options.tls.as_ref()).await?;
        stream.write_all(&hello).await?;
        stream.flush().await?;

        let stranger = || io::Error::other("what listens there is not a Headrace engine");
        let too_long = |error: io::Error| {
            let oversized =
                error.get_ref().and_then(|cause| cause.downcast_ref::<frame::Oversized>());
            match oversized.is_some_and(|frame| frame.len & 0xffff == TLS_ALERT) {
                true => io::Error::other("it speaks only TLS"),
                false => stranger(),
            }
        };
        let mut inbox = Inbox::default();
        let greeting = loop {
            poll_fn(|cx| inbox.poll_fill(Pin::new(&mut stream), cx)).await?;
            if let Some(body) = inbox.next_frame(MAX_HELLO_BYTES).map_err(too_long)? {
                break codec::decode(body).map_err(|_| stranger())?;
            }
        };
        match greeting {
            Greeting::Welcome { version: 1..=VERSION, position } => {
                Ok(Ok(Connection { stream, inbox, position, address_index }))
            }
            Greeting::Refused(refusal) => Ok(Err(refusal)),
            _ => Err(stranger()),
        }
    }
}
