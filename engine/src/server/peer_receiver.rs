//! A connection on which a peer sends this node packets. Nothing goes the other way.

use std::io::{self, ErrorKind};

use headrace_access::Identity;
use headrace_wire::frame::{self, Greeting, VERSION};

use super::Stream;
use super::inbox::Inbox;
use crate::cluster::Packet;
use crate::core::ConnId;

/// One entry holds all the events of the largest request, and then some.
const MAX_PACKET_BYTES: usize = 1 << 30;
const READS_PER_TURN: usize = 32;
/// A peer sends an empty frame every second when it has nothing else.
const SILENCE_MS: u64 = 30_000;

pub(super) struct PeerReceiver<S> {
    pub id: ConnId,
    pub identity: Identity,
    /// The newest that the peer speaks.
    pub version: u32,
    pub readable: bool,
    /// It has brought entries or a snapshot. Heartbeats have a receiver of their own.
    pub is_bulky: bool,
    stream: S,
    inbox: Inbox,
    heard_ms: u64,
}

impl<S: Stream> PeerReceiver<S> {
    /// Welcomes the peer, which sends nothing more until then. A new socket has room for that.
    pub(super) fn open(
        id: ConnId,
        identity: Identity,
        version: u32,
        mut stream: S,
        now_ms: u64,
    ) -> io::Result<Self> {
        let mut greeting = Vec::new();
        frame::write(
            &Greeting::Welcome { version: version.min(VERSION), position: 0 },
            &mut greeting,
        );
        stream.write_all(&greeting)?;
        stream.flush()?;
        Ok(Self {
            id,
            identity,
            version,
            readable: true,
            is_bulky: false,
            stream,
            inbox: Inbox::default(),
            heard_ms: now_ms,
        })
    }

    /// Gives `take` the packets that have arrived. After an error the receiver is of no more use.
    pub(super) fn receive(
        &mut self,
        scratch: &mut [u8],
        now_ms: u64,
        mut take: impl FnMut(Packet),
    ) -> io::Result<()> {
        for _ in 0..READS_PER_TURN {
            if !self.readable {
                break;
            }
            match self.stream.read(scratch) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(len) => {
                    self.heard_ms = now_ms;
                    self.inbox.push(&scratch[..len]);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
            let read = |body: &[u8]| (!body.is_empty()).then(|| Packet::read(body)).transpose();
            while let Some(read) = self.inbox.take(MAX_PACKET_BYTES, read).map_err(invalid)? {
                if let Some(packet) = read.map_err(invalid)? {
                    self.is_bulky |= packet.is_bulky();
                    take(packet);
                }
            }
        }
        if now_ms > self.heard_ms + SILENCE_MS { Err(ErrorKind::TimedOut.into()) } else { Ok(()) }
    }
}

fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}
