//! The log: all gateways' packs, in the order of their names.
//!
//! A pack's name starts with a number, its *round*. A round is *closed* once a pack of a round two
//! or more later exists. A writer lists the log after it has written, and acknowledges the write only
//! if its round is still open. So a reader that knew a round to be closed before it listed that
//! round never lists it again, and one short listing shows all that has been acknowledged since.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future, stream};
use object_store::{ObjectMeta, ObjectStoreExt, PutMode, PutPayload};
use parking_lot::Mutex;

use super::health::Health;
use super::index::{Index, Position};
use super::names::{self, PackName, first_round, generation_of};
use super::pack::{self, MAX_SUMMARY_BYTES, Summary};
use super::{Bucket, View, unavailable};
use crate::store::SingleFlight;
use crate::{Error, Result, blocking};

/// Writers move on from a round that has so many packs or entries. Longer rounds make each listing
/// longer, and shorter ones may close while a slow write is under way.
const ROUND_PACKS: usize = if cfg!(test) { 4 } else { 128 };
const ROUND_ENTRIES: usize = 64 << 10;
const LISTED_ROUNDS: usize = 4;
/// A restart reads at most so many summaries again.
const UNSAVED_ROUNDS: u64 = 16;
const INDEXES_AT_ONCE: usize = 128;
const SUMMARIES_AT_ONCE: usize = 16;
const WRITE_ATTEMPTS: usize = 6;

#[derive(Debug)]
pub(super) struct Log {
    bucket: Arc<Bucket>,
    pub(super) index: Arc<Index>,
    pub(super) health: Health,
    tail: tokio::sync::Mutex<Option<Tail>>,
    /// Numbers the readings as they begin.
    readings: AtomicU64,
    reading: SingleFlight<(), u64>,
    last: Mutex<Option<Reading>>,
    /// The indexes of the packs that this gateway is writing, which it need not fetch.
    own: Mutex<HashMap<PackName, Bytes>>,
}

/// The end of the log.
#[derive(Debug, Default)]
struct Tail {
    bucket_id: u64,
    /// The index has every pack of the rounds before this one.
    cursor: u64,
    saved_cursor: u64,
    newest: u64,
    /// The index of each pack that is known from the cursor on.
    packs: BTreeMap<PackName, Bytes>,
}

/// What a complete reading found.
#[derive(Clone, Copy, Debug)]
struct Reading {
    begun_at: Instant,
    epoch: u64,
    oldest_open: u64,
    round_to_write: u64,
}

impl Log {
    pub(super) fn new(bucket: Arc<Bucket>, folder: PathBuf) -> Self {
        let (health, tail, readings, reading, last, own) = Default::default();
        let index = Arc::new(Index::new(folder));
        Self { bucket, index, health, tail, readings, reading, last, own }
    }

    /// Brings into the index all that any gateway acknowledged before this call. Callers share readings.
    pub(super) async fn catch_up(self: &Arc<Self>) -> Result<()> {
        let before = self.readings.load(SeqCst);
        let read = || {
            let log = self.clone();
            async move {
                let number = log.readings.fetch_add(1, SeqCst);
                log.health.watch(log.read()).await.map(|()| number)
            }
            .boxed()
        };
        self.reading.run((), |number| number >= before, &read).await.map(drop)
    }

    /// Whether what the index has can be trusted. What it lacks may have been written since.
    pub(super) fn is_fresh(&self, view: View) -> bool {
        let lifetime = self.bucket.retention.view_lifetime();
        let is_fresh = |it: Reading| it.epoch == view.epoch && it.begun_at.elapsed() < lifetime;
        self.last.lock().is_some_and(is_fresh) && !self.index.is_damaged()
    }

