//! The bounds on the HTTP cache's memory, and on how long a client may keep a share of it.

use std::sync::Arc;
use std::time::Duration;

use headrace_client::RefusalKind;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::error::{ApiError, ApiResult};

/// A body moves between the socket and the store in pieces of about this size.
pub(super) const PIECE_BYTES: u64 = 128 << 10;
/// A client that takes longer over one piece is cut off.
pub(super) const PIECE_TIMEOUT: Duration = Duration::from_mins(1);
/// What a streamed body has in memory at most: a piece, and what the store and hyper buffer.
pub(super) const STREAM_BYTES: u64 = 3 * PIECE_BYTES;

/// What the bodies that go one way may take together.
const BUDGET_BYTES: u64 = 48 << 20;
/// Counted for even the smallest body, which bounds their number.
const MIN_BODY_BYTES: u64 = 32 << 10;
const MAX_LOOKUPS: usize = 256;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

/// They are apart so that slow uploads delay no read, and slow downloads no small hit.
pub(super) struct Limits {
    lookups: Arc<Semaphore>,
    downloads: Arc<Semaphore>,
    uploads: Arc<Semaphore>,
}

impl Limits {
    pub(super) fn new() -> Self {
        let budget = || Arc::new(Semaphore::new(BUDGET_BYTES as usize));
        let lookups = Arc::new(Semaphore::new(MAX_LOOKUPS));
        Self { lookups, downloads: budget(), uploads: budget() }
    }

    /// A turn at the store, for work that never waits for the client.
    pub(super) async fn lookup(&self) -> ApiResult<OwnedSemaphorePermit> {
        acquire(&self.lookups, 1, "lookups").await
    }

    pub(super) async fn download(&self, bytes: u64) -> ApiResult<OwnedSemaphorePermit> {
        acquire(&self.downloads, bytes.clamp(MIN_BODY_BYTES, BUDGET_BYTES), "downloads").await
    }

    pub(super) async fn upload(&self, bytes: u64) -> ApiResult<OwnedSemaphorePermit> {
        acquire(&self.uploads, bytes.clamp(MIN_BODY_BYTES, BUDGET_BYTES), "uploads").await
    }
}

async fn acquire(from: &Arc<Semaphore>, count: u64, what: &str) -> ApiResult<OwnedSemaphorePermit> {
    let permit = timeout(QUEUE_TIMEOUT, from.clone().acquire_many_owned(count as u32)).await;
    let busy = || ApiError::refused(RefusalKind::Full, format!("too many {what} are under way"));
    permit.ok().and_then(Result::ok).ok_or_else(busy)
}
