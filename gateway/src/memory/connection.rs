//! What the calls of one gRPC connection share.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use headrace_access::Stream;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::server::Connected;

use super::{Memory, Reservation};

/// Every call has that of its connection among its extensions.
#[derive(Clone, Debug)]
pub(crate) struct Connection {
    pub(crate) memory: Memory,
    window: Arc<Mutex<Weak<Reservation>>>,
}

impl Connection {
    pub(crate) fn new(memory: &Memory) -> Self {
        Self { memory: memory.for_client(), window: Arc::default() }
    }

    /// Counts the HTTP/2 window, which a large upload fills when the disk is the slower side. It is
    /// counted once, for as long as any upload keeps this.
    pub(crate) fn charge_window(&self) -> Arc<Reservation> {
        let mut window = self.window.lock();
        window.upgrade().unwrap_or_else(|| {
            let charged = Arc::new(self.memory.charge(self.memory.window_bytes().into()));
            *window = Arc::downgrade(&charged);
            charged
        })
    }
}

impl Memory {
    /// How much a client may send on one connection before the gateway has read it.
    pub(crate) fn window_bytes(&self) -> u32 {
        (self.usage().max_bytes / 64).clamp(1 << 20, 16 << 20) as u32
    }
}

/// A socket that gives its calls their [`Connection`].
pub(crate) struct MeteredStream(pub(crate) Stream, pub(crate) Connection);

impl Connected for MeteredStream {
    type ConnectInfo = Connection;

    fn connect_info(&self) -> Connection {
        self.1.clone()
    }
}

impl AsyncRead for MeteredStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for MeteredStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