    /// Adds a pack. When this returns, every gateway that catches up finds it, and this one has.
    pub(super) async fn append(
        self: &Arc<Self>,
        entries: u16,
        index: Bytes,
        values: Bytes,
    ) -> Result<()> {
        let mut late = None::<PackName>;
        for _ in 0..WRITE_ATTEMPTS {
            let view = self.bucket.view().await?;
            let round = self.last.lock().map_or(0, |last| last.round_to_write);
            let round = round.max(first_round(view.current));
            let pack = PackName { round, id: fastrand::u64(..), entries };
            self.own.lock().insert(pack, index.clone());
            let written = async {
                let (generation, path) = (generation_of(round), pack.path());
                let payload = PutPayload::from_iter([index.clone(), values.clone()]);
                // Sending it again could take as long again, and a copy inside the bucket does not.
                if let Some(late) = late.replace(pack)
                    && !view.has_retired(generation_of(late.round))
                {
                    self.bucket.objects.copy(&late.path(), &path).await.map_err(unavailable)?;
                    self.bucket.count(generation, payload.content_length() as u64);
                } else {
                    self.bucket.put(generation, &path, payload, PutMode::Overwrite).await?;
                }
                self.catch_up().await
            };
            let written = written.await;
            self.own.lock().remove(&pack);
            written?;
            if self.last.lock().is_some_and(|last| round >= last.oldest_open) {
                return Ok(());
            }
        }
        Err(Error::Unavailable(
            "this gateway writes to the bucket far more slowly than the others".into(),
        ))
    }

    async fn read(&self) -> Result<()> {
        let (begun_at, mut tail) = (Instant::now(), self.tail.lock().await);
        let view = self.bucket.view().await?;
        let mut is_behind = !self.is_fresh(view);
        let known = tail.take().filter(|it| it.bucket_id == view.id && !self.index.is_damaged());
        let tail = tail.insert(match known {
            Some(known) => known,
            None => {
                *self.last.lock() = None;
                let index = self.index.clone();
                let cursor = blocking(move || Ok(index.open(view.id)?)).await?;
                Tail { bucket_id: view.id, cursor, saved_cursor: cursor, ..Tail::default() }
            }
        });
        tail.skip_to(first_round(view.oldest()));
        let follow = async {
            loop {
                if is_behind {
                    self.read_summaries(tail, view).await?;
                }
                is_behind = !self.read_packs(tail, view).await?;
                if !is_behind {
                    return Ok(());
                }
            }
        };
        future::try_join(follow, self.bucket.look_for_old_gateway(view)).await?;
        let (oldest_open, round_to_write) = (tail.oldest_open(), tail.round_to_write());
        *self.last.lock() =
            Some(Reading { begun_at, epoch: view.epoch, oldest_open, round_to_write });
        Ok(())
    }

    /// Goes as far as there are whole summaries without a gap.
    async fn read_summaries(&self, tail: &mut Tail, view: View) -> Result<()> {
        let fetch = |object: ObjectMeta| async move {
            let round = names::parse_round(&object.location);
            let Some(round) = round.filter(|_| object.size <= MAX_SUMMARY_BYTES) else {
                return Ok(None);
            };
            let memory = self.bucket.reserve(object.size).await;
            let summary = self.bucket.get(&object.location, object.size).await?;
            Ok(summary.as_ref().and_then(Summary::read).map(|summary| (round, summary, memory)))
        };
        let objects = self.bucket.list_rounds(names::SUMMARIES, tail.cursor);
        let mut summaries =
            objects.map_err(unavailable).map_ok(fetch).try_buffered(SUMMARIES_AT_ONCE).boxed();
        while let Some(Some((round, summary, _memory))) = summaries.try_next().await?
            && summary.from <= tail.cursor
        {
            for (pack, index) in summary.indexes {
                self.add(tail, view, pack, &index).await?;
            }
            tail.skip_to(round + 1);
        }
        Ok(())
    }

