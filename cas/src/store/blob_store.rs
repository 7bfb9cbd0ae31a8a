//! The one interface of every place that keeps blobs, and of every layer over one.

use std::fmt::Debug;
use std::time::Duration;

use bytes::Bytes;

use super::{BlobReader, Key};
use crate::{Digest, Result};

/// Values up to this size move whole, and are packed together where they are kept.
pub(super) const MAX_SMALL_BYTES: u64 = 64 << 10;

/// For how long a store's answers hold, and what it keeps of format 1.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    /// No answer holds beyond a change of this.
    pub(super) epoch: u64,
    /// How long a value may be remembered although another gateway could replace it.
    pub(super) lifetime: Duration,
    pub(super) old_results: OldResults,
}

/// Whether there are results under the keys that format 1 gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OldResults {
    Gone,
    Possible,
    /// A gateway that knows no other keys shares the store.
    InUse,
}

/// No list holds the empty blob, and whatever is written has been checked against its key.
///
/// Finding a value, in any way, counts as a use, which puts off its eviction.
#[async_trait::async_trait]
pub(super) trait BlobStore: Debug + Send + Sync + 'static {
    /// Those of `digests` that are absent, in order.
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>>;

    /// The blob that has the hash of `digest`, whatever its size.
    async fn find(&self, digest: Digest) -> Result<Option<Digest>>;

    /// The values in order, `None` for an absent one. The caller bounds their total size.
    async fn read(&self, keys: &[Key]) -> Result<Vec<Option<Bytes>>>;

    /// Stores the values. A result replaces the one that was there.
    async fn write(&self, values: &[(Key, Bytes)]) -> Result<()>;

    /// Opens a blob that is not small, to read it in pieces.
    async fn open(&self, digest: Digest) -> Result<Option<BlobReader>>;

    /// Stores a blob that is open elsewhere.
    async fn copy_from(&self, blob: &BlobReader) -> Result<()>;

    /// Makes blobs that were put straight on the disk as lasting as a write would.
    async fn share(&self, _digests: &[Digest]) -> Result<()> {
        Ok(())
    }

    /// The default is for a store that may evict at any moment.
    async fn terms(&self) -> Result<Terms> {
        Ok(Terms { epoch: 0, lifetime: Duration::ZERO, old_results: OldResults::Possible })
    }

    /// Removes a value that has proved to be damaged.
    async fn discard(&self, key: Key) -> Result<()>;

    /// Spares the blobs from eviction, until each has been unpinned as often.
    fn pin(&self, digests: &[Digest]);

    fn unpin(&self, digests: &[Digest]);
}
