//! The one interface of every place that keeps blobs, and of every layer over one.

use std::fmt::Debug;

use bytes::Bytes;

use super::{BlobReader, Key};
use crate::{Digest, Result};

/// Values up to this size move whole, and are packed together where they are kept.
pub(super) const MAX_SMALL_BYTES: u64 = 64 << 10;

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

    /// Removes a value that has proved to be damaged.
    async fn discard(&self, key: Key) -> Result<()>;

    /// Spares the blobs from eviction, until each has been unpinned as often.
    fn pin(&self, digests: &[Digest]);

    fn unpin(&self, digests: &[Digest]);
}
