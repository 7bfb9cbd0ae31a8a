//! Storing small blobs that each come in a call of their own, as Bazel's do.
//!
//! Waking a disk thread costs more than storing such a blob, so calls that arrive together share one.

use std::sync::Arc;

use headrace_cas::{Error, Result, Store, blocking};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::resource::BlobName;
use crate::cache::{IDENTITY, ZSTD, put_entries};

/// Hashing more than this is worth a thread of its own.
const GROUP_BYTES: u64 = 256 << 10;

#[derive(Default)]
struct Group {
    blobs: Vec<(BlobName, Vec<u8>)>,
    replies: Vec<oneshot::Sender<Result<()>>>,
    size_bytes: u64,
}

/// Holds the group that later calls may still join.
#[derive(Clone, Default)]
pub(crate) struct SmallWrites(Arc<Mutex<Group>>);

impl SmallWrites {
    /// Puts a whole blob on the disk.
    pub(super) async fn put(&self, store: &Store, blob: BlobName, data: Vec<u8>) -> Result<()> {
        let (reply, outcome) = oneshot::channel();
        {
            let mut open = self.0.lock();
            open.size_bytes += blob.digest.size_bytes();
            open.blobs.push((blob, data));
            open.replies.push(reply);
            // In tasks of their own, since this call may be cancelled.
            if open.size_bytes >= GROUP_BYTES {
                tokio::spawn(std::mem::take(&mut *open).put(store.clone()));
            } else if open.blobs.len() == 1 {
                tokio::spawn(self.clone().close_group(store.clone()));
            }
        }
        outcome.await.unwrap_or_else(|_| Err(Error::Unavailable("disk work stopped".into())))
    }

    async fn close_group(self, store: Store) {
        // The calls that are ready now run first. None is waited for.
        tokio::task::yield_now().await;
        let group = std::mem::take(&mut *self.0.lock());
        if !group.blobs.is_empty() {
            group.put(store).await;
        }
    }
}

impl Group {
    async fn put(self, store: Store) {
        let Self { blobs, replies, .. } = self;
        let outcomes = blocking(move || {
            let entries = blobs.iter().map(|(blob, data)| {
                (Ok(blob.digest), if blob.compressed { ZSTD } else { IDENTITY }, &data[..])
            });
            Ok(put_entries(&store, entries))
        });
        for (reply, outcome) in replies.into_iter().zip(outcomes.await.unwrap_or_default()) {
            // Its caller may have gone.
            let _ = reply.send(outcome.map(drop));
        }
    }
}
