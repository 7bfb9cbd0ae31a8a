//! A client's socket, with TLS or without.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::sync::Arc;

use headrace_access::rustls::{self, ServerConfig, ServerConnection};
use mio::net::TcpStream;

use super::Stream;

pub(super) struct Socket {
    tcp: TcpStream,
    tls: Option<Box<Tls>>,
}

struct Tls {
    state: rustls::Connection,
    /// The end of the stream is due, after all that was written.
    finishing: bool,
}

impl Socket {
    pub(super) fn plain(tcp: TcpStream) -> Self {
        Self { tcp, tls: None }
    }

    /// It carries nothing until it [has shaken hands](Self::shake_hands).
    pub(super) fn with_tls(tcp: TcpStream, config: Arc<ServerConfig>) -> io::Result<Self> {
        let state = ServerConnection::new(config).map_err(io::Error::other)?.into();
        Ok(Self { tcp, tls: Some(Box::new(Tls { state, finishing: false })) })
    }

    pub(super) fn tcp(&mut self) -> &mut TcpStream {
        &mut self.tcp
    }

    /// Fails with `WouldBlock` as long as the handshake waits for the client.
    pub(super) fn shake_hands(&mut self) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return Ok(()) };
        tls.flush(&mut self.tcp)?;
        while tls.state.is_handshaking() {
            match tls.receive(&mut self.tcp) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

impl Tls {
    /// Fills `into`, or else takes all that there is, as [`Stream`] demands.
    fn read(&mut self, tcp: &mut TcpStream, into: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < into.len() {
            let read = match self.state.reader().read(&mut into[filled..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.receive(tcp).map(|_| None)
                }
                // Frames have lengths, so a stream that was cut off shows without TLS's help.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(Some(0)),
                read => read.map(Some),
            };
            match read {
                Ok(Some(0)) => break,
                Ok(len) => filled += len.unwrap_or(0),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && filled > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    /// Reads the socket once, and sends what the handshake or an alert has to say. Returns the
    /// number of bytes read.
    fn receive(&mut self, tcp: &mut TcpStream) -> io::Result<usize> {
        let len = self.state.read_tls(tcp)?;
        let processed = self.state.process_new_packets();
        self.flush(tcp)?;
        processed.map(|_| len).map_err(|error| {
            tracing::debug!(%error, "dropping a connection that does not speak TLS properly");
            io::Error::other(error)
        })
    }

    fn write(&mut self, tcp: &mut TcpStream, bytes: &[u8]) -> io::Result<usize> {
        self.flush(tcp)?;
        if self.state.wants_write() {
            return Err(ErrorKind::WouldBlock.into());
        }
        let len = self.state.writer().write(bytes)?;
        self.flush(tcp).map(|()| len)
    }

    /// Writes as much as the socket takes.
    fn flush(&mut self, tcp: &mut TcpStream) -> io::Result<()> {
        if self.finishing {
            self.state.send_close_notify();
        }
        while self.state.wants_write() {
            match self.state.write_tls(tcp) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        if self.finishing {
            shut(tcp);
        }
        Ok(())
    }
}

fn shut(tcp: &TcpStream) {
    // It fails only if the client has gone already.
    let _ = tcp.shutdown(Shutdown::Write);
}

impl Read for Socket {
    #[inline]
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.tcp.read(into),
            Some(tls) => tls.read(&mut self.tcp, into),
        }
    }
}

impl Write for Socket {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.tcp.write(bytes),
            Some(tls) => tls.write(&mut self.tcp, bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&mut self.tcp))
    }
}

impl Stream for Socket {
    fn finish(&mut self) {
        let Some(tls) = &mut self.tls else { return shut(&self.tcp) };
        tls.finishing = true;
        // A broken socket shows at the next read.
        let _ = tls.flush(&mut self.tcp);
    }

    #[inline]
    fn holds_output(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.state.wants_write())
    }
}
