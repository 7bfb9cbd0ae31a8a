//! Sending a blob, a chunk at a time as the client takes them.

use std::io::Write;
use std::ops::Range;

use futures_util::{StreamExt, stream};
use headrace_cas::proto::bytestream::ReadResponse;
use headrace_cas::store::BlobReader;
use headrace_cas::{Digest, Error, Store, blocking};
use tonic::Status;
use zstd::stream::write::Encoder;

use crate::compression::LEVEL;
use crate::service::Replies;

/// Well below the batch limit, from which Buck2 derives the largest message that it accepts.
const CHUNK_BYTES: u64 = 256 << 10;

/// Streams the part of `range` that lies inside the blob.
pub(crate) async fn read_blob(
    store: &Store,
    digest: Digest,
    range: Range<u64>,
    compressed: bool,
) -> Result<Replies<ReadResponse>, Status> {
    let reader = store.reader(digest).await?;
    let range = range.start..range.end.min(digest.size_bytes());
    let encoder = compressed.then(|| encoder_for(&range)).transpose().map_err(Error::from)?;
    Ok(stream::try_unfold(Chunks { reader, range, encoder }, Chunks::next).boxed())
}

/// Knowing the size lets zstd allocate little for a small blob.
fn encoder_for(range: &Range<u64>) -> std::io::Result<Encoder<'static, Vec<u8>>> {
    let mut encoder = Encoder::new(Vec::new(), LEVEL)?;
    encoder.set_pledged_src_size(Some(range.end.saturating_sub(range.start)))?;
    Ok(encoder)
}

struct Chunks {
    reader: BlobReader,
    range: Range<u64>,
    /// Present until its frame is finished, so that even no data makes a valid frame.
    encoder: Option<Encoder<'static, Vec<u8>>>,
}

impl Chunks {
    async fn next(mut self) -> Result<Option<(ReadResponse, Self)>, Status> {
        while !self.range.is_empty() || self.encoder.is_some() {
            let len = CHUNK_BYTES.min(self.range.end.saturating_sub(self.range.start));
            let mut data = self.reader.read_at(self.range.start, len).await?;
            self.range.start += len;
            if let Some(mut encoder) = self.encoder.take() {
                let last = self.range.is_empty();
                (data, self.encoder) = blocking(move || {
                    encoder.write_all(&data)?;
                    if last {
                        return Ok((encoder.finish()?, None));
                    }
                    Ok((std::mem::take(encoder.get_mut()), Some(encoder)))
                })
                .await?;
            }
            if !data.is_empty() {
                return Ok(Some((ReadResponse { data }, self)));
            }
        }
        Ok(None)
    }
}
