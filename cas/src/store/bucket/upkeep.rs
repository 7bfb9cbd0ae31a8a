//! Reading the bucket's notes, beginning generations and deleting retired ones.
//!
//! Every gateway does all of it. Each step is harmless if it is repeated, late or cut short.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutPayload};

use super::generations::State;
use super::names::{self, Note};
use super::{Bucket, View, if_found, unavailable};
use crate::{Error, Result};

/// What one DeleteObjects request takes.
const MAX_DELETE_KEYS: usize = 1000;

#[derive(Debug)]
pub(super) struct Survey {
    state: State,
    begun_at: Instant,
}

/// What this run has put in the newest generation that it wrote to.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    generation: u64,
    bytes: u64,
    noted_bytes: u64,
}

impl Bucket {
    /// A view that was good at some moment of this call. It costs no request while upkeep runs.
    pub(in crate::store) async fn view(self: &Arc<Self>) -> Result<View> {
        let fresh = || {
            let survey = self.survey.lock();
            let survey = survey.as_ref()?;
            (survey.begun_at.elapsed() < self.retention.view_lifetime())
                .then_some(survey.state.view)
        };
        if let Some(view) = fresh() {
            return Ok(view);
        }
        let survey = || {
            let bucket = self.clone();
            async move { Ok(bucket.survey().await?.view) }.boxed()
        };
        self.surveying.run((), |_| fresh().is_some(), &survey).await
    }

    /// Short enough that a round may fail before the view lapses.
    pub(in crate::store) fn upkeep_interval(&self) -> Duration {
        (self.retention.view_lifetime() / 3).max(Duration::from_millis(50))
    }

    async fn survey(&self) -> Result<State> {
        let begun_at = Instant::now();
        self.write_note(Note::Clock).await?;
        let mut state = self.list_notes().await?;
        if state.is_none() {
            self.write_note(Note::Begun { generation: 0 }).await?;
            state = self.list_notes().await?;
        }
        let blind =
            "the bucket does not list what was just written; it must be strongly consistent";
        let state = state.ok_or_else(|| Error::Unavailable(blind.into()))?;
        let mut survey = self.survey.lock();
        if survey.as_ref().is_none_or(|last| last.begun_at < begun_at) {
            let last = survey.replace(Survey { state: state.clone(), begun_at });
            if last.as_ref().is_some_and(|last| last.state.era != state.era) {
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

    async fn list_notes(&self) -> Result<Option<State>> {
        let notes = self.objects.list(Some(&names::STATE.into())).try_filter_map(async |object| {
            let at = Duration::from_millis(object.last_modified.timestamp_millis().max(0) as u64);
            Ok(Note::parse(&object.location).map(|note| (note, at)))
        });
        let notes: Vec<_> = notes.try_collect().await.map_err(unavailable)?;
        Ok(State::of(&notes, self.retention))
    }

    pub(super) async fn write_note(&self, note: Note) -> Result<()> {
        self.objects.put(&note.path(), PutPayload::new()).await.map(drop).map_err(unavailable)
    }

    pub(super) fn count(&self, generation: u64, bytes: u64) {
        let mut tally = self.tally.lock();
        // A number far behind means that the bucket was emptied.
        if generation != tally.generation && generation + 1 != tally.generation {
            *tally = Tally { generation, ..Tally::default() };
        }
        if generation == tally.generation {
            tally.bytes += bytes;
        }
    }

    /// Tells the others what this gateway wrote, renews its view, and announces a generation if
    /// one is due.
    pub(in crate::store) async fn advance(&self) -> Result<()> {
        let Tally { generation, bytes, noted_bytes } = *self.tally.lock();
        if bytes > noted_bytes {
            let note = |bytes| Note::Wrote { generation, writer: self.writer, bytes };
            self.write_note(note(bytes)).await?;
            if noted_bytes > 0 {
                self.delete(vec![note(noted_bytes).path()]).await?;
            }
            let mut tally = self.tally.lock();
            if tally.generation == generation {
                tally.noted_bytes = bytes;
            }
        }
        let state = self.survey().await?;
        if state.is_due {
            let generation = state.view.newest + 1;
            self.write_note(Note::Begun { generation }).await?;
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
        let spent = self.survey.lock().as_mut().map(|it| std::mem::take(&mut it.state.spent));
        self.delete(spent.into_iter().flatten().map(Note::path).collect()).await
    }

    /// S3 reports on each key by itself, and one that stays must not keep the others.
    pub(super) async fn delete(&self, paths: Vec<Path>) -> Result<()> {
        let outcomes = self.objects.delete_stream(stream::iter(paths).map(Ok).boxed());
        let outcomes: Vec<_> = outcomes.collect().await;
        outcomes.into_iter().try_for_each(|outcome| if_found(outcome).map(drop))
    }
}
