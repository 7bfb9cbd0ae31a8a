//! An object store that several gateways share.
//!
//! Objects lie in numbered generations. Gateways write to the current one, and read it and the one
//! before; older ones are deleted whole. Before a gateway says that a blob is present, it makes
//! sure that the current generation has it. Nothing is deleted from a generation that anyone may
//! still vouch for, so a use never races with a deletion, and gateways need no lock or leader.
//!
//! Small values lie in packs, which form a [log] that each gateway follows into an [index] of its own.

mod download;
#[cfg(feature = "fuzzing")]
pub(super) mod fuzzing;
mod generations;
mod health;
mod import;
mod index;
mod layer;
mod log;
mod maintenance;
mod names;
mod objects;
mod pack;
mod packer;
mod reading;
#[cfg(test)]
mod tests;
mod writing;

use std::sync::Arc;

use object_store::ObjectStore;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(super) use self::download::Download;
pub use self::generations::Retention;
use self::generations::View;
use self::health::Health;
pub(super) use self::layer::BucketStore;
use self::maintenance::{StateListing, WrittenBytes};
use self::names::Format;
use super::{Key, SingleFlight};
use crate::{Digest, Error, Result};

/// For one call.
const REQUESTS_AT_ONCE: usize = 64;

/// One gateway's handle on the shared objects, for [`Store::with_bucket`](super::Store).
#[derive(Debug)]
pub struct Bucket {
    objects: Arc<dyn ObjectStore>,
    retention: Retention,
    max_format: Format,
    /// Tells this run's markers from those of other gateways.
    writer: u64,
    listing: Mutex<Option<StateListing>>,
    listing_state: SingleFlight<(), View>,
    health: Health,
    written: Mutex<WrittenBytes>,
    /// One permit for each KiB of blob data in memory.
    memory: Arc<Semaphore>,
    /// Two copies that each read ahead could hold all the memory that both need to write.
    copying: tokio::sync::Mutex<()>,
}

impl Bucket {
    /// Checks that `objects` can be written, listed and read. It must be strongly consistent, and
    /// should retry failed requests itself. All gateways must use the same `retention`.
    pub async fn open(objects: Arc<dyn ObjectStore>, retention: Retention) -> Result<Arc<Self>> {
        Self::open_with_max_format(objects, retention, u32::MAX).await
    }

    /// Like [`open`](Self::open), but no gateway writes a format past `max_format` while this one runs.
    pub async fn open_with_max_format(
        objects: Arc<dyn ObjectStore>,
        retention: Retention,
        max_format: u32,
    ) -> Result<Arc<Self>> {
        let bucket = Arc::new(Self {
            objects,
            retention,
            max_format: if max_format < 2 { Format::One } else { Format::Two },
            writer: fastrand::u64(..),
            listing: Mutex::default(),
            listing_state: SingleFlight::default(),
            health: Health::default(),
            written: Mutex::default(),
            memory: Semaphore::new(objects::MEMORY_KIB as usize).into(),
            copying: Default::default(),
        });
        let (view, absent) = (bucket.view().await?, Key::Blob(Digest::of(Default::default(), &[])));
        // S3 answers 403 for an absent key to a caller that may not list the whole bucket.
        bucket.size_of(&names::object(view.format, view.current, absent)).await?;
        Ok(bucket)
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
