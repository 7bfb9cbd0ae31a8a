//! An object store that several gateways share.
//!
//! Objects lie in numbered generations. Gateways write to the current one, and read it and the one
//! before; older ones are deleted whole. Before a gateway says that a blob is present, it makes
//! sure that the current generation has it. Nothing is deleted from a generation that anyone may
//! still vouch for, so a use never races with a deletion, and gateways need no lock or leader.

mod generations;
mod health;
mod maintenance;
mod names;
mod objects;
mod single_flight;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Instant;

use lru::LruCache;
use object_store::ObjectStore;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub use self::generations::Retention;
pub(super) use self::generations::View;
use self::health::Health;
use self::maintenance::{StateListing, WrittenBytes};
pub(super) use self::single_flight::SingleFlight;
use super::Key;
use crate::{Digest, Error, Result};

const MAX_SEEN_KEYS: NonZeroUsize = NonZeroUsize::new(1 << 18).unwrap();
/// A blob is looked for again after this many view lifetimes, in case someone else removed it.
const BLOB_TRUST_VIEWS: u32 = 10;

/// One gateway's handle on the shared objects, for [`Store::with_bucket`](super::Store).
#[derive(Debug)]
pub struct Bucket {
    objects: Arc<dyn ObjectStore>,
    retention: Retention,
    /// Tells this run's markers from those of other gateways.
    writer: u64,
    listing: Mutex<Option<StateListing>>,
    listing_state: SingleFlight<(), View>,
    health: Health,
    written: Mutex<WrittenBytes>,
    /// In which generation an object was seen, and when.
    seen: Mutex<LruCache<Key, (u64, Instant)>>,
    /// The inputs of live actions, each with its number of holds.
    held: Mutex<HashMap<Digest, usize>>,
    /// One permit for each KiB of blob data in memory.
    memory: Arc<Semaphore>,
    pub(super) ensuring: SingleFlight<Digest, bool>,
    pub(super) fetching: SingleFlight<Digest, bool>,
}

impl Bucket {
    /// Checks that `objects` can be written, listed and read. It must be strongly consistent, and
    /// should retry failed requests itself. All gateways must use the same `retention`.
    pub async fn open(objects: Arc<dyn ObjectStore>, retention: Retention) -> Result<Arc<Self>> {
        let bucket = Arc::new(Self {
            objects,
            retention,
            writer: fastrand::u64(..),
            listing: Mutex::default(),
            listing_state: SingleFlight::default(),
            health: Health::default(),
            written: Mutex::default(),
            seen: Mutex::new(LruCache::new(MAX_SEEN_KEYS)),
            held: Mutex::default(),
            memory: Semaphore::new(objects::MEMORY_KIB as usize).into(),
            ensuring: SingleFlight::default(),
            fetching: SingleFlight::default(),
        });
        let view = bucket.view().await?;
        // S3 answers 403 for an absent key to a caller that may not list the whole bucket.
        bucket.locate(view, Digest::of(Default::default(), &[])).await?;
        Ok(bucket)
    }

    pub(super) fn failure(&self) -> Option<String> {
        self.health.failure("the bucket has not answered")
    }

    /// Whether `key` was lately seen where `view` vouches for it. Another gateway may replace a
    /// result, so that is trusted only briefly.
    pub(super) fn has_seen(&self, view: View, key: Key) -> bool {
        let views = if matches!(key, Key::Blob(_)) { BLOB_TRUST_VIEWS } else { 1 };
        self.seen.lock().get(&key).is_some_and(|(generation, at)| {
            *generation >= view.current && at.elapsed() < self.retention.view_lifetime() * views
        })
    }

    pub(super) fn note_seen(&self, generation: u64, key: Key) {
        self.seen.lock().put(key, (generation, Instant::now()));
    }

    pub(super) fn forget(&self, key: Key) {
        self.seen.lock().pop(&key);
    }

    pub(super) fn pin(&self, digests: &[Digest]) {
        let mut held = self.held.lock();
        digests.iter().for_each(|digest| *held.entry(*digest).or_default() += 1);
    }

    pub(super) fn unpin(&self, digests: &[Digest]) {
        let mut held = self.held.lock();
        for digest in digests {
            match held.get_mut(digest) {
                Some(holds @ 2..) => *holds -= 1,
                _ => _ = held.remove(digest),
            }
        }
    }

    pub(super) fn pinned(&self) -> Vec<Digest> {
        self.held.lock().keys().copied().collect()
    }
}

/// Even a refusal is the service's fault and not its client's, who should try again.
fn unavailable(cause: object_store::Error) -> Error {
    let cause = cause.to_string();
    // It may travel in a gRPC header.
    Error::Unavailable(format!("the bucket failed: {}", &cause[..cause.floor_char_boundary(1500)]))
}

/// Only a clear "not found" is an absence. Any other failure must not pass for one.
fn if_found<T>(outcome: object_store::Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(found) => Ok(Some(found)),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(cause) => Err(unavailable(cause)),
    }
}
