//! A store whose disk is a cache in front of a [`Bucket`].
//!
//! The disk answers reads. Whether a blob is *present* is for the bucket alone to say, since the
//! next request may go to another gateway.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future, stream};

use super::Key;
use super::{BlobReader, Bucket, MAX_SMALL_BYTES, Store};
use crate::{Digest, Error, Result};

/// For one call.
const BLOBS_AT_ONCE: usize = 64;
/// So that a gateway is ready again soon after its bucket is.
const RETRY_INTERVAL: Duration = Duration::from_secs(3);

impl Store {
    /// Makes this store a cache in front of `bucket`. Run [`maintain_bucket`](Self::maintain_bucket)
    /// for as long as it is in use.
    pub fn with_bucket(self, bucket: Arc<Bucket>) -> Self {
        Self { bucket: Some(bucket), held: Arc::default(), ..self }
    }

    /// Copies blobs that were just [put](Self::put) or [uploaded](Self::upload) to the bucket, if
    /// there is one. A write must not be acknowledged before this.
    pub async fn share(&self, digests: &[Digest]) -> Result<()> {
        let Some(bucket) = &self.bucket else { return Ok(()) };
        match Box::pin(self.ensure_all_in_bucket(bucket, digests, true)).await?.first() {
            Some(digest) => Err(evicted(*digest)),
            None => Ok(()),
        }
    }

    /// One round of what [`maintain_bucket`](Self::maintain_bucket) does.
    pub async fn maintain_bucket_once(&self) -> Result<()> {
        let Some(bucket) = &self.bucket else { return Ok(()) };
        bucket.advance().await?;
        self.renew_holds(bucket).await?;
        bucket.sweep().await
    }

    /// Applies the bucket's retention, and keeps the inputs of live actions in it.
    pub async fn maintain_bucket(&self) -> Infallible {
        let Some(bucket) = &self.bucket else { return future::pending().await };
        // Apart, because deleting a generation can take hours.
        let steps = future::join3(
            repeat(bucket, "read the bucket's state", || bucket.advance()),
            repeat(bucket, "keep the inputs of live actions", || self.renew_holds(bucket)),
            repeat(bucket, "delete from the bucket", || bucket.sweep()),
        );
        steps.await.0
    }

    /// Another name for [`maintain_bucket_once`](Self::maintain_bucket_once).
    #[deprecated(note = "use `maintain_bucket_once`")]
    pub async fn tend_bucket(&self) -> Result<()> {
        self.maintain_bucket_once().await
    }

    /// Another name for [`maintain_bucket`](Self::maintain_bucket).
    #[deprecated(note = "use `maintain_bucket`")]
    pub async fn keep_bucket(&self) -> Infallible {
        self.maintain_bucket().await
    }

