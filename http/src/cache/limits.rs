//! The bounds on the HTTP cache's memory, and on how long a client may keep a share of it.

use std::time::Duration;

use headrace_client::RefusalKind;
use headrace_gateway::{Memory, Reservation};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::error::{ApiError, ApiResult};

/// A body moves between the socket and the store in pieces of about this size.
pub(super) const PIECE_BYTES: u64 = 128 << 10;
/// A client that takes longer over one piece is cut off.
pub(super) const PIECE_TIMEOUT: Duration = Duration::from_mins(1);
/// What a streamed body has in memory at most: a piece, and what the store and hyper buffer.
pub(super) const STREAM_BYTES: u64 = 3 * PIECE_BYTES;

/// Counted for even the smallest body, which bounds their number.
const MIN_BODY_BYTES: u64 = 32 << 10;
const MAX_LOOKUPS: usize = 256;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

/// Uploads and downloads each count as one client of the gateway's memory budget. So slow uploads
/// delay no read, slow downloads delay no small hit, and together they leave half for gRPC.
pub(super) struct Limits {
    lookups: Semaphore,
    downloads: Memory,
    uploads: Memory,
}

impl Limits {
    pub(super) fn new(memory: &Memory) -> Self {
        let (downloads, uploads) = (memory.for_client(), memory.for_client());
        Self { lookups: Semaphore::new(MAX_LOOKUPS), downloads, uploads }
    }

    /// A turn at the store, for work that never waits for the client.
    pub(super) async fn lookup(&self) -> ApiResult<SemaphorePermit<'_>> {
        Ok(in_time("lookups", self.lookups.acquire()).await?.expect("it is never closed"))
    }

    pub(super) async fn download(&self, bytes: u64) -> ApiResult<Reservation> {
        in_time("downloads", self.downloads.reserve(bytes)).await
    }

    pub(super) async fn upload(&self, bytes: u64) -> ApiResult<Reservation> {
        in_time("uploads", self.uploads.reserve(bytes.max(MIN_BODY_BYTES))).await
    }
}

async fn in_time<T>(what: &str, turn: impl Future<Output = T>) -> ApiResult<T> {
    let busy = |_| ApiError::refused(RefusalKind::Full, format!("too many {what} are under way"));
    timeout(QUEUE_TIMEOUT, turn).await.map_err(busy)
}

#[cfg(test)]
mod tests {
    use axum::response::IntoResponse;
    use headrace_gateway::{Config, Gateway};

    use super::*;

    #[tokio::test]
    async fn uploads_past_their_share_are_refused_and_delay_no_download() {
        let folder = tempfile::tempdir().unwrap();
        let gateway = Gateway::bind(([127, 0, 0, 1], 0).into(), folder.path(), Config::default());
        let memory = gateway.await.unwrap().memory();
        let (limits, mut uploads) = (Limits::new(&memory), Vec::new());
        tokio::time::pause();
        let refusal = loop {
            match limits.upload(STREAM_BYTES).await {
                Ok(upload) => uploads.push(upload),
                Err(refusal) => break refusal,
            }
            assert!(memory.usage().used_bytes < memory.usage().max_bytes / 3);
        };
        assert_eq!(refusal.into_response().status(), 429);
        assert!(uploads.len() > 100 && limits.download(STREAM_BYTES).await.is_ok());
        uploads.clear();
        assert!(limits.upload(STREAM_BYTES).await.is_ok());
    }
}
