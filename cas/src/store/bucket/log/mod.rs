//! The log: all gateways' packs, in the order of their names.
//!
//! A pack's name starts with a number, its *round*. A round is *closed* once a pack of a round two
//! or more later exists. A writer lists the log after it has written, and acknowledges the write only
//! if its round is still open. So a reader that knew a round to be closed before it listed that
//! round never lists it again, and one short listing shows all that has been acknowledged since.
//!
//! A pack that is first seen in a closed round may have come too late for other readers. It enters
//! the index only if the round's [summary](summaries) names it.

mod summaries;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, future, stream};
use object_store::{ObjectStoreExt, PutMode, PutPayload};
use parking_lot::Mutex;

use super::health::Health;
use super::index::{Index, Position};
use super::names::{self, Marker, PackName, first_round, generation_of};
use super::pack;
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
const WRITE_ATTEMPTS: usize = 6;
/// Not empty, since a bucket that is over its quota may still take empty objects.
static PROBE: [u8; 64 << 10] = [0; 64 << 10];

#[derive(Debug)]
pub(super) struct Log {
    bucket: Arc<Bucket>,
    pub(super) index: Arc<Index>,
    pub(super) read_health: Health,
    pub(super) write_health: Health,
    tail: tokio::sync::Mutex<Option<Tail>>,
    /// Numbers the readings as they begin.
    readings: AtomicU64,
    reading: SingleFlight<(), u64>,
    last: Mutex<Option<Reading>>,
    /// The indexes of the packs that this gateway is writing, which it need not fetch.
    own: Mutex<HashMap<PackName, Bytes>>,
    /// The indexes of packs that this gateway has read and others cannot, until it has written
    /// their entries again.
    pub(super) lost: Mutex<BTreeMap<PackName, Bytes>>,
}

/// The end of the log.
#[derive(Debug, Default)]
struct Tail {
    bucket_id: u64,
    /// The index has every pack of the rounds before this one.
    cursor: u64,
    saved_cursor: u64,
    newest: u64,
    /// The index of each pack that is known from the cursor on. It is empty if it is damaged.
    packs: BTreeMap<PackName, Bytes>,
}

/// What a complete reading found.
#[derive(Clone, Copy, Debug)]
struct Reading {
    begun_at: Instant,
    epoch: u64,
    oldest_open: u64,
    newest: u64,
    round_to_write: u64,
}

/// What one listing leaves to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Unread {
    Nothing,
    /// The listing showed this round both to have new packs and to be closed.
    From(u64),
    /// The log goes on past the listing.
    Unlisted,
}

impl Log {
    pub(super) fn new(bucket: Arc<Bucket>, index: Index) -> Self {
        let (read_health, write_health, tail, readings, reading, last, own, lost) =
            Default::default();
        let index = Arc::new(index);
        Self { bucket, index, read_health, write_health, tail, readings, reading, last, own, lost }
    }

    /// Brings into the index all that any gateway acknowledged before this call. Callers share readings.
    pub(super) async fn catch_up(self: &Arc<Self>) -> Result<()> {
        let before = self.readings.load(SeqCst);
        let read = || {
            let log = self.clone();
            async move {
                let number = log.readings.fetch_add(1, SeqCst);
                log.read_health.watch(log.read()).await.map(|()| number)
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
            // A round ahead of the view is from before the bucket was emptied.
            let round = if generation_of(round) > view.newest { 0 } else { round };
            let round = round.max(first_round(view.current));
            let pack = PackName { round, id: fastrand::u64(..), entries };
            self.own.lock().insert(pack, index.clone());
            let write = async {
                let (generation, path) = (generation_of(round), pack.path());
                let payload = PutPayload::from_iter([index.clone(), values.clone()]);
                // Sending it again could take as long again, and a copy inside the bucket does not.
                if let Some(late) = late.replace(pack)
                    && view.readable().any(|it| it == generation_of(late.round))
                {
                    self.bucket.objects.copy(&late.path(), &path).await.map_err(unavailable)?;
                    self.bucket.count(generation, payload.content_length() as u64);
                    return Ok(());
                }
                self.bucket.put(generation, &path, payload, PutMode::Overwrite).await
            };
            let written = self.write_health.watch(write).and_then(|()| self.catch_up()).await;
            self.own.lock().remove(&pack);
            written?;
            if self
                .last
                .lock()
                .is_some_and(|last| (last.oldest_open..=last.newest).contains(&round))
            {
                return Ok(());
            }
        }
        Err(Error::Unavailable(
            "this gateway writes to the bucket far more slowly than the others".into(),
        ))
    }

    /// Tries a write while packs cannot be written. No client sends one to a gateway that is not ready.
    pub(super) async fn probe(&self) -> Result<()> {
        if self.write_health.failure("").is_some() {
            let (objects, path) = (&self.bucket.objects, names::PROBE.into());
            let write = objects.put(&path, PutPayload::from_static(&PROBE));
            self.write_health.watch(write.map_err(unavailable)).await?;
            self.bucket.delete(vec![path]).await?;
        }
        Ok(())
    }

    async fn read(&self) -> Result<()> {
        let (begun_at, mut tail) = (Instant::now(), self.tail.lock().await);
        let view = self.bucket.view().await?;
        let mut is_behind = !self.is_fresh(view);
        if tail.as_ref().is_some_and(|it| it.bucket_id != view.id) {
            self.lost.lock().clear();
        }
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
            let mut wanted_before = None;
            loop {
                if is_behind {
                    self.read_summaries(tail, view).await?;
                }
                let unread = self.read_packs(tail, view).await?;
                is_behind = unread == Unread::Unlisted;
                // The first listing to reach the end shows all that was acknowledged before this
                // reading, so it need not wait for the rounds that close later.
                if !is_behind {
                    let wanted_before = *wanted_before.get_or_insert(tail.oldest_open());
                    if !matches!(unread, Unread::From(round) if round < wanted_before) {
                        return Ok(());
                    }
                }
            }
        };
        future::try_join(follow, self.bucket.look_for_old_gateway(view)).await?;
        let unreadable = self.bucket.unreadable_packs();
        self.note_lost(tail, |pack| unreadable.contains(&(pack.round, pack.id)));
        *self.last.lock() = Some(Reading {
            begun_at,
            epoch: view.epoch,
            oldest_open: tail.oldest_open(),
            newest: tail.newest,
            round_to_write: tail.round_to_write(),
        });
        Ok(())
    }

