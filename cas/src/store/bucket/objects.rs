//! Moving objects to, from and within the bucket, in bounded memory.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::{GetOptions, MultipartUpload, ObjectStoreExt, PutMode};
use tokio::sync::OwnedSemaphorePermit;

use super::names::{self, Marker};
use super::{Bucket, View, if_found, unavailable};
use crate::store::Key;
use crate::store::{BlobReader, Upload};
use crate::{Digest, Error, Result, blocking};

/// For all transfers together.
pub(super) const MEMORY_KIB: u32 = 64 << 10;
/// Smaller blobs do not queue for memory behind the parts of large ones.
const MIN_METERED_BYTES: u64 = 64 << 10;
/// S3 wants at least 5 MiB in each part but the last.
const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;
const PARTS_AT_ONCE: usize = 4;
/// The most that CopyObject takes.
const MAX_COPY_BYTES: u64 = 5_000_000_000;

impl Bucket {
    /// The newest generation that has the blob. One of the wrong length is as good as absent.
    pub(in crate::store) async fn locate(&self, view: View, digest: Digest) -> Result<Option<u64>> {
        for generation in view.readable() {
            let head = self.objects.head(&names::object(generation, Key::Blob(digest))).await;
            if if_found(head)?.is_some_and(|object| object.size == digest.size_bytes()) {
                return Ok(Some(generation));
            }
        }
        Ok(None)
    }

    /// Copies a blob inside the bucket. False if it is gone, or too large for that.
    pub(in crate::store) async fn copy(&self, digest: Digest, from: u64, to: u64) -> Result<bool> {
        let [source, target] = [from, to].map(|at| names::object(at, Key::Blob(digest)));
        let copied = digest.size_bytes() <= MAX_COPY_BYTES
            && if_found(self.objects.copy(&source, &target).await)?.is_some();
        if copied {
            self.count(to, digest.size_bytes());
        }
        Ok(copied)
    }

    /// A whole object, unchecked.
    pub(in crate::store) async fn get(&self, generation: u64, key: Key) -> Result<Option<Bytes>> {
        let path = names::object(generation, key);
        if_found(async { self.objects.get(&path).await?.bytes().await }.await)
    }

    pub(in crate::store) async fn put(
        &self,
        generation: u64,
        key: Key,
        data: Bytes,
        mode: PutMode,
    ) -> Result<()> {
        let (path, size_bytes) = (names::object(generation, key), data.len() as u64);
        self.objects.put_opts(&path, data.into(), mode.into()).await.map_err(unavailable)?;
        self.count(generation, size_bytes);
        Ok(())
    }

    pub(in crate::store) async fn upload(
        &self,
        generation: u64,
        digest: Digest,
        blob: BlobReader,
    ) -> Result<()> {
        let (key, size_bytes) = (Key::Blob(digest), digest.size_bytes());
        if size_bytes <= PART_BYTES {
            let _memory = self.reserve(size_bytes).await;
            let data = blob.read_at(0, size_bytes).await?;
            return self.put(generation, key, data.into(), PutMode::Overwrite).await;
        }
        let path = names::object(generation, key);
        let mut upload = self.objects.put_multipart(&path).await.map_err(unavailable)?;
        let mut sent = self.send_parts(&mut *upload, size_bytes, &blob).await;
        if sent.is_ok() {
            sent = upload.complete().await.map(drop).map_err(unavailable);
        }
        if sent.is_err() {
            // Parts take room until they are aborted, and no listing of objects shows them.
            if let Err(error) = upload.abort().await {
                tracing::debug!(%error, "cannot abort a multipart upload");
            }
            // If only the answer to the last request was lost, its repeat found no such upload.
            let there = View { current: generation, newest: generation };
            if self.locate(there, digest).await.ok().flatten() != Some(generation) {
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

    /// Commits `upload` if the generation has the blob and it matches its digest.
    pub(in crate::store) async fn download(
        &self,
        generation: u64,
        digest: Digest,
        upload: Upload,
    ) -> Result<bool> {
        match self.receive(generation, digest, upload).await {
            Ok(()) => Ok(true),
            Err(Error::Missing(_)) => Ok(false),
            Err(Error::Invalid(_)) => {
                self.discard(generation, Key::Blob(digest)).await.map(|()| false)
            }
            Err(error) => Err(error),
        }
    }

    async fn receive(&self, generation: u64, digest: Digest, mut upload: Upload) -> Result<()> {
        let (path, size_bytes) =
            (&names::object(generation, Key::Blob(digest)), digest.size_bytes());
        let part = |offset: u64| async move {
            let range = offset..size_bytes.min(offset + PART_BYTES);
            let memory = self.reserve(range.end - range.start).await;
            let options = GetOptions::new().with_range((size_bytes > PART_BYTES).then_some(range));
            let part = if_found(self.objects.get_opts(path, options).await)?;
            let part = part.ok_or_else(|| Error::Missing(vec![digest]))?;
            if part.meta.size != size_bytes {
                return Err(Error::Invalid(format!("blob {digest} has the wrong length")));
            }
            Ok((part.bytes().await.map_err(unavailable)?, memory))
        };
        // Parts ask for memory in order, so a later one never holds what an earlier one awaits.
        let offsets = stream::iter((0..size_bytes).step_by(PART_BYTES as usize));
        let mut parts = offsets.map(part).buffered(PARTS_AT_ONCE);
        while let Some((data, _memory)) = parts.try_next().await? {
            upload = blocking(move || upload.append(&data).map(|()| upload)).await?;
        }
        blocking(move || upload.commit()).await
    }

    /// Removes a damaged object so that clients upload it again, and tells the other gateways.
    async fn discard(&self, generation: u64, key: Key) -> Result<()> {
        let path = names::object(generation, key);
        tracing::warn!(%path, "removing a damaged object from the bucket");
        self.delete(vec![path]).await?;
        self.forget(key);
        self.write_marker(Marker::Damaged).await
    }

    async fn reserve(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        if bytes < MIN_METERED_BYTES {
            return None;
        }
        self.memory
            .clone()
            .acquire_many_owned(bytes.div_ceil(1024).min(MEMORY_KIB.into()) as u32)
            .await
            .ok()
    }
}