    /// Having read a blob shows that a lone store has it, but not that a bucket will keep it.
    pub(super) fn not_vouched_by_reading<'a>(
        &self,
        read: impl IntoIterator<Item = &'a Digest>,
    ) -> impl Iterator<Item = Digest> {
        self.bucket.is_some().then_some(read).into_iter().flatten().copied()
    }

    async fn renew_holds(&self, bucket: &Arc<Bucket>) -> Result<()> {
        self.disk.recent_trees.expire(std::time::Instant::now());
        // If an input is gone all the same, the executor will say which.
        self.ensure_all_in_bucket(bucket, &bucket.pinned(), false).await.map(drop)
    }

    /// Gets each blob into the current generation, and gives those that are nowhere, in order.
    pub(super) async fn ensure_all_in_bucket(
        &self,
        bucket: &Arc<Bucket>,
        digests: &[Digest],
        are_new: bool,
    ) -> Result<Vec<Digest>> {
        let view = bucket.view().await?;
        let mut doubtful = digests.to_vec();
        doubtful.retain(|digest| !digest.is_empty() && !bucket.has_seen(view, Key::Blob(*digest)));
        let absent = |digest| async move {
            let work = || self.clone().ensure_in_bucket(bucket.clone(), digest, are_new).boxed();
            let found = bucket.ensuring.run(digest, |found| found, &work).await?;
            Ok((!found).then_some(digest))
        };
        let outcomes = stream::iter(doubtful).map(absent).buffered(BLOBS_AT_ONCE);
        outcomes.try_filter_map(future::ok).try_collect().await
    }

    /// A client sends what it was told is missing, so a new blob is not looked for first.
    async fn ensure_in_bucket(
        self,
        bucket: Arc<Bucket>,
        digest: Digest,
        mut is_new: bool,
    ) -> Result<bool> {
        let mut view = bucket.view().await?;
        // A second turn happens only if a generation began during the first.
        for _ in 0..3 {
            let found = if is_new { None } else { bucket.locate(view, digest).await? };
            let generation = match found {
                Some(found) if found >= view.current => found,
                Some(old) if bucket.copy(digest, old, view.current).await? => view.current,
                _ => {
                    if found.is_some() && !self.is_on_disk(digest) {
                        self.fetch(&bucket, digest).await?;
                    }
                    let Some(blob) = self.reader_on_disk(digest).await? else { return Ok(false) };
                    bucket.upload(view.current, digest, blob).await?;
                    view.current
                }
            };
            (view, is_new) = (bucket.view().await?, false);
            if generation >= view.current {
                bucket.note_seen(generation, Key::Blob(digest));
                return Ok(true);
            }
        }
        Err(Error::Unavailable(format!(
            "blob {digest} takes longer to store than the bucket keeps it; raise \
             gateway.s3.min_retention"
        )))
    }

    /// Brings a blob from the bucket to the disk, which checks it. False if the bucket lacks it.
    pub(super) async fn fetch(&self, bucket: &Arc<Bucket>, digest: Digest) -> Result<bool> {
        let work = || self.clone().download(bucket.clone(), digest).boxed();
        bucket.fetching.run(digest, |found| found, &work).await
    }

    async fn download(self, bucket: Arc<Bucket>, digest: Digest) -> Result<bool> {
        let view = bucket.view().await?;
        // A blob that is absent is reported as that, whatever size it claims.
        if self.disk.check_size(digest.size_bytes()).is_err()
            && bucket.locate(view, digest).await?.is_none()
        {
            return Ok(false);
        }
        for generation in view.readable() {
            if bucket.download(generation, digest, self.upload(digest)?).await? {
                bucket.note_seen(generation, Key::Blob(digest));
                return Ok(true);
            }
        }
        bucket.forget(Key::Blob(digest));
        Ok(false)
    }

    async fn reader_on_disk(&self, digest: Digest) -> Result<Option<BlobReader>> {
        if digest.size_bytes() > MAX_SMALL_BYTES {
            return self.stack.open(digest).await;
        }
        let blob = self.stack.read(&[Key::Blob(digest)]).await?.pop().flatten();
        Ok(blob.map(|blob| BlobReader::of_bytes(digest, blob)))
    }

    pub(super) async fn open_through(&self, digest: Digest) -> Result<Option<BlobReader>> {
        match (self.stack.open(digest).await?, &self.bucket) {
            (None, Some(bucket)) if Box::pin(self.fetch(bucket, digest)).await? => {
                self.stack.open(digest).await?.ok_or_else(|| evicted(digest)).map(Some)
            }
            (reader, _) => Ok(reader),
        }
    }

    /// Fills the gaps in what the disk had of `digests`.
    pub(super) async fn read_through(
        &self,
        bucket: &Arc<Bucket>,
        digests: &[Digest],
        mut blobs: Vec<Option<Bytes>>,
    ) -> Result<Vec<Option<Bytes>>> {
        let gaps: Vec<_> = (0..blobs.len()).filter(|at| blobs[*at].is_none()).collect();
        let fill = |at: usize| async move {
            let digest = digests[at];
            if !self.fetch(bucket, digest).await? {
                return Ok((at, None));
            }
            let blob = self.stack.read(&[Key::Blob(digest)]).await?.pop().flatten();
            blob.map(|blob| (at, Some(blob))).ok_or_else(|| evicted(digest))
        };
        let mut filled = stream::iter(gaps).map(fill).buffer_unordered(BLOBS_AT_ONCE);
        while let Some((at, blob)) = filled.try_next().await? {
            blobs[at] = blob;
        }
        Ok(blobs)
    }
}

pub(super) fn evicted(digest: Digest) -> Error {
    Error::Unavailable(format!(
        "blob {digest} was evicted on its way through the disk; raise gateway.max_store_size"
    ))
}

/// Runs a step for ever, and warns once for each spell of failures.
async fn repeat<F: Future<Output = Result<()>>>(
    bucket: &Bucket,
    task: &str,
    step: impl Fn() -> F,
) -> Infallible {
    let mut was_failing = false;
    loop {
        let outcome = step().await;
        match (&outcome, was_failing) {
            (Err(error), false) => tracing::warn!(%error, "cannot {task}"),
            (Ok(()), true) => tracing::info!("can {task} again"),
            _ => {}
        }
        was_failing = outcome.is_err();
        let pause = if was_failing { RETRY_INTERVAL } else { Duration::MAX };
        tokio::time::sleep(bucket.maintenance_interval().min(pause)).await;
    }
}
