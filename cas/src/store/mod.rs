//! Blobs and action results on a local disk, within a size limit.
//!
//! **No write waits for a sync, yet a power cut never makes the store serve a wrong blob.** It can
//! lose recent writes, as eviction could, and nothing worse.
//!
//! Eviction takes what was used least recently and no [`Hold`] covers. Reading a blob, asking
//! whether it is missing, and a cache hit that names it all count as use.
//!
//! [With a bucket](Store::with_bucket), all of this is a cache, and the bucket says what is present.

mod blob_store;
mod bucket;
mod disk;
mod existence;
mod hold;
mod key;
mod local;
mod maintenance;
mod metered;
mod reader;
mod recent;
mod results;
mod single_flight;
#[cfg(test)]
mod tests;
mod tiered;
mod upload;
mod verified;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use self::blob_store::{BlobStore, MAX_SMALL_BYTES, OldResults, Terms};
use self::bucket::BucketStore;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use self::bucket::fuzzing::bucket as fuzz_bucket;
pub use self::bucket::{Bucket, Retention};
use self::disk::Disk;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use self::disk::fuzzing;
pub use self::disk::spread_subfolders;
use self::existence::ExistenceCache;
use self::hold::HeldDirectories;
pub use self::hold::Hold;
use self::key::Key;
pub use self::metered::Traffic;
use self::metered::{Meter, Metered};
pub use self::reader::BlobReader;
use self::single_flight::SingleFlight;
use self::tiered::Tiered;
pub use self::upload::Upload;
use self::verified::Verified;
use crate::{Digest, DigestFunction, Error, Result};

/// How full a store is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The size limit.
    pub max_bytes: u64,
    /// What blobs and results take on the disk, uploads in progress included.
    pub used_bytes: u64,
    /// What the inputs of live actions take, and the large trees of those that have just ended.
    pub held_bytes: u64,
    /// Blobs and results.
    pub files: u64,
    /// Blobs and results evicted since the store was opened.
    pub evicted_files: u64,
}

/// A store, cheap to clone. [`Cas::new`](crate::Cas::new) takes it as a backend.
#[derive(Clone)]
pub struct Store {
    /// The top layer, which answers for the whole store.
    stack: Arc<dyn BlobStore>,
    /// The bottom layer, where uploads arrive.
    disk: Disk,
    held: Arc<HeldDirectories>,
    folder: Arc<Path>,
    /// The bottom of the shared side, for its maintenance and its counts.
    bucket: Option<(BucketStore, Meter)>,
    meter: Meter,
}

impl std::fmt::Debug for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Store").field(&self.usage()).finish()
    }
}

impl Store {
    /// Opens or makes the store in `folder`, and locks it. Without a limit, the store takes up to
    /// half of the room that it and the disk's free space have together. Blocks.
    pub fn open(folder: impl AsRef<Path>, max_bytes: Option<u64>) -> Result<Self> {
        let disk = Disk::open(folder.as_ref(), max_bytes)?;
        let meter = Meter::default();
        Ok(Self {
            stack: Arc::new(Metered(Verified(disk.clone()), meter.clone())),
            meter,
            disk,
            held: Arc::default(),
            folder: folder.as_ref().into(),
            bucket: None,
        })
    }

    /// Makes this store a cache in front of `bucket`. Run [`maintain_bucket`](Self::maintain_bucket)
    /// for as long as it is in use.
    pub fn with_bucket(self, bucket: Arc<Bucket>) -> Self {
        let bucket =
            BucketStore::new(bucket, self.folder.join("bucket"), Arc::downgrade(&self.disk));
        let meter = Meter::default();
        let shared = ExistenceCache::new(Metered(Verified(bucket.clone()), meter.clone()));
        let stack = Arc::new(Metered(Tiered::new(self.disk.clone(), shared), self.meter.clone()));
        Self { stack, bucket: Some((bucket, meter)), held: Arc::default(), ..self }
    }

    /// How full the store is.
    pub fn usage(&self) -> Usage {
        self.disk.recent_trees.expire(Instant::now());
        self.disk.usage()
    }

    /// What the store has been asked.
    pub fn traffic(&self) -> Traffic {
        *self.meter.lock()
    }

    /// What the store has had to ask its bucket, if it has one.
    pub fn bucket_traffic(&self) -> Option<Traffic> {
        Some(*self.bucket.as_ref()?.1.lock())
    }

    /// Why the bucket cannot be used now, if there is one and it cannot. This needs no other calls:
    /// [`maintain_bucket`](Self::maintain_bucket) notices a silent bucket within half a minute.
    pub fn bucket_failure(&self) -> Option<String> {
        self.bucket.as_ref()?.0.failure()
    }

