//! Moves disk work off the async threads.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::{Error, Result};

/// Runs `work` on a thread that may block.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let stopped = |cause| Err(Error::Unavailable(format!("disk work stopped: {cause}")));
    tokio::task::spawn_blocking(work).await.unwrap_or_else(stopped)
}

pub(crate) async fn read_exact_at(file: Arc<File>, offset: u64, len: usize) -> Result<Vec<u8>> {
    blocking(move || {
        let mut piece = vec![0; len];
        file.read_exact_at(&mut piece, offset)?;
        Ok(piece)
    })
    .await
}
