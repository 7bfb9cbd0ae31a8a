//! Reading a large object in parts, a few of which are asked for ahead.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::GetOptions;
use object_store::path::Path;
use tokio::sync::{Mutex, OwnedSemaphorePermit};

use super::objects::{PART_BYTES, PARTS_AT_ONCE};
use super::{Bucket, if_found, unavailable};
use crate::store::BlobReader;
use crate::{Digest, Error, Result};

type Part = (Bytes, Option<OwnedSemaphorePermit>);

pub(in crate::store) struct Download {
    bucket: Arc<Bucket>,
    path: Path,
    digest: Digest,
    rest: Mutex<Option<Rest>>,
}

/// The object from an offset on.
struct Rest {
    offset: u64,
    part: Part,
    later: BoxStream<'static, Result<Part>>,
}

impl std::fmt::Debug for Download {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Download").field(&self.path).finish()
    }
}

impl Bucket {
    /// `None` if the object is gone, or has the wrong length.
    pub(super) async fn download(
        self: &Arc<Self>,
        path: Path,
        digest: Digest,
    ) -> Result<Option<BlobReader>> {
        let download = Download { bucket: self.clone(), path, digest, rest: Mutex::default() };
        match download.read(0, 1).await {
            Ok(_) => {}
            Err(Error::Missing(_)) => return Ok(None),
            Err(error) => return Err(error),
        }
        Ok(Some(BlobReader::of_download(digest, download)))
    }

    async fn part(self: Arc<Self>, path: Path, digest: Digest, offset: u64) -> Result<Part> {
        let size_bytes = digest.size_bytes();
        let range = offset..size_bytes.min(offset + PART_BYTES);
        let memory = self.reserve(range.end - range.start).await;
        let part = match size_bytes > PART_BYTES {
            false => if_found(self.objects.get_opts(&path, GetOptions::new()).await)?,
            true => self.begin_range(&path, range).await?,
        };
        let part = part.filter(|part| part.meta.size == size_bytes);
        let part = part.ok_or_else(|| Error::Missing(vec![digest]))?;
        Ok((part.bytes().await.map_err(unavailable)?, memory))
    }
}

impl Download {
    fn starting_at(&self, offset: u64) -> Rest {
        let (bucket, path, digest) = (self.bucket.clone(), self.path.clone(), self.digest);
        let offsets = stream::iter((offset..digest.size_bytes()).step_by(PART_BYTES as usize));
        // Parts ask for memory in order, so a later one never holds what an earlier one awaits.
        let parts = offsets.map(move |offset| bucket.clone().part(path.clone(), digest, offset));
        Rest { offset, part: Part::default(), later: parts.buffered(PARTS_AT_ONCE).boxed() }
    }

    /// Exactly `len` bytes, which must lie within the blob. Reading in order is fastest.
    pub(in crate::store) async fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut slot = self.rest.lock().await;
        let is_near =
            |it: &Rest| (it.offset..=it.offset + it.part.0.len() as u64).contains(&offset);
        let mut rest = slot.take().filter(is_near).unwrap_or_else(|| self.starting_at(offset));
        rest.part.0.advance((offset - rest.offset) as usize);
        rest.offset = offset;
        let mut piece = Vec::with_capacity(len);
        loop {
            let part = &rest.part.0;
            piece.extend_from_slice(&part[..part.len().min(len - piece.len())]);
            if piece.len() == len {
                *slot = Some(rest);
                return Ok(piece);
            }
            // Its memory may be what the next part waits for.
            rest.offset += std::mem::take(&mut rest.part).0.len() as u64;
            let next = rest.later.try_next().await?;
            rest.part = next.ok_or_else(|| Error::Missing(vec![self.digest]))?;
        }
    }
}