    /// Those of `digests` that the store lacks, in order.
    pub async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        let digests: Vec<_> = digests.iter().copied().filter(|it| !it.is_empty()).collect();
        self.stack.missing(&digests).await
    }

    /// The blob that has this hash, in lowercase hex, for a caller that does not know its size.
    pub async fn find(&self, function: DigestFunction, hash: &str) -> Result<Option<Digest>> {
        match Digest::parse(function, hash, 0)? {
            empty if empty.is_empty() => Ok(Some(empty)),
            digest => self.stack.find(digest).await,
        }
    }

    /// The blobs in order, `None` for an absent one. The caller bounds their total size.
    pub async fn read(&self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>> {
        let keys: Vec<_> =
            digests.iter().filter(|it| !it.is_empty()).copied().map(Key::Blob).collect();
        let mut stored = self.stack.read(&keys).await?.into_iter();
        let blob = |it: &Digest| if it.is_empty() { Some(Bytes::new()) } else { stored.next()? };
        Ok(digests.iter().map(blob).collect())
    }

    /// Opens a blob for reading in pieces. Eviction does not disturb an open reader.
    pub async fn reader(&self, digest: Digest) -> Result<BlobReader> {
        let reader = match digest.size_bytes() <= MAX_SMALL_BYTES {
            true => self
                .read(&[digest])
                .await?
                .pop()
                .flatten()
                .map(|it| BlobReader::of_bytes(digest, it)),
            false => self.stack.open(digest).await?,
        };
        reader.ok_or_else(|| Error::Missing(vec![digest]))
    }

    /// Whether the disk lists a blob. A cheap hint: only [`missing`](Self::missing) vouches.
    pub fn is_on_disk(&self, digest: Digest) -> bool {
        self.disk.lists(Key::Blob(digest))
    }

    /// Checks a whole blob and stores it on the disk; [`share`](Self::share) must follow. Blocks.
    pub fn put(&self, digest: Digest, data: &[u8]) -> Result<()> {
        self.put_all(&[(digest, data)]).pop().unwrap_or(Ok(()))
    }

    /// [`put`](Self::put) for many blobs, which is faster. Gives each one's outcome. Blocks.
    pub fn put_all(&self, blobs: &[(Digest, &[u8])]) -> Vec<Result<()>> {
        let check = |(digest, data): &(Digest, &[u8])| {
            digest.verify(data).and_then(|()| self.disk.check_size(digest.size_bytes()))
        };
        let mut outcomes: Vec<_> = blobs.iter().map(check).collect();
        let is_new = |at: &usize| outcomes[*at].is_ok() && !blobs[*at].0.is_empty();
        let new: Vec<_> = (0..blobs.len()).filter(is_new).collect();
        let values: Vec<_> = new.iter().map(|&at| (Key::Blob(blobs[at].0), blobs[at].1)).collect();
        // After a failure, each is tried alone: those that were stored or that fit then succeed.
        if values.len() == 1 || self.disk.put(&values).is_err() {
            new.into_iter()
                .zip(values)
                .for_each(|(at, value)| outcomes[at] = self.disk.put(&[value]));
        }
        outcomes
    }

    /// Copies blobs that were just [put](Self::put) or [uploaded](Self::upload) to the bucket, if
    /// there is one. A write must not be acknowledged before this. The copy of a large blob goes on
    /// if the caller gives up, and a later call joins it.
    pub async fn share(&self, digests: &[Digest]) -> Result<()> {
        let digests: Vec<_> = digests.iter().copied().filter(|it| !it.is_empty()).collect();
        self.stack.share(&digests).await
    }

    /// Runs `write`, which adds to a file of the caller's on the store's disk. If that disk is full,
    /// it evicts and runs `write` again. Blocks.
    pub fn evicting_if_full<T>(&self, write: impl FnMut() -> std::io::Result<T>) -> Result<T> {
        Ok(self.disk.evicting_if_full(write)?)
    }

    /// Begins a blob that comes in pieces.
    pub fn upload(&self, digest: Digest) -> Result<Upload> {
        self.disk.check_size(digest.size_bytes())?;
        Ok(Upload::new(&self.disk, digest.function(), Some(digest)))
    }

    /// Begins a blob whose [digest](Upload::digest) will be known only once it has all arrived.
    pub fn upload_unnamed(&self, function: DigestFunction) -> Upload {
        Upload::new(&self.disk, function, None)
    }
}
