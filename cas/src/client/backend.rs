//! One attempt at each operation on a store.

use std::fmt::Debug;
use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;

use crate::proto::reapi::ActionResult;
use crate::{Digest, Result};

/// A store as [`Cas`](crate::Cas) sees it. `Cas` adds batching, deadlines and retries.
///
/// A list is never empty, uses one digest function and leaves out the empty blob. The blobs of one
/// read or write fit in [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES), unless there is only one.
/// Whatever a backend returns, it has checked against its digest.
#[async_trait::async_trait]
pub trait Backend: Debug + Send + Sync + 'static {
    /// Those of `digests` that the store lacks.
    async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>>;

    /// Whether the store has a blob without asking a bucket. It may have it all the same.
    async fn is_on_disk(&self, digest: Digest) -> Result<bool> {
        Ok(self.missing(&[digest]).await?.is_empty())
    }

    /// The blobs in order, `None` for an absent one.
    async fn read(&self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>>;

    /// Stores the blobs.
    async fn write(&self, blobs: &[(Digest, Bytes)]) -> Result<()>;

    /// Writes a blob at the start of `file`.
    async fn download(&self, digest: Digest, file: Arc<File>) -> Result<()>;

    /// Stores a blob from the start of `file`.
    async fn upload(&self, digest: Digest, file: Arc<File>) -> Result<()>;

    /// Puts a result in an instance's action cache.
    async fn cache_result(
        &self,
        instance: &str,
        action: Digest,
        result: &ActionResult,
    ) -> Result<()>;
}
