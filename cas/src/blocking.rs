//! Moves disk work off the async threads.

use crate::{Error, Result};

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let stopped = |cause| Err(Error::Unavailable(format!("disk work stopped: {cause}")));
    tokio::task::spawn_blocking(work).await.unwrap_or_else(stopped)
}
