//! Access to a store, near or far.

mod backend;
pub mod channel;
mod download;
mod gateways;
mod remote;
mod retry;
mod upload;

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use headrace_access::Credentials;

pub use self::backend::Backend;
use self::gateways::Gateways;
pub use self::retry::{RetryPolicy, transfer_time};
use crate::proto::reapi::ActionResult;
use crate::proto::{self, Message};
use crate::tree::Tree;
use crate::{Digest, DigestFunction, Error, Result};

/// Most blob bytes in one batch call. With its framing, a batch stays under the 4 MiB that most
/// gRPC clients accept.
pub const MAX_BATCH_BYTES: u64 = 2 << 20;
/// Largest gRPC message, and largest action, command or result.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// Makes FindMissingBlobs look only at the gateway's disk. An older gateway ignores it.
#[doc(hidden)]
pub const DISK_ONLY_HEADER: &str = "x-headrace-disk-only";
/// In the answer to GetCapabilities, while the gateway cannot use its bucket.
#[doc(hidden)]
pub const BUCKET_FAILING_HEADER: &str = "x-headrace-bucket-failing";
const MAX_BATCH_BLOBS: usize = 4000;
const CHECK_TIMEOUT: Duration = Duration::from_secs(5);

/// How far [`Cas::check`] looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Check {
    /// The gateway answers, lets the caller write results, and knows of no outage of its bucket.
    /// A store in this process passes.
    Gateway,
    /// Also, the store can look a blob up, which takes a request to its bucket if it has one.
    Store,
}

/// A handle on a blob store, cheap to clone. Every call has a deadline and retries while the store
/// is unavailable. Lists may have any length; all data is checked against its digest.
///
/// Over gRPC, transfers are compressed if the store offers zstd, and those of large blobs resume.
#[derive(Clone, Debug)]
pub struct Cas {
    backend: Arc<dyn Backend>,
    /// The backend again, if it is reached by gRPC.
    gateways: Option<Arc<Gateways>>,
    retry: RetryPolicy,
}

impl Cas {
    /// Uses a store in this process, or any other backend.
    pub fn new(backend: impl Backend, retry: RetryPolicy) -> Self {
        Self { backend: Arc::new(backend), gateways: None, retry }
    }

    /// Uses the gateway at `grpc://HOST:PORT`. Connects at the first call, and again as needed.
    /// Call it inside a Tokio runtime.
    ///
    /// `url` may list several gateways that share a store, with commas between them. A call that
    /// one refuses goes to the next. Only a [check](Self::check) moves on from one that hangs.
    pub fn connect(url: &str, retry: RetryPolicy) -> Result<Self> {
        Self::connect_as(url, Credentials::default(), retry)
    }

    /// Like [`connect`](Self::connect), with a token. `grpcs://HOST:PORT` means TLS, with the
    /// system's roots if `credentials` name none.
    pub fn connect_as(url: &str, credentials: Credentials, retry: RetryPolicy) -> Result<Self> {
        let gateways = Arc::new(Gateways::open(url, &credentials, retry.timeout)?);
        Ok(Self { backend: gateways.clone(), gateways: Some(gateways), retry })
    }

    /// Whether an executor could use the store now. It gives a gateway one try of 5 s. Later calls
    /// go to the first gateway of the list that passes, as do those that wait on one that fails.
    pub async fn check(&self, depth: Check) -> Result<()> {
        match (&self.gateways, depth) {
            (Some(gateways), _) => gateways.check(depth).await,
            (None, Check::Gateway) => Ok(()),
            (None, Check::Store) => {
                retry::within(CHECK_TIMEOUT, look_up_absent_blob(&*self.backend)).await?
            }
        }
    }

    /// The URL of the gateway in use, unless that is the first of the list.
    pub fn fallback(&self) -> Option<&str> {
        self.gateways.as_ref()?.fallback()
    }

    /// Those of `digests` that the store lacks. Asking keeps the others from eviction for longer.
    pub async fn missing(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        let wanted = distinct(digests.to_vec(), |digest| *digest);
        let mut missing = Vec::new();
        for batch in batches(&wanted, |digest| *digest, u64::MAX) {
            missing.extend(self.retry.run(0, || self.backend.missing(batch.items)).await?);
        }
        Ok(missing)
    }

    pub(crate) async fn is_on_disk(&self, digest: Digest) -> Result<bool> {
        self.retry.run(0, || self.backend.is_on_disk(digest)).await
    }

    /// The blobs in order, `None` for an absent one. The caller bounds their total size.
    pub async fn try_read(&self, digests: &[Digest]) -> Result<Vec<Option<Bytes>>> {
        let wanted = distinct(digests.to_vec(), |digest| *digest);
        let mut found = HashMap::with_capacity(wanted.len());
        for batch in batches(&wanted, |digest| *digest, MAX_BATCH_BYTES) {
            let blobs = self.retry.run(batch.size_bytes, || self.backend.read(batch.items)).await?;
            found.extend(batch.items.iter().zip(blobs));
        }
        let blob = |digest: &Digest| match found.get(digest) {
            Some(blob) => blob.clone(),
            None => digest.is_empty().then(Bytes::new),
        };
        Ok(digests.iter().map(blob).collect())
    }

