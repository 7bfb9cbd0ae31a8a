//! The read buffer, cut into frames.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use headrace_wire::frame::{self, PREFIX_BYTES};
use tokio::io::{AsyncRead, ReadBuf};

use super::buffers::INBOX;

const FIRST_BYTES: usize = 2 << 10;
/// The buffer grows to this size under load, and further only for a single frame.
const BUSY_BYTES: usize = INBOX.max_bytes;

#[derive(Default)]
pub(super) struct Inbox {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl Inbox {
    /// Reads once. Take every whole frame between calls: that is what bounds the buffer.
    pub(super) fn poll_fill(
        &mut self,
        stream: Pin<&mut impl AsyncRead>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        if self.buffer.is_empty() {
            self.buffer = INBOX.take();
        }
        self.make_room();
        let mut free = ReadBuf::new(&mut self.buffer[self.end..]);
        if stream.poll_read(cx, &mut free)?.is_pending() {
            if self.end == 0 {
                INBOX.give(&mut self.buffer);
            }
            return Poll::Pending;
        }
        if free.filled().is_empty() {
            return Poll::Ready(Err(io::Error::other("it closed the connection")));
        }
        self.end += free.filled().len();
        Poll::Ready(Ok(()))
    }

    fn make_room(&mut self) {
        let was_full = self.end == self.buffer.len();
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let len = self.buffer.len();
        if self.end == len || (was_full && len < BUSY_BYTES) {
            self.buffer.resize((2 * len).max(FIRST_BYTES), 0);
        } else if self.end == 0 && len > BUSY_BYTES {
            self.buffer = vec![0; BUSY_BYTES];
        }
    }

    pub(super) fn next_frame(&mut self, limit_bytes: usize) -> io::Result<Option<&[u8]>> {
        let body = frame::peek(&self.buffer[self.start..self.end], limit_bytes)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        self.start += body.map_or(0, |body| PREFIX_BYTES + body.len());
        Ok(body)
    }
}
