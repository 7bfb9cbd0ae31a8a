//! The bucket as a [`BlobStore`].

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use object_store::PutMode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Bucket;
use super::index::Index;
use super::log::Log;
use super::names::Format;
use super::packer::Packer;
use super::reading::path_of;
use super::writing::PACKS_MOVED_AT_ONCE;
use crate::store::disk::Shared;
use crate::store::{BlobReader, BlobStore, Key, MAX_SMALL_BYTES, OldResults, SingleFlight, Terms};
use crate::{Digest, Result};

/// Cheap to clone.
#[derive(Clone, Debug)]
pub(in crate::store) struct BucketStore {
    pub(super) bucket: Arc<Bucket>,
    pub(super) log: Arc<Log>,
    pub(super) packer: Arc<Packer>,
    pub(super) moving: SingleFlight<Key, ()>,
    /// One permit for each pack's worth of small blobs on its way to a new generation.
    pub(super) moving_small: Arc<Semaphore>,
    /// The inputs of live actions, each with its number of holds.
    pins: Arc<Mutex<HashMap<Digest, usize>>>,
}

impl BucketStore {
    /// It keeps its copy of the bucket's index in `folder`, and evicts from `disk` if that is full.
    pub(in crate::store) fn new(bucket: Arc<Bucket>, folder: PathBuf, disk: Weak<Shared>) -> Self {
        let log = Arc::new(Log::new(bucket.clone(), Index::new(folder, disk)));
        let moving_small = Arc::new(Semaphore::new(PACKS_MOVED_AT_ONCE));
        let packer = Arc::new(Packer::new(log.clone()));
        Self {
            bucket,
            log,
            packer,
            moving: SingleFlight::default(),
            moving_small,
            pins: Arc::default(),
        }
    }

    pub(in crate::store) fn pinned(&self) -> Vec<Digest> {
        self.pins.lock().keys().copied().collect()
    }

    pub(in crate::store) fn failure(&self) -> Option<String> {
        let silence = self.bucket.health.failure("the bucket has not answered");
        silence
            .or_else(|| {
                self.log.read_health.failure("the gateway has been reading the bucket's index")
            })
            .or_else(|| self.log.write_health.failure("the bucket has not taken a write"))
    }

    pub(in crate::store) fn maintenance_interval(&self) -> Duration {
        self.bucket.maintenance_interval()
    }

    pub(in crate::store) async fn advance(&self) -> Result<()> {
        self.bucket.advance().await
    }

    pub(in crate::store) async fn catch_up(&self) -> Result<()> {
        self.log.catch_up().await
    }

    pub(in crate::store) async fn probe(&self) -> Result<()> {
        self.log.probe().await
    }

    pub(in crate::store) async fn sweep(&self) -> Result<()> {
        self.bucket.sweep().await
    }
}

#[async_trait::async_trait]
impl BlobStore for BucketStore {
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        self.keep(digests).await
    }

    async fn find(&self, digest: Digest) -> Result<Option<Digest>> {
        let Some(found) = self.locate_hash(digest).await? else { return Ok(None) };
        Ok(self.keep(&[found]).await?.is_empty().then_some(found))
    }

    async fn read(&self, keys: &[Key]) -> Result<Vec<Option<Bytes>>> {
        let entries = self.locate(keys).await?;
        let found = keys.iter().zip(&entries).filter_map(|(key, entry)| Some((*key, (*entry)?)));
        let found: Vec<_> = found.collect();
        let (values, view) = (self.fetch(&found).await?, self.bucket.view().await?);
        let mut stale = Vec::new();
        for (&(key, entry), value) in found.iter().zip(&values) {
            if let (Key::Result(_), Some(value)) = (key, value)
                && !view.vouches_for(entry)
                && key.matches(value)
            {
                stale.push((key, value.clone(), entry.version));
            }
        }
        // The old version and the mode let a newer result stay, and the read stands either way.
        if let Err(error) = self.put(view, stale, PutMode::Create).await {
            tracing::debug!(%error, "cannot move a cached result to the current generation");
        }
        let mut values = values.into_iter();
        Ok(entries.into_iter().map(|entry| entry.and_then(|_| values.next()?)).collect())
    }

    async fn write(&self, values: &[(Key, Bytes)]) -> Result<()> {
        self.store(values).await
    }

    /// Its reader checks only the length. The disk, which every blob passes through, checks the hash.
    async fn open(&self, digest: Digest) -> Result<Option<BlobReader>> {
        let key = Key::Blob(digest);
        let Some(entry) = self.locate(&[key]).await?[0] else { return Ok(None) };
        let reader = self.bucket.download(path_of(key, entry), digest).await?;
        if reader.is_none() {
            self.forget(vec![(key, entry)]).await?;
        }
        Ok(reader)
    }

    async fn copy_from(&self, blob: &BlobReader) -> Result<()> {
        let digest = blob.digest();
        if digest.size_bytes() > MAX_SMALL_BYTES {
            return self.store_large(blob).await;
        }
        self.store(&[(Key::Blob(digest), blob.read_at(0, MAX_SMALL_BYTES).await?.into())]).await
    }

    async fn discard(&self, key: Key) -> Result<()> {
        let entry = self.locate(&[key]).await?[0];
        self.remove(entry.map(|entry| (key, entry)).into_iter().collect()).await
    }

    async fn terms(&self) -> Result<Terms> {
        let view = self.bucket.view().await?;
        let old_results = match view.format {
            Format::One => OldResults::InUse,
            Format::Two if view.has_old_objects() => OldResults::Possible,
            Format::Two => OldResults::Gone,
        };
        Ok(Terms {
            epoch: view.epoch,
            lifetime: self.bucket.retention.view_lifetime(),
            old_results,
        })
    }

    fn pin(&self, digests: &[Digest]) {
        let mut pins = self.pins.lock();
        digests.iter().for_each(|digest| *pins.entry(*digest).or_default() += 1);
    }

    fn unpin(&self, digests: &[Digest]) {
        let mut pins = self.pins.lock();
        for digest in digests {
            match pins.get_mut(digest) {
                Some(holds @ 2..) => *holds -= 1,
                _ => _ = pins.remove(digest),
            }
        }
    }
}
