//! The layer that counts what passes through it.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{BlobReader, BlobStore, Key, Terms};
use crate::{Digest, Result};

/// What a store, or its bucket, has been asked since it was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Look-ups, reads and writes. One call may name many blobs.
    pub calls: u64,
    /// The calls that failed.
    pub errors: u64,
    /// Blobs and results that were asked for and found.
    pub hits: u64,
    /// Blobs and results that were asked for and not found.
    pub misses: u64,
    /// The size of all that was read, or opened for reading.
    pub read_bytes: u64,
    /// The size of all that was written.
    pub written_bytes: u64,
}

impl Traffic {
    fn looked_up(&mut self, asked: usize, found: usize) {
        self.hits += found as u64;
        self.misses += (asked - found) as u64;
    }
}

pub(super) type Meter = Arc<Mutex<Traffic>>;

#[derive(Debug)]
pub(super) struct Metered<S>(pub(super) S, pub(super) Meter);

impl<S> Metered<S> {
    fn count<T>(&self, outcome: Result<T>, add: impl FnOnce(&mut Traffic, &T)) -> Result<T> {
        let mut traffic = self.1.lock();
        traffic.calls += 1;
        match &outcome {
            Ok(value) => add(&mut traffic, value),
            Err(_) => traffic.errors += 1,
        }
        outcome
    }
}

#[async_trait::async_trait]
impl<S: BlobStore> BlobStore for Metered<S> {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        self.count(self.0.missing(digests).await, |traffic, missing| {
            traffic.looked_up(digests.len(), digests.len() - missing.len());
        })
    }

    async fn find(&self, digest: Digest) -> Result<Option<Digest>> {
        self.count(self.0.find(digest).await, |traffic, found| {
            traffic.looked_up(1, found.iter().len());
        })
    }

    async fn read(&self, keys: &[Key]) -> Result<Vec<Option<Bytes>>> {
        self.count(self.0.read(keys).await, |traffic, values| {
            traffic.looked_up(keys.len(), values.iter().flatten().count());
            traffic.read_bytes += values.iter().flatten().map(|it| it.len() as u64).sum::<u64>();
        })
    }

    async fn write(&self, values: &[(Key, Bytes)]) -> Result<()> {
        self.count(self.0.write(values).await, |traffic, ()| {
            traffic.written_bytes += values.iter().map(|(_, it)| it.len() as u64).sum::<u64>();
        })
    }

    async fn open(&self, digest: Digest) -> Result<Option<BlobReader>> {
        self.count(self.0.open(digest).await, |traffic, reader| {
            traffic.looked_up(1, reader.iter().len());
            traffic.read_bytes += reader.as_ref().map_or(0, |_| digest.size_bytes());
        })
    }

    async fn copy_from(&self, blob: &BlobReader) -> Result<()> {
        self.count(self.0.copy_from(blob).await, |traffic, ()| {
            traffic.written_bytes += blob.digest().size_bytes();
        })
    }

    async fn share(&self, digests: &[Digest]) -> Result<()> {
        self.count(self.0.share(digests).await, |traffic, ()| {
            traffic.written_bytes += digests.iter().map(Digest::size_bytes).sum::<u64>();
        })
    }

    async fn terms(&self) -> Result<Terms> {
        self.0.terms().await
    }

    async fn discard(&self, key: Key) -> Result<()> {
        self.0.discard(key).await
    }

    fn pin(&self, digests: &[Digest]) {
        self.0.pin(digests);
    }

    fn unpin(&self, digests: &[Digest]) {
        self.0.unpin(digests);
    }
}