    /// The blobs in order, or [`Error::Missing`] with every absent one.
    pub async fn read(&self, digests: &[Digest]) -> Result<Vec<Bytes>> {
        let blobs = self.try_read(digests).await?;
        let absent = digests.iter().zip(&blobs).filter(|(_, blob)| blob.is_none());
        let missing: Vec<_> = absent.map(|(digest, _)| *digest).collect();
        if !missing.is_empty() {
            return Err(Error::Missing(missing));
        }
        Ok(blobs.into_iter().flatten().collect())
    }

    /// Reads and decodes a message of at most [`MAX_MESSAGE_BYTES`].
    pub async fn read_message<M: Message + Default>(&self, digest: Digest) -> Result<M> {
        Ok(self.read_message_and_blob(digest).await?.0)
    }

    /// Like [`read_message`](Self::read_message), and gives the message's bytes too.
    pub async fn read_message_and_blob<M: Message + Default>(
        &self,
        digest: Digest,
    ) -> Result<(M, Bytes)> {
        if digest.size_bytes() > MAX_MESSAGE_BYTES as u64 {
            let name = proto::name_of::<M>();
            let fault = format!("{name} {digest} is over the limit of {MAX_MESSAGE_BYTES} bytes");
            return Err(Error::Invalid(fault));
        }
        let blob = self.read(&[digest]).await?.pop().unwrap_or_default();
        Ok((proto::decode(digest, blob.clone())?, blob))
    }

    /// Loads and checks the tree beneath a directory.
    pub async fn tree(&self, root: Digest) -> Result<Tree> {
        Tree::load(root, |level| async move { self.try_read(&level).await }).await
    }

    /// Stores blobs from memory.
    pub async fn write(&self, blobs: Vec<(Digest, Bytes)>) -> Result<()> {
        let blobs = distinct(blobs, |blob| blob.0);
        for batch in batches(&blobs, |blob| blob.0, MAX_BATCH_BYTES) {
            self.retry.run(batch.size_bytes, || self.backend.write(batch.items)).await?;
        }
        Ok(())
    }

    /// Streams a blob into an empty file. After an error the file's content is undefined.
    pub async fn download(&self, digest: Digest, file: impl Into<Arc<File>>) -> Result<()> {
        if digest.is_empty() {
            return Ok(());
        }
        let file = file.into();
        self.retry.run(digest.size_bytes(), || self.backend.download(digest, file.clone())).await
    }

    /// Streams a blob from the start of a file, whatever its cursor.
    pub async fn upload(&self, digest: Digest, file: impl Into<Arc<File>>) -> Result<()> {
        if digest.is_empty() {
            return Ok(());
        }
        let file = file.into();
        self.retry.run(digest.size_bytes(), || self.backend.upload(digest, file.clone())).await
    }

    pub(crate) async fn cache_result(
        &self,
        instance: &str,
        action: Digest,
        result: &ActionResult,
    ) -> Result<()> {
        self.retry.run(0, || self.backend.cache_result(instance, action, result)).await
    }
}

/// A gateway remembers no absence, so this reaches its bucket.
async fn look_up_absent_blob(backend: &dyn Backend) -> Result<()> {
    let absent = Digest::of(DigestFunction::Sha256, &fastrand::u128(..).to_le_bytes());
    backend.missing(&[absent]).await.map(drop)
}

/// Sorts by digest, and drops repeats and the empty blob.
fn distinct<T>(mut items: Vec<T>, digest: fn(&T) -> Digest) -> Vec<T> {
    items.retain(|item| !digest(item).is_empty());
    items.sort_unstable_by_key(digest);
    items.dedup_by_key(|item| digest(item));
    items
}

struct Batch<'a, T> {
    items: &'a [T],
    size_bytes: u64,
}

/// Cuts a list into runs of one digest function that fit in `max_bytes` or hold a single blob.
fn batches<T>(mut rest: &[T], digest: fn(&T) -> Digest, max_bytes: u64) -> Vec<Batch<'_, T>> {
    let mut batches = Vec::new();
    while let Some(first) = rest.first().map(digest) {
        let (mut len, mut size_bytes) = (1, first.size_bytes());
        for next in rest[1..].iter().take(MAX_BATCH_BLOBS - 1).map(digest) {
            let grown_bytes = size_bytes.saturating_add(next.size_bytes());
            if grown_bytes > max_bytes || next.function() != first.function() {
                break;
            }
            (len, size_bytes) = (len + 1, grown_bytes);
        }
        batches.push(Batch { items: &rest[..len], size_bytes });
        rest = &rest[len..];
    }
    batches
}