    /// Lists a few rounds from the cursor on, and reads their new packs.
    async fn read_packs(&self, tail: &mut Tail, view: View) -> Result<Unread> {
        let closed_before = tail.oldest_open();
        let (mut rounds, is_whole) = self.list_packs(tail, view).await?;
        let mut unsettled = rounds.split_off(&closed_before);
        if !rounds.is_empty() {
            // An empty round gets a summary too, which keeps a late pack out of it.
            rounds.entry(tail.cursor).or_default();
        }
        for (round, new) in rounds {
            self.settle(tail, view, round, new).await?;
        }
        if !is_whole {
            return Ok(Unread::Unlisted);
        }
        let open = unsettled.split_off(&tail.oldest_open());
        let mut indexes = self.indexes(open.into_values().flatten().collect());
        while let Some((pack, index)) = indexes.try_next().await? {
            self.add(tail, view, pack, &index).await?;
            tail.packs.insert(pack, index);
        }
        let unread = unsettled.into_iter().find(|(_, new)| !new.is_empty());
        Ok(unread.map_or(Unread::Nothing, |(round, _)| Unread::From(round)))
    }

    /// A few rounds with their new packs, and whether they are the last of the log.
    async fn list_packs(
        &self,
        tail: &mut Tail,
        mut view: View,
    ) -> Result<(BTreeMap<u64, Vec<PackName>>, bool)> {
        let mut listing = self.bucket.list_rounds(names::PACKS, tail.cursor);
        let mut rounds = BTreeMap::<_, Vec<_>>::new();
        while let Some(object) = listing.try_next().await.map_err(unavailable)? {
            let Some(pack) = PackName::parse(&object.location) else { continue };
            if generation_of(pack.round) > view.newest {
                view = self.bucket.read_state().await?.view;
                // Its writer had not noticed that the bucket was emptied. The sweep deletes it.
                if generation_of(pack.round) > view.newest {
                    break;
                }
            }
            tail.newest = tail.newest.max(pack.round);
            if rounds.len() == LISTED_ROUNDS && !rounds.contains_key(&pack.round) {
                return Ok((rounds, false));
            }
            let new = (!tail.packs.contains_key(&pack)).then_some(pack);
            rounds.entry(pack.round).or_default().extend(new);
        }
        Ok((rounds, true))
    }

    fn indexes(&self, packs: Vec<PackName>) -> BoxStream<'_, Result<(PackName, Bytes)>> {
        let fetch = move |pack| self.index_of(pack).map_ok(move |index| (pack, index));
        stream::iter(packs).map(fetch).buffer_unordered(INDEXES_AT_ONCE).boxed()
    }

    /// Empty if it is damaged.
    async fn index_of(&self, pack: PackName) -> Result<Bytes> {
        if let Some(own) = self.own.lock().get(&pack) {
            return Ok(own.clone());
        }
        let range = 0..pack::index_bytes(pack.entries) as u64;
        let index = self.bucket.get_range(&pack.path(), range).await?.unwrap_or_default();
        if pack::read_index(pack, &index).is_some() {
            // A copy, so that it does not keep the transport's larger buffer.
            return Ok(Bytes::copy_from_slice(&index));
        }
        tracing::warn!(path = %pack.path(), "passing over a damaged pack in the bucket");
        self.bucket.write_marker(Marker::Unreadable { round: pack.round, id: pack.id }).await?;
        Ok(Bytes::new())
    }

    fn note_lost(&self, tail: &mut Tail, is_lost: impl Fn(PackName) -> bool) {
        let lost = tail.packs.iter_mut().filter(|(pack, it)| !it.is_empty() && is_lost(**pack));
        self.lost.lock().extend(lost.map(|(pack, index)| (*pack, std::mem::take(index))));
    }

    async fn add(&self, tail: &mut Tail, view: View, pack: PackName, index: &[u8]) -> Result<()> {
        if self.index.is_save_due() || tail.cursor >= tail.saved_cursor + UNSAVED_ROUNDS {
            self.save(tail, view).await?;
        }
        self.index.add(pack::read_index(pack, index).unwrap_or_default());
        Ok(())
    }

    async fn save(&self, tail: &mut Tail, view: View) -> Result<()> {
        let (index, position) =
            (self.index.clone(), Position { bucket_id: tail.bucket_id, round: tail.cursor });
        blocking(move || Ok(index.with_room(|| index.save(position))?)).await?;
        tail.saved_cursor = tail.cursor;
        let index = self.index.clone();
        tokio::task::spawn_blocking(move || {
            if let Err(error) = index.with_room(|| index.merge(view.oldest())) {
                tracing::warn!(%error, "cannot merge the copy of the bucket's index");
            }
        });
        Ok(())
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
