//! Moving objects to, from and within the bucket, in bounded memory.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future, stream};
use object_store::path::Path;
use object_store::{
    GetOptions, GetResult, MultipartUpload, ObjectMeta, ObjectStoreExt, PutMode, PutPayload,
};
use tokio::sync::OwnedSemaphorePermit;

use super::names::{self, Format};
use super::{Bucket, if_found, unavailable};
use crate::store::BlobReader;
use crate::{Digest, Error, Result};

type Listing = BoxStream<'static, object_store::Result<ObjectMeta>>;

/// For all transfers together.
pub(super) const MEMORY_KIB: u32 = 64 << 10;
/// Smaller blobs do not queue for memory behind the parts of large ones.
const MIN_METERED_BYTES: u64 = 64 << 10;
/// S3 wants at least 5 MiB in each part but the last.
pub(super) const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
pub(super) const PARTS_AT_ONCE: usize = 4;
/// The most that CopyObject takes.
const MAX_COPY_BYTES: u64 = 5_000_000_000;

impl Bucket {
    pub(super) async fn size_of(&self, path: &Path) -> Result<Option<u64>> {
        Ok(if_found(self.objects.head(path).await)?.map(|object| object.size))
    }

    /// The packs or summaries from a round on. Like S3, the store must list in the order of names.
    pub(super) fn list_rounds(&self, folder: &str, from: u64) -> Listing {
        let Some(before) = from.checked_sub(1) else {
            return self.objects.list(Some(&folder.into()));
        };
        // This sorts after every name of that round.
        let offset = format!("{}z", names::of_round(folder, before));
        self.objects.list_with_offset(Some(&folder.into()), &offset.into())
    }

    /// The objects of format 1 whose hash starts so.
    pub(super) fn list_old_objects(&self, generation: u64, start: &str) -> Listing {
        let folder = format!("{}/{generation}", Format::One.data());
        let start = format!("{folder}/{start}");
        let objects = self.objects.list_with_offset(Some(&folder.into()), &start.as_str().into());
        objects
            .try_take_while(move |it| future::ok(it.location.as_ref().starts_with(&start)))
            .boxed()
    }

    /// Copies a blob inside the bucket. False if it is gone.
    pub(super) async fn copy(
        self: &Arc<Self>,
        generation: u64,
        digest: Digest,
        from: Path,
        to: &Path,
    ) -> Result<bool> {
        if digest.size_bytes() > MAX_COPY_BYTES {
            let _alone = self.copying.lock().await;
            let Some(blob) = self.download(from, digest).await? else { return Ok(false) };
            return self.upload(generation, to, &blob).await.map(|()| true);
        }
        let copied = if_found(self.objects.copy(&from, to).await)?.is_some();
        if copied {
            self.count(generation, digest.size_bytes());
        }
        Ok(copied)
    }

    /// A whole object, unchecked. One that is too long is as good as absent.
    pub(super) async fn get(&self, path: &Path, max_bytes: u64) -> Result<Option<Bytes>> {
        match if_found(self.objects.get(path).await)?.filter(|it| it.meta.size <= max_bytes) {
            Some(object) => object.bytes().await.map(Some).map_err(unavailable),
            None => Ok(None),
        }
    }

    /// `None` if the object is gone, or ends too soon.
    pub(super) async fn get_range(&self, path: &Path, range: Range<u64>) -> Result<Option<Bytes>> {
        let len = (range.end - range.start) as usize;
        let Some(object) = self.begin_range(path, range).await? else { return Ok(None) };
        Ok(Some(object.bytes().await.map_err(unavailable)?).filter(|it| it.len() == len))
    }

    pub(super) async fn begin_range(
        &self,
        path: &Path,
        range: Range<u64>,
    ) -> Result<Option<GetResult>> {
        let (start, options) = (range.start, GetOptions::new().with_range(Some(range)));
        match if_found(self.objects.get_opts(path, options).await) {
            // A range past the end gets an error with no type of its own.
            Err(_) if matches!(self.size_of(path).await, Ok(Some(size)) if size <= start) => {
                Ok(None)
            }
            outcome => outcome,
        }
    }

    pub(super) async fn put(
        &self,
        generation: u64,
        path: &Path,
        data: PutPayload,
        mode: PutMode,
    ) -> Result<()> {
        let size_bytes = data.content_length() as u64;
        self.objects.put_opts(path, data, mode.into()).await.map_err(unavailable)?;
        self.count(generation, size_bytes);
        Ok(())
    }

    pub(super) async fn upload(
        &self,
        generation: u64,
        path: &Path,
        blob: &BlobReader,
    ) -> Result<()> {
        let size_bytes = blob.digest().size_bytes();
        if size_bytes <= PART_BYTES {
            let _memory = self.reserve(size_bytes).await;
            let data = blob.read_at(0, size_bytes).await?;
            return self.put(generation, path, data.into(), PutMode::Overwrite).await;
        }
        let mut upload = self.objects.put_multipart(path).await.map_err(unavailable)?;
        let mut sent = self.send_parts(&mut *upload, size_bytes, blob).await;
        if sent.is_ok() {
            sent = upload.complete().await.map(drop).map_err(unavailable);
        }
        if sent.is_err() {
            // Parts take room until they are aborted, and no listing of objects shows them.
            if let Err(error) = upload.abort().await {
                tracing::debug!(%error, "cannot abort a multipart upload");
            }
            // If only the answer to the last request was lost, its repeat found no such upload.
            if self.size_of(path).await.ok().flatten() != Some(size_bytes) {
                return sent;
            }
        }
        self.count(generation, size_bytes);
        Ok(())
    }

    fn send_parts<'a>(
        &'a self,
        upload: &'a mut dyn MultipartUpload,
        size_bytes: u64,
        blob: &'a BlobReader,
    ) -> BoxFuture<'a, Result<()>> {
        let part_bytes = PART_BYTES.max(size_bytes.div_ceil(MAX_PARTS));
        let parts = stream::iter((0..size_bytes).step_by(part_bytes as usize));
        let parts = parts.then(move |offset| async move {
            let memory = self.reserve(part_bytes).await;
            Ok::<_, Error>((blob.read_at(offset, part_bytes).await?, memory))
        });
        let sending = parts.map_ok(move |(data, memory)| {
            let sent = upload.put_part(data.into());
            async move {
                let _memory = memory;
                sent.await.map_err(unavailable)
            }
        });
        sending.try_buffer_unordered(PARTS_AT_ONCE).try_collect().boxed()
    }

    pub(super) async fn reserve(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        if bytes < MIN_METERED_BYTES {
            return None;
        }
        self.memory
            .clone()
            .acquire_many_owned(bytes.div_ceil(1024).min(u64::from(MEMORY_KIB) / 4) as u32)
            .await
            .ok()
    }
}
