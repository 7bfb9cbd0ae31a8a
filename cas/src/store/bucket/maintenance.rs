//! Reading the bucket's markers, beginning generations and deleting retired ones.
//!
//! Every gateway does all of it. Each step is harmless if it is repeated, late or cut short.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutPayload};

use super::generations::State;
use super::names::{self, Marker};
use super::{Bucket, View, if_found, unavailable};
use crate::{Error, Result};

/// What one DeleteObjects request takes.
const MAX_DELETE_KEYS: usize = 1000;

#[derive(Debug)]
pub(super) struct StateListing {
    state: State,
    begun_at: Instant,
}

/// What this run has put in the newest generation that it wrote to.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct WrittenBytes {
    generation: u64,
    bytes: u64,
    published_bytes: u64,
}

impl Bucket {
    /// A view that was good at some moment of this call. It costs no request while maintenance runs.
    pub(in crate::store) async fn view(self: &Arc<Self>) -> Result<View> {
        let fresh = || {
            let listing = self.listing.lock();
            let listing = listing.as_ref()?;
            (listing.begun_at.elapsed() < self.retention.view_lifetime())
                .then_some(listing.state.view)
        };
        if let Some(view) = fresh() {
            return Ok(view);
        }
        let read = || {
            let bucket = self.clone();
            async move { Ok(bucket.health.watch(bucket.read_state()).await?.view) }.boxed()
        };
        self.listing_state.run((), |_| fresh().is_some(), &read).await
    }

    /// Short enough that a round may fail before the view lapses.
    pub(in crate::store) fn maintenance_interval(&self) -> Duration {
        (self.retention.view_lifetime() / 3).max(Duration::from_millis(50))
    }

    async fn read_state(&self) -> Result<State> {
        let begun_at = Instant::now();
        self.write_marker(Marker::Clock).await?;
        let mut state = self.list_markers().await?;
        if state.is_none() {
            self.write_marker(Marker::Begun { generation: 0 }).await?;
            state = self.list_markers().await?;
        }
        let blind =
            "the bucket does not list what was just written; it must be strongly consistent";
        let state = state.ok_or_else(|| Error::Unavailable(blind.into()))?;
        let mut listing = self.listing.lock();
        if listing.as_ref().is_none_or(|last| last.begun_at < begun_at) {
            let last = listing.replace(StateListing { state: state.clone(), begun_at });
            if last.as_ref().is_some_and(|last| last.state.epoch != state.epoch) {
                self.seen.lock().clear();
            }
            if state.is_overfull && !last.is_some_and(|last| last.state.is_overfull) {
                tracing::warn!(
                    "builds wrote half of gateway.s3.max_size within min_retention, so the bucket \
                     may grow past that size; raise it"
                );
            }
        }
        Ok(state)
    }

    async fn list_markers(&self) -> Result<Option<State>> {
        let markers =
            self.objects.list(Some(&names::STATE.into())).try_filter_map(async |object| {
                let at =
                    Duration::from_millis(object.last_modified.timestamp_millis().max(0) as u64);
                Ok(Marker::parse(&object.location).map(|marker| (marker, at)))
            });
        let markers: Vec<_> = markers.try_collect().await.map_err(unavailable)?;
        Ok(State::of(&markers, self.retention))
    }

    pub(super) async fn write_marker(&self, marker: Marker) -> Result<()> {
        self.objects.put(&marker.path(), PutPayload::new()).await.map(drop).map_err(unavailable)
    }

    pub(super) fn count(&self, generation: u64, bytes: u64) {
        let mut written = self.written.lock();
        // A number far behind means that the bucket was emptied.
        if generation != written.generation && generation + 1 != written.generation {
            *written = WrittenBytes { generation, ..WrittenBytes::default() };
        }
        if generation == written.generation {
            written.bytes += bytes;
        }
    }

    /// Tells the others what this gateway wrote, renews its view, and announces a generation if
    /// one is due.
    pub(in crate::store) async fn advance(&self) -> Result<()> {
        self.health.watch(self.publish_and_read()).await
    }

    async fn publish_and_read(&self) -> Result<()> {
        let WrittenBytes { generation, bytes, published_bytes } = *self.written.lock();
        if bytes > published_bytes {
            let marker = |bytes| Marker::Wrote { generation, writer: self.writer, bytes };
            self.write_marker(marker(bytes)).await?;
            if published_bytes > 0 {
                self.delete(vec![marker(published_bytes).path()]).await?;
            }
            let mut written = self.written.lock();
            if written.generation == generation {
                written.published_bytes = bytes;
            }
        }
        let state = self.read_state().await?;
        if state.is_due {
            let generation = state.view.newest + 1;
            self.write_marker(Marker::Begun { generation }).await?;
            tracing::info!(generation, "announced a new generation of the bucket");
        }
        Ok(())
    }

    /// Deletes retired generations, and what a slow writer has put in one since.
    pub(in crate::store) async fn sweep(self: &Arc<Self>) -> Result<()> {
        let folders = self.objects.list_with_delimiter(Some(&names::DATA.into())).await;
        for folder in folders.map_err(unavailable)?.common_prefixes {
            let Some(generation) = folder.filename().and_then(names::parse_generation) else {
                continue;
            };
            if !self.view().await?.has_retired(generation) {
                continue;
            }
            let paths = self.objects.list(Some(&folder)).map_ok(|object| object.location);
            let mut pages = paths.try_chunks(MAX_DELETE_KEYS);
            // An emptied bucket counts from 0 again, so each page needs a view of its own.
            while let Some(page) = pages.next().await
                && self.view().await?.has_retired(generation)
            {
                self.delete(page.map_err(|failed| unavailable(failed.1))?).await?;
            }
        }
        self.view().await?;
        let obsolete =
            self.listing.lock().as_mut().map(|it| std::mem::take(&mut it.state.obsolete));
        self.delete(obsolete.into_iter().flatten().map(Marker::path).collect()).await
    }

    /// S3 reports on each key by itself, and one that stays must not keep the others.
    pub(super) async fn delete(&self, paths: Vec<Path>) -> Result<()> {
        let outcomes = self.objects.delete_stream(stream::iter(paths).map(Ok).boxed());
        let outcomes: Vec<_> = outcomes.collect().await;
        outcomes.into_iter().try_for_each(|outcome| if_found(outcome).map(drop))
    }
}
