//! What a store with a bucket does in the background.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures_util::future;

use super::{BucketStore, Store};
use crate::Result;

/// So that a gateway is ready again soon after its bucket is.
const RETRY_INTERVAL: Duration = Duration::from_secs(3);

impl Store {
    /// One round of what [`maintain_bucket`](Self::maintain_bucket) does.
    pub async fn maintain_bucket_once(&self) -> Result<()> {
        let Some((bucket, _)) = &self.bucket else { return Ok(()) };
        bucket.advance().await?;
        bucket.catch_up().await?;
        bucket.probe().await?;
        bucket.restore().await?;
        self.renew_holds(bucket).await?;
        bucket.import().await?;
        bucket.sweep().await
    }

    /// Applies the bucket's retention, keeps the inputs of live actions in it, and follows what
    /// other gateways write.
    pub async fn maintain_bucket(&self) -> Infallible {
        let Some((bucket, _)) = &self.bucket else { return future::pending().await };
        let every = bucket.maintenance_interval();
        let retry = every.min(RETRY_INTERVAL);
        // Apart, because some can take hours.
        let steps = future::join5(
            repeat("read the bucket's state", [every, retry], || bucket.advance()),
            repeat("read the bucket's index", [every, retry], || bucket.catch_up()),
            repeat("keep the inputs of live actions", [every; 2], || self.renew_holds(bucket)),
            repeat("index the objects of format 1", [every; 2], || bucket.import()),
            repeat("delete from the bucket", [every; 2], || bucket.sweep()),
        );
        let repairs = future::join(
            repeat("write to the bucket", [retry; 2], || bucket.probe()),
            repeat("write a damaged pack again", [every; 2], || bucket.restore()),
        );
        Box::pin(future::join(steps, repairs)).await.0.0
    }

    /// Another name for [`maintain_bucket_once`](Self::maintain_bucket_once).
    #[deprecated(note = "use `maintain_bucket_once`")]
    pub async fn tend_bucket(&self) -> Result<()> {
        self.maintain_bucket_once().await
    }

    /// Another name for [`maintain_bucket`](Self::maintain_bucket).
    #[deprecated(note = "use `maintain_bucket`")]
    pub async fn keep_bucket(&self) -> Infallible {
        self.maintain_bucket().await
    }

    async fn renew_holds(&self, bucket: &BucketStore) -> Result<()> {
        self.disk.recent_trees.expire(Instant::now());
        // If an input is gone all the same, the executor will say which.
        self.stack.missing(&bucket.pinned()).await.map(drop)
    }
}

/// Runs a step for ever, with one pause after a success and another after a failure. It warns once
/// for each spell of failures.
async fn repeat<F: Future<Output = Result<()>>>(
    task: &str,
    pauses: [Duration; 2],
    step: impl Fn() -> F,
) -> Infallible {
    let mut was_failing = false;
    loop {
        let outcome = step().await;
        match (&outcome, was_failing) {
            (Err(error), false) => tracing::warn!(%error, "cannot {task}"),
            (Ok(()), true) => tracing::info!("can {task} again"),
            _ => {}
        }
        was_failing = outcome.is_err();
        tokio::time::sleep(pauses[usize::from(was_failing)]).await;
    }
}
