//! The layer that puts the disk in front of a store that several gateways share.
//!
//! The disk answers reads. Whether a blob is *present* is for the shared store alone to say, since
//! the next request may go to another gateway.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future, stream};
use tokio::sync::Semaphore;

use super::existence::Seen;
use super::single_flight::stopping;
use super::{BlobReader, BlobStore, Disk, Key, MAX_SMALL_BYTES, SingleFlight, Terms, Verified};
use crate::{Digest, Error, Result};

/// For one call.
const TRANSFERS_AT_ONCE: usize = 64;
/// Small blobs go from the disk to the shared store in batches of about a pack.
const BATCH_BYTES: u64 = 4 << 20;
const BATCH_BLOBS: usize = 1024;
const BATCHES_AT_ONCE: usize = 4;
/// For the batches of all calls together.
const BATCH_MEMORY_BYTES: usize = 32 << 20;
const MAX_FRESH_RESULTS: NonZeroUsize = NonZeroUsize::new(1 << 15).unwrap();

/// Cheap to clone.
#[derive(Clone, Debug)]
pub(super) struct Tiered {
    front: Arc<Verified<Disk>>,
    back: Arc<dyn BlobStore>,
    /// The results on the disk that can be trusted. Another gateway may replace one at any time.
    fresh_results: Arc<Seen>,
    /// One permit for each byte of small blobs on their way from the disk.
    batch_memory: Arc<Semaphore>,
    /// Transfers of large blobs outlive their callers, so that a retry joins one and does not start over.
    uploads: SingleFlight<Digest, bool>,
    downloads: SingleFlight<Digest, bool>,
}

fn evicted(digest: Digest) -> Error {
    Error::Unavailable(format!(
        "blob {digest} was evicted on its way through the disk; raise gateway.max_store_size"
    ))
}

