//! Sending a blob, a chunk at a time as the client takes them.

use std::ops::Range;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use headrace_cas::proto::bytestream::ReadResponse;
use headrace_cas::store::BlobReader;
use headrace_cas::{Digest, Store, blocking};
use tonic::{Response, Status};

use crate::compression::{Encoder, Window, compress};
use crate::memory::{Memory, Reservation};
use crate::service::{Replies, Reply};

/// Well below the batch limit, from which Buck2 derives the largest message that it accepts.
const CHUNK_BYTES: u64 = 256 << 10;
/// For as long as memory is short.
const SMALL_CHUNK_BYTES: u64 = 32 << 10;
/// Two wait to be sent while a third is read, and a fourth is what that is compressed to.
const CHUNKS_HELD: u64 = 4;
/// Compressing this much takes less time than a change of threads.
const MAX_INLINE_BYTES: usize = 16 << 10;

/// Streams the part of `range` that lies inside the blob.
pub(crate) async fn read_blob(
    store: &Store,
    memory: &Memory,
    digest: Digest,
    range: Range<u64>,
    compressed: bool,
) -> Reply<Replies<ReadResponse>> {
    let range = range.start..range.end.min(digest.size_bytes());
    let len = range.end.saturating_sub(range.start);
    let chunk_bytes = SMALL_CHUNK_BYTES.min(len);
    let encoder_bytes =
        if compressed && len > chunk_bytes { Window::SMALL.encoder_bytes } else { 0 };
    let reservation = Arc::new(memory.reserve(CHUNKS_HELD * chunk_bytes + encoder_bytes).await);
    let chunks = Chunks {
        reader: store.reader(digest).await?,
        // Even no data makes a valid frame.
        owes_frame: compressed,
        range,
        compressed,
        encoder: None,
        chunk_bytes,
        reservation: reservation.clone(),
    };
    let mut response = Response::new(stream::try_unfold(chunks, Chunks::next).boxed());
    response.extensions_mut().insert(reservation);
    Ok(response)
}

struct Chunks {
    reader: BlobReader,
    range: Range<u64>,
    compressed: bool,
    owes_frame: bool,
    /// Between the chunks of a compressed read.
    encoder: Option<Encoder>,
    chunk_bytes: u64,
    reservation: Arc<Reservation>,
}

impl Chunks {
    async fn next(mut self) -> Result<Option<(ReadResponse, Self)>, Status> {
        let left_bytes = self.range.end.saturating_sub(self.range.start);
        if !std::mem::take(&mut self.owes_frame) && left_bytes == 0 {
            return Ok(None);
        }
        let more_bytes = CHUNK_BYTES.min(left_bytes).saturating_sub(self.chunk_bytes);
        if more_bytes > 0 && self.reservation.try_grow(CHUNKS_HELD * more_bytes) {
            self.chunk_bytes += more_bytes;
        }
        let len = self.chunk_bytes.min(left_bytes);
        let data = self.reader.read_at(self.range.start, len).await?;
        self.range.start += len;
        let is_last = len == left_bytes;
        let data = match self.encoder.take() {
            None if !self.compressed => data,
            None if is_last && data.len() <= MAX_INLINE_BYTES => compress(&data)?,
            None if is_last => blocking(move || compress(&data)).await?,
            encoder => {
                let mut encoder = encoder.map_or_else(|| self.new_encoder(left_bytes), Ok)?;
                let encode = move || Ok((encoder.encode(&data, is_last)?, encoder));
                let (part, encoder) = blocking(encode).await?;
                self.encoder = (!is_last).then_some(encoder);
                part
            }
        };
        Ok(Some((ReadResponse { data }, self)))
    }

    /// The reservation has room for the small window from the start.
    fn new_encoder(&self, size_bytes: u64) -> headrace_cas::Result<Encoder> {
        let more_bytes = Window::LARGE.encoder_bytes - Window::SMALL.encoder_bytes;
        let is_large = self.reservation.try_grow(more_bytes);
        Encoder::new(if is_large { Window::LARGE } else { Window::SMALL }, size_bytes)
    }
}
