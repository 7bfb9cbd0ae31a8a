//! The layer that remembers which blobs are present. It never remembers an absence.

use std::num::NonZeroUsize;
use std::time::Instant;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::{BlobReader, BlobStore, Key, Terms};
use crate::{Digest, Result};

const MAX_BLOBS: NonZeroUsize = NonZeroUsize::new(1 << 17).unwrap();
/// A blob is looked for again after this many [lifetimes](Terms), in case someone else removed it.
const BLOB_LIFETIMES: u32 = 10;

/// Keys, each for a while and within one epoch.
#[derive(Debug)]
pub(super) struct Seen {
    keys: Mutex<LruCache<Key, (u64, Instant)>>,
    lifetimes: u32,
}

impl Seen {
    pub(super) fn new(max_keys: NonZeroUsize, lifetimes: u32) -> Self {
        Self { keys: Mutex::new(LruCache::new(max_keys)), lifetimes }
    }

    pub(super) fn has(&self, terms: Terms, key: Key) -> bool {
        self.keys.lock().get(&key).is_some_and(|(epoch, at)| {
            *epoch == terms.epoch && at.elapsed() < terms.lifetime * self.lifetimes
        })
    }

    /// `terms` must be from before the keys were seen.
    pub(super) fn note(&self, terms: Terms, keys: impl IntoIterator<Item = Key>) {
        let now = Instant::now();
        keys.into_iter().for_each(|key| _ = self.keys.lock().put(key, (terms.epoch, now)));
    }

    pub(super) fn forget(&self, key: Key) {
        self.keys.lock().pop(&key);
    }
}

#[derive(Debug)]
pub(super) struct ExistenceCache<S> {
    below: S,
    seen: Seen,
}

impl<S> ExistenceCache<S> {
    pub(super) fn new(below: S) -> Self {
        Self { below, seen: Seen::new(MAX_BLOBS, BLOB_LIFETIMES) }
    }
}

#[async_trait::async_trait]
impl<S: BlobStore> BlobStore for ExistenceCache<S> {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        let (terms, mut doubtful) = (self.terms().await?, digests.to_vec());
        doubtful.retain(|digest| !self.seen.has(terms, Key::Blob(*digest)));
        if doubtful.is_empty() {
            return Ok(doubtful);
        }
        let missing = self.below.missing(&doubtful).await?;
        let mut absent = missing.iter().peekable();
        doubtful.retain(|digest| absent.next_if_eq(&digest).is_none());
        self.seen.note(terms, doubtful.into_iter().map(Key::Blob));
        Ok(missing)
    }

    async fn find(&self, digest: Digest) -> Result<Option<Digest>> {
        self.below.find(digest).await
    }

    async fn read(&self, keys: &[Key]) -> Result<Vec<Option<Bytes>>> {
        let values = self.below.read(keys).await?;
        let absent = keys.iter().zip(&values).filter(|(_, value)| value.is_none());
        absent.for_each(|(key, _)| self.seen.forget(*key));
        Ok(values)
    }

    async fn write(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let (terms, mut new) = (self.terms().await?, values.to_vec());
        new.retain(|(key, _)| !self.seen.has(terms, *key));
        if !new.is_empty() {
            self.below.write(&new).await?;
        }
        let keys = new.into_iter().map(|(key, _)| key);
        self.seen.note(terms, keys.filter(|key| matches!(key, Key::Blob(_))));
        Ok(())
    }

    async fn open(&self, digest: Digest) -> Result<Option<BlobReader>> {
        let reader = self.below.open(digest).await?;
        if reader.is_none() {
            self.seen.forget(Key::Blob(digest));
        }
        Ok(reader)
    }

    async fn copy_from(&self, blob: &BlobReader) -> Result<()> {
        let (terms, key) = (self.terms().await?, Key::Blob(blob.digest()));
        if !self.seen.has(terms, key) {
            self.below.copy_from(blob).await?;
            self.seen.note(terms, [key]);
        }
        Ok(())
    }

    async fn share(&self, digests: &[Digest]) -> Result<()> {
        self.below.share(digests).await
    }

    async fn discard(&self, key: Key) -> Result<()> {
        self.seen.forget(key);
        self.below.discard(key).await
    }

    async fn terms(&self) -> Result<Terms> {
        self.below.terms().await
    }

    fn pin(&self, digests: &[Digest]) {
        self.below.pin(digests);
    }

    fn unpin(&self, digests: &[Digest]) {
        self.below.unpin(digests);
    }
}
