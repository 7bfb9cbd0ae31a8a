//! Reading the bucket's markers, beginning generations and deleting retired ones.
//!
//! Every gateway does all of it. Each step is harmless if it is repeated, late or cut short.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt, PutPayload};

use super::generations::{CLOCK_STEP, State};
use super::names::{self, Format, Marker};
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
    pub(super) async fn view(self: &Arc<Self>) -> Result<View> {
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
    pub(super) fn maintenance_interval(&self) -> Duration {
        (self.retention.view_lifetime() / 3).max(Duration::from_millis(50))
    }

    /// Notices at once a gateway that needs format 1, so that nothing is acknowledged after it has
    /// started that it could not read, and nothing that it writes is overlooked.
    pub(super) async fn look_for_old_gateway(&self, view: View) -> Result<()> {
        if view.format == Format::Two
            && let Some(clock) = if_found(self.objects.head(&Marker::Clock.path()).await)?
            && view.old_clock.is_none_or(|listed| time_of(&clock) > listed + CLOCK_STEP)
        {
            self.read_state().await?;
        }
        Ok(())
    }

    pub(super) async fn next_import(self: &Arc<Self>) -> Result<Option<Marker>> {
        self.view().await?;
        Ok(self.listing.lock().as_ref().and_then(|it| fastrand::choice(&it.state.imports).copied()))
    }

    pub(super) fn unreadable_packs(&self) -> Vec<(u64, u64)> {
        self.listing.lock().as_ref().map(|it| it.state.unreadable.clone()).unwrap_or_default()
    }

    /// Has every gateway forget what it has seen.
    pub(super) async fn announce_damage(&self) -> Result<()> {
        self.write_marker(Marker::Damaged).await?;
        self.read_state().await.map(drop)
    }

    pub(super) async fn read_state(&self) -> Result<State> {
        let begun_at = Instant::now();
        let clock = if self.max_format == Format::One { Marker::Clock } else { Marker::Clock2 };
        self.write_marker(clock).await?;
        let mut state = self.list_markers().await?;
        if state.as_ref().is_none_or(|state| state.view.id == 0) {
            if state.is_none() {
                self.write_marker(Marker::Begun { generation: 0 }).await?;
            }
            self.write_marker(Marker::Id(fastrand::u64(1..))).await?;
            state = self.list_markers().await?;
        }
        let blind =
            "the bucket does not list what was just written; it must be strongly consistent";
        let state = state.ok_or_else(|| Error::Unavailable(blind.into()))?;
        let mut listing = self.listing.lock();
        if listing.as_ref().is_none_or(|last| last.begun_at < begun_at) {
            let last = listing.replace(StateListing { state: state.clone(), begun_at });
            match (last.as_ref().map(|last| last.state.view.format), state.view.format) {
                (None | Some(Format::Two), Format::One) => {
                    tracing::info!("writing format 1 to the bucket, since a gateway needs that");
                }
                (Some(Format::One), Format::Two) => {
                    tracing::info!("writing format 2 to the bucket")
                }
                _ => {}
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
                Ok(Marker::parse(&object.location).map(|marker| (marker, time_of(&object))))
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
    pub(super) async fn advance(&self) -> Result<()> {
        self.health.watch(self.publish_and_read()).await
    }

    async fn publish_and_read(&self) -> Result<()> {
        let WrittenBytes { generation, bytes, published_bytes } = *self.written.lock();
        if bytes > published_bytes {
            let marker = |bytes| Marker::Wrote { generation, writer: self.writer, bytes };
            self.write_marker(marker(bytes)).await?;
            // A count that stays does no harm, and the sweep will report it.
            if published_bytes > 0
                && let Err(error) = self.delete(vec![marker(published_bytes).path()]).await
            {
                tracing::debug!(%error, "cannot delete an old count of bytes");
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

    /// Deletes retired generations, and what a slow writer has put in one since. It goes on past a
    /// failure, and then gives the first.
    pub(super) async fn sweep(self: &Arc<Self>) -> Result<()> {
        let mut outcome = Ok(());
        for format in [Format::One, Format::Two] {
            outcome = outcome.and(self.sweep_data(format).await);
        }
        if let Some(retired) = self.view().await?.oldest().checked_sub(1) {
            for folder in [names::SUMMARIES, names::PACKS] {
                let objects = self.list_rounds(folder, 0).try_take_while(move |object| {
                    let round = names::parse_round(&object.location);
                    future::ok(round.is_none_or(|it| names::generation_of(it) <= retired))
                });
                outcome = outcome.and(self.delete_retired(retired, objects.boxed()).await);
            }
        }
        for folder in [names::SUMMARIES, names::PACKS] {
            outcome = outcome.and(self.sweep_ahead(folder).await);
        }
        let obsolete =
            self.listing.lock().as_mut().map(|it| std::mem::take(&mut it.state.obsolete));
        outcome.and(self.delete(obsolete.into_iter().flatten().map(Marker::path).collect()).await)
    }

    /// Deletes the rounds of generations that have not begun. A gateway writes them until it notices
    /// that the bucket was emptied.
    async fn sweep_ahead(self: &Arc<Self>, folder: &str) -> Result<()> {
        let objects = self.list_rounds(folder, names::first_round(self.view().await?.newest + 1));
        let mut pages = objects.map_ok(|object| object.location).try_chunks(MAX_DELETE_KEYS);
        while let Some(mut page) = pages.try_next().await.map_err(|it| unavailable(it.1))? {
            // Only a view from after the listing can tell that no one had begun the generation.
            let newest = self.read_state().await?.view.newest;
            let is_ahead = |round| names::generation_of(round) > newest;
            page.retain(|path| names::parse_round(path).is_some_and(is_ahead));
            self.delete(page).await?;
        }
        Ok(())
    }

    async fn sweep_data(self: &Arc<Self>, format: Format) -> Result<()> {
        let folders = self.objects.list_with_delimiter(Some(&format.data().into())).await;
        let mut outcome = Ok(());
        for folder in folders.map_err(unavailable)?.common_prefixes {
            if let Some(generation) = folder.filename().and_then(names::parse_generation)
                && self.view().await?.has_retired(generation)
            {
                let objects = self.objects.list(Some(&folder));
                outcome = outcome.and(self.delete_retired(generation, objects).await);
            }
        }
        outcome
    }

    async fn delete_retired(
        self: &Arc<Self>,
        generation: u64,
        objects: BoxStream<'static, object_store::Result<ObjectMeta>>,
    ) -> Result<()> {
        let mut pages = objects.map_ok(|object| object.location).try_chunks(MAX_DELETE_KEYS);
        let mut outcome = Ok(());
        // An emptied bucket counts from 0 again, so each page needs a view of its own.
        while let Some(page) = pages.next().await
            && self.view().await?.has_retired(generation)
        {
            outcome = outcome.and(self.delete(page.map_err(|failed| unavailable(failed.1))?).await);
        }
        outcome
    }

    /// S3 reports on each key by itself, and one that stays must not keep the others.
    pub(super) async fn delete(&self, paths: Vec<Path>) -> Result<()> {
        if paths.is_empty() {
            return Ok(());
        }
        let outcomes = self.objects.delete_stream(stream::iter(paths).map(Ok).boxed());
        let outcomes: Vec<_> = outcomes.collect().await;
        outcomes.into_iter().try_for_each(|outcome| if_found(outcome).map(drop))
    }
}

fn time_of(object: &ObjectMeta) -> Duration {
    Duration::from_millis(object.last_modified.timestamp_millis().max(0) as u64)
}
