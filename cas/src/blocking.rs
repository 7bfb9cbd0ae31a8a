//! Moves disk work off the async threads.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::{Error, Result};

/// Tokio would start up to 512 threads for a burst of small reads, and each thread costs a
/// megabyte or so of stack and heap whatever it reads.
static THREADS: Semaphore = Semaphore::const_new(32);

/// Runs `work` on a thread that may block. Only 32 calls run at once, so it must not wait for another.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let stopped = |cause| Err(Error::Unavailable(format!("disk work stopped: {cause}")));
    let turn = THREADS.acquire().await;
    let work = move || {
        let _turn = turn;
        work()
    };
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