    /// Lists a few rounds from the cursor on. Returns whether that reached the end of the log.
    async fn read_packs(&self, tail: &mut Tail, view: View) -> Result<bool> {
        let closed_before = tail.oldest_open();
        let mut listing = self.bucket.list_rounds(names::PACKS, tail.cursor);
        let (mut new, mut rounds, mut unlisted) = (Vec::new(), Vec::new(), None);
        while let Some(object) = listing.try_next().await.map_err(unavailable)? {
            let Some(pack) = PackName::parse(&object.location) else { continue };
            tail.newest = tail.newest.max(pack.round);
            if rounds.last() != Some(&pack.round) {
                if rounds.len() == LISTED_ROUNDS {
                    unlisted = Some(pack.round);
                    break;
                }
                rounds.push(pack.round);
            }
            if !tail.packs.contains_key(&pack) {
                new.push(pack);
            }
        }
        let fetch = |pack: PackName| async move {
            let own = self.own.lock().get(&pack).cloned();
            let range = 0..pack::index_bytes(pack.entries) as u64;
            let index = match own {
                Some(own) => Some(own),
                None => self.bucket.get_range(&pack.path(), range).await?,
            };
            Ok::<_, Error>((pack, index.unwrap_or_default()))
        };
        let mut indexes = stream::iter(new).map(fetch).buffer_unordered(INDEXES_AT_ONCE);
        while let Some((pack, index)) = indexes.try_next().await? {
            // A copy, so that it does not keep the transport's larger buffer.
            let whole = if self.add(tail, view, pack, &index).await? { &index[..] } else { &[] };
            tail.packs.insert(pack, Bytes::copy_from_slice(whole));
        }
        let listed_before = closed_before.min(unlisted.unwrap_or(u64::MAX));
        for round in rounds.into_iter().filter(|round| *round < listed_before) {
            self.summarize(tail, round).await;
            tail.skip_to(round + 1);
        }
        Ok(unlisted.is_none())
    }

    /// Returns false if the index is damaged.
    async fn add(&self, tail: &mut Tail, view: View, pack: PackName, index: &[u8]) -> Result<bool> {
        if self.index.is_save_due() || tail.cursor >= tail.saved_cursor + UNSAVED_ROUNDS {
            self.save(tail, view).await?;
        }
        let entries = pack::read_index(pack, index);
        if entries.is_none() {
            tracing::warn!(path = %pack.path(), "passing over a damaged pack in the bucket");
        }
        Ok(entries.map(|entries| self.index.add(entries)).is_some())
    }

    async fn save(&self, tail: &mut Tail, view: View) -> Result<()> {
        let (index, position) =
            (self.index.clone(), Position { bucket_id: tail.bucket_id, round: tail.cursor });
        blocking(move || Ok(index.save(position)?)).await?;
        tail.saved_cursor = tail.cursor;
        let index = self.index.clone();
        tokio::task::spawn_blocking(move || {
            if let Err(error) = index.merge(view.oldest()) {
                tracing::warn!(%error, "cannot merge the copy of the bucket's index");
            }
        });
        Ok(())
    }

    /// Whoever reads a closed round pack by pack writes its summary, so a lost one comes back.
    async fn summarize(&self, tail: &Tail, round: u64) {
        let indexes = tail.round(round).filter(|(_, index)| !index.is_empty());
        let indexes = indexes.map(|(pack, index)| (*pack, index.clone())).collect();
        let summary = Summary { from: tail.cursor, indexes }.write();
        let path = names::of_round(names::SUMMARIES, round);
        if summary.len() as u64 <= MAX_SUMMARY_BYTES
            && let Err(error) = self.bucket.objects.put(&path, summary.into()).await
        {
            tracing::debug!(%error, "cannot write a summary");
        }
    }
}

impl Tail {
    fn skip_to(&mut self, round: u64) {
        self.cursor = self.cursor.max(round);
        self.packs.retain(|pack, _| pack.round >= round);
    }

    fn round(&self, round: u64) -> impl Iterator<Item = (&PackName, &Bytes)> {
        self.packs.iter().filter(move |(pack, _)| pack.round == round)
    }

    fn oldest_open(&self) -> u64 {
        self.cursor.max(self.newest.saturating_sub(1))
    }

    fn round_to_write(&self) -> u64 {
        let packs = || self.round(self.newest).map(|(pack, _)| usize::from(pack.entries));
        let is_full = packs().count() >= ROUND_PACKS || packs().sum::<usize>() >= ROUND_ENTRIES;
        self.cursor.max(self.newest + u64::from(is_full))
    }
}
