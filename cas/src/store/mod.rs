//! Blobs and action results on a local disk, within a size limit.
//!
//! **No write is synced, yet a power cut never makes the store serve a wrong blob.** The store
//! trusts only what this process wrote or hashed. A file from an earlier run is hashed before it is
//! first served or reported present, and dropped if it is wrong; a result carries a checksum. A
//! power cut can therefore lose recent writes, as eviction could, and nothing worse.
//!
//! Eviction takes the least recently used file that no [`Hold`] covers. Reading a blob, asking
//! whether it is missing, and a cache hit that names it all count as use.
//!
//! [With a bucket](Store::with_bucket), all of this is a cache, and the bucket says what is present.

mod bucket;
mod disk;
mod hold;
mod index;
mod layout;
mod local;
mod recent;
mod results;
mod shared;
mod shared_results;
mod transfer;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use bytesize::ByteSize;

pub use self::bucket::{Bucket, Retention};
use self::disk::Disk;
use self::hold::HeldDirectories;
pub use self::hold::Hold;
use self::index::Index;
use self::layout::Key;
pub use self::layout::spread_subfolders;
pub use self::transfer::{BlobReader, Upload};
use crate::blocking::blocking;
use crate::{Digest, Error, Result};

/// How full a store is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The size limit.
    pub max_bytes: u64,
    /// What files take, counted in blocks of 4 KiB, uploads in progress included.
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
    disk: Arc<Disk>,
    held: Arc<HeldDirectories>,
    bucket: Option<Arc<Bucket>>,
    max_bytes: u64,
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
        let max_bytes = disk.index.lock().usage().max_bytes;
        Ok(Self { disk: Arc::new(disk), held: Arc::default(), bucket: None, max_bytes })
    }

    /// How full the store is.
    pub fn usage(&self) -> Usage {
        self.disk.recent_trees.expire(Instant::now());
        self.disk.index.lock().usage()
    }

    /// Those of `digests` that the store lacks, in order.
    pub async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        if let Some(bucket) = &self.bucket {
            return Box::pin(self.ensure_all_in_bucket(bucket, digests, false)).await;
        }
        let mut doubtful = Vec::new();
        let mut unchecked = false;
        // Short turns, so that a long list does not keep the lock from others.
        for digests in digests.chunks(1024) {
            self.with_index(|index, now| {
                for digest in digests.iter().filter(|digest| !digest.is_empty()) {
                    let listed = index.touch(Key::Blob(*digest), now);
                    if !listed.is_some_and(|listed| listed.trusted) {
                        unchecked |= listed.is_some();
                        doubtful.push(*digest);
                    }
                }
            });
        }
        if !unchecked {
            return Ok(doubtful);
        }
        let disk = self.disk.clone();
        blocking(move || {
            let absent =
                |digest| disk.open_blob(digest).map(|file| file.is_none().then_some(digest));
            doubtful.into_iter().filter_map(|digest| absent(digest).transpose()).collect()
        })
        .await
    }

    /// The blobs in order, `None` for an absent one. The caller bounds their total size.
    pub async fn read(&self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>> {
        let blobs = self.read_keys(digests.iter().copied().map(Key::Blob)).await?;
        match &self.bucket {
            Some(bucket) => Box::pin(self.read_through(bucket, digests, blobs)).await,
            None => Ok(blobs),
        }
    }

    /// Whether the disk lists a blob. A cheap hint: only [`missing`](Self::missing) vouches.
    pub fn is_on_disk(&self, digest: Digest) -> bool {
        self.disk.touch(Key::Blob(digest)).is_some()
    }

    /// Checks a whole blob and stores it on the disk; [`share`](Self::share) must follow. Blocks.
    pub fn put(&self, digest: Digest, data: &[u8]) -> Result<()> {
        digest.verify(data)?;
        self.check_size(digest)?;
        if self.has_trusted(digest) { Ok(()) } else { self.disk.write(Key::Blob(digest), data) }
    }

    fn has_trusted(&self, digest: Digest) -> bool {
        digest.is_empty() || self.disk.touch(Key::Blob(digest)).is_some_and(|listed| listed.trusted)
    }

    async fn read_keys(&self, keys: impl Iterator<Item = Key>) -> Result<Vec<Option<Bytes>>> {
        let mut files = Vec::new();
        let mut on_disk = Vec::new();
        self.with_index(|index, now| {
            for key in keys {
                files.push(match key {
                    Key::Blob(digest) if digest.is_empty() => Some(Bytes::new()),
                    _ => index.touch(key, now).and_then(|listed| {
                        index.hot(listed.id).or_else(|| {
                            on_disk.push((files.len(), key));
                            None
                        })
                    }),
                });
            }
        });
        if on_disk.is_empty() {
            return Ok(files);
        }
        let disk = self.disk.clone();
        blocking(move || {
            for (at, key) in on_disk {
                files[at] = disk.read(key)?;
            }
            Ok(files)
        })
        .await
    }

    fn with_index(&self, lookup: impl FnOnce(&mut Index, Instant)) {
        let stale = {
            let mut index = self.disk.index.lock();
            lookup(&mut index, Instant::now());
            std::mem::take(&mut index.stale)
        };
        if !stale.is_empty() {
            let disk = self.disk.clone();
            tokio::task::spawn_blocking(move || disk.restamp(stale));
        }
    }

    fn check_size(&self, digest: Digest) -> Result<()> {
        if digest.size_bytes() <= self.max_bytes {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "blob {digest} is larger than the whole store of {}; raise gateway.max_store_size",
            ByteSize(self.max_bytes)
        )))
    }
}