fn batches(digests: Vec<Digest>) -> Vec<Vec<Digest>> {
    let (mut batches, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for digest in digests {
        bytes += digest.size_bytes();
        match batches.last_mut() {
            Some(batch) if batch.len() < BATCH_BLOBS && bytes <= BATCH_BYTES => batch.push(digest),
            _ => {
                batches.push(vec![digest]);
                bytes = digest.size_bytes();
            }
        }
    }
    batches
}

impl Tiered {
    pub(super) fn new(disk: Disk, back: impl BlobStore) -> Self {
        Self {
            front: Arc::new(Verified(disk)),
            back: Arc::new(back),
            fresh_results: Arc::new(Seen::new(MAX_FRESH_RESULTS, 1)),
            batch_memory: Semaphore::new(BATCH_MEMORY_BYTES).into(),
            uploads: SingleFlight::default(),
            downloads: SingleFlight::default(),
        }
    }

    /// Copies blobs from the disk to the shared store, and gives those that the disk lacks.
    async fn upload(&self, digests: Vec<Digest>) -> Result<Vec<Digest>> {
        let (small, large): (Vec<_>, Vec<_>) =
            digests.into_iter().partition(|digest| digest.size_bytes() <= MAX_SMALL_BYTES);
        let small = stream::iter(batches(small)).map(|batch| self.upload_small(batch));
        let upload_large = |digest: Digest| async move {
            let work = || self.clone().upload_large(digest).boxed();
            let was_there = self.uploads.run(digest, |was_there| was_there, &work).await?;
            Ok(Vec::from_iter((!was_there).then_some(digest)))
        };
        let large = stream::iter(large).map(upload_large);
        let (small, large) = future::try_join(
            small.buffer_unordered(BATCHES_AT_ONCE).try_concat().boxed(),
            large.buffer_unordered(TRANSFERS_AT_ONCE).try_concat().boxed(),
        )
        .await?;
        Ok([small, large].concat())
    }

    async fn upload_small(&self, digests: Vec<Digest>) -> Result<Vec<Digest>> {
        let bytes: u64 = digests.iter().map(|digest| digest.size_bytes()).sum();
        let _memory = self.batch_memory.acquire_many(bytes as u32).await.map_err(|_| stopping())?;
        let keys: Vec<_> = digests.iter().copied().map(Key::Blob).collect();
        let (mut values, mut absent) = (Vec::new(), Vec::new());
        for (digest, value) in digests.into_iter().zip(self.front.read(&keys).await?) {
            match value {
                Some(value) => values.push((Key::Blob(digest), value)),
                None => absent.push(digest),
            }
        }
        self.back.write(&values).await.map(|()| absent)
    }

    async fn upload_large(self, digest: Digest) -> Result<bool> {
        let Some(blob) = self.front.open(digest).await? else { return Ok(false) };
        match self.back.copy_from(&blob).await {
            Err(Error::Missing(_)) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Brings a large blob to the disk, which checks it. False if the shared store lacks it.
    async fn download(&self, digest: Digest) -> Result<bool> {
        let work = || self.clone().download_once(digest).boxed();
        self.downloads.run(digest, |found| found, &work).await
    }

    async fn download_once(self, digest: Digest) -> Result<bool> {
        // A blob that is absent is reported as that, whatever size it claims.
        let Some(blob) = self.back.open(digest).await? else { return Ok(false) };
        self.front.0.check_size(digest.size_bytes())?;
        let copied = self.front.copy_from(&blob).await;
        drop(blob);
        match copied {
            Err(Error::Invalid(_) | Error::Missing(_)) => {
                self.back.discard(Key::Blob(digest)).await.map(|()| false)
            }
            outcome => outcome.map(|()| true),
        }
    }

    async fn read_large(&self, digest: Digest) -> Result<Option<Bytes>> {
        if !self.download(digest).await? {
            return Ok(None);
        }
        let value = self.front.read(&[Key::Blob(digest)]).await?.pop().flatten();
        value.ok_or_else(|| evicted(digest)).map(Some)
    }

    /// Keeps on the disk what the shared store has. The caller does not need that to succeed.
    async fn cache(&self, terms: Terms, values: &[(Key, Bytes)]) {
        let results = values.iter().map(|(key, _)| *key).filter(|it| matches!(it, Key::Result(_)));
        let results: Vec<_> = results.collect();
        match self.front.write(values).await {
            Ok(()) => self.fresh_results.note(terms, results),
            Err(_) => results.into_iter().for_each(|key| self.fresh_results.forget(key)),
        }
    }
}

#[async_trait::async_trait]
impl BlobStore for Tiered {
    /// A blob that only the disk has is uploaded now.
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        let mut missing = self.back.missing(digests).await?;
        let mut nowhere: HashSet<_> = self.front.missing(&missing).await?.into_iter().collect();
        let on_disk = missing.iter().copied().filter(|it| !nowhere.contains(it)).collect();
        nowhere.extend(self.upload(on_disk).await?);
        missing.retain(|digest| nowhere.contains(digest));
        Ok(missing)
    }

    async fn find(&self, digest: Digest) -> Result<Option<Digest>> {
        match self.front.find(digest).await? {
            Some(found) if self.missing(&[found]).await?.is_empty() => Ok(Some(found)),
            _ => self.back.find(digest).await,
        }
    }

    async fn read(&self, keys: &[Key]) -> Result<Vec<Option<Bytes>>> {
        let mut values = self.front.read(keys).await?;
        // Blobs on the disk are served even while the shared store is down.
        if keys.iter().zip(&values).all(|it| matches!(it, (Key::Blob(_), Some(_)))) {
            return Ok(values);
        }
        let (terms, mut small, mut large) = (self.terms().await?, Vec::new(), Vec::new());
        for (at, (&key, value)) in keys.iter().zip(&values).enumerate() {
            match key {
                Key::Result(_) if !self.fresh_results.has(terms, key) => small.push(at),
                _ if value.is_some() => {}
                Key::Blob(digest) if digest.size_bytes() > MAX_SMALL_BYTES => {
                    large.push((at, digest))
                }
                _ => small.push(at),
            }
        }
        if !small.is_empty() {
            let wanted: Vec<_> = small.iter().map(|&at| keys[at]).collect();
            let mut found = Vec::new();
            for (at, value) in small.into_iter().zip(self.back.read(&wanted).await?) {
                found.extend(value.clone().map(|value| (keys[at], value)));
                values[at] = value;
            }
            self.cache(terms, &found).await;
        }
        let read = |(at, digest): (usize, Digest)| self.read_large(digest).map(move |it| (at, it));
        let mut large = stream::iter(large).map(read).buffer_unordered(TRANSFERS_AT_ONCE);
        while let Some((at, value)) = large.next().await {
            values[at] = value?;
        }
        Ok(values)
    }

    async fn write(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let terms = self.terms().await?;
        values.iter().for_each(|(key, _)| self.fresh_results.forget(*key));
        self.back.write(values).await?;
        self.cache(terms, values).await;
        Ok(())
    }

    async fn open(&self, digest: Digest) -> Result<Option<BlobReader>> {
        match self.front.open(digest).await? {
            None if self.download(digest).await? => {
                self.front.open(digest).await?.ok_or_else(|| evicted(digest)).map(Some)
            }
            reader => Ok(reader),
        }
    }

    async fn copy_from(&self, blob: &BlobReader) -> Result<()> {
        self.front.copy_from(blob).await?;
        self.share(&[blob.digest()]).await
    }

    /// A client sends what it was told is missing, so the blobs are not looked for first.
    async fn share(&self, digests: &[Digest]) -> Result<()> {
        let mut absent = self.upload(digests.to_vec()).await?;
        if !absent.is_empty() {
            absent = self.back.missing(&absent).await?;
        }
        absent.first().map_or(Ok(()), |digest| Err(evicted(*digest)))
    }

    async fn discard(&self, key: Key) -> Result<()> {
        self.front.discard(key).await?;
        self.back.discard(key).await
    }

    async fn terms(&self) -> Result<Terms> {
        self.back.terms().await
    }

    fn pin(&self, digests: &[Digest]) {
        self.back.pin(digests);
    }

    fn unpin(&self, digests: &[Digest]) {
        self.back.unpin(digests);
    }
}
