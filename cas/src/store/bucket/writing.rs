//! Getting values into the current generation, in the format that all gateways read.

use std::collections::HashSet;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future, stream};
use object_store::PutMode;

use super::names::{self, Format, PackName};
use super::pack::{self, Entry, MAX_VALUE_BYTES, Place, Version};
use super::packer::Size;
use super::reading::{old_entry, path_of};
use super::{BucketStore, REQUESTS_AT_ONCE, View};
use crate::store::single_flight::stopping;
use crate::store::{BlobReader, Key, MAX_SMALL_BYTES};
use crate::{Digest, Error, Result};

/// A write is repeated only if a generation began during it, the format changed, or another write
/// of its key came first.
const TURNS: usize = 4;
/// By all calls together.
pub(super) const PACKS_MOVED_AT_ONCE: usize = 4;

fn overtaken() -> Error {
    let cause = "a blob takes longer to store than the bucket keeps it; raise \
                 gateway.s3.min_retention";
    Error::Unavailable(cause.into())
}

/// Whether what was written under the view `before` still counts as stored.
fn is_same_target(before: View, after: View) -> bool {
    before.format == after.format && before.current >= after.current
}

impl BucketStore {
    /// The view, and what the index has for each key. It is read on first if it cannot be trusted.
    async fn known(&self, keys: &[Key]) -> Result<(View, Vec<Option<Entry>>)> {
        let view = self.bucket.view().await?;
        if view.format == Format::One {
            return Ok((view, vec![None; keys.len()]));
        }
        if !self.log.is_fresh(view) {
            self.log.catch_up().await?;
        }
        Ok((view, self.indexed(keys).await?))
    }

    pub(super) async fn store(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let mut pending: Vec<_> = values.iter().map(|(key, it)| (*key, it.clone(), None)).collect();
        for turn in 0..=TURNS {
            let keys: Vec<_> = pending.iter().map(|(key, ..)| *key).collect();
            let (view, known) = self.known(&keys).await?;
            let mut unstored = Vec::new();
            for ((key, value, written), known) in pending.into_iter().zip(known) {
                let stored = view.live(known).filter(|it| view.vouches_for(*it));
                // The first write may not have known of the result that it was to replace. The second
                // did, so only one that was written at the same time can outrank it.
                let is_stored = stored.is_some_and(|it| {
                    matches!(key, Key::Blob(_)) || written == Some(it.version) || turn >= 2
                });
                if !is_stored {
                    unstored.push((key, value, Version::after(known, view.current)));
                }
            }
            if unstored.is_empty() {
                return Ok(());
            }
            if turn == TURNS {
                break;
            }
            self.put(view, unstored.clone(), PutMode::Overwrite).await?;
            if view.format == Format::One && is_same_target(view, self.bucket.view().await?) {
                return self.supersede(view, &unstored).await;
            }
            pending = unstored.into_iter().map(|(key, value, it)| (key, value, Some(it))).collect();
        }
        Err(overtaken())
    }

    /// Tells the log of the results in format 1 that replace one of its own. The replaced one would
    /// otherwise hold again once format 2 is written.
    async fn supersede(&self, view: View, written: &[(Key, Bytes, Version)]) -> Result<()> {
        let results = written.iter().filter(|(key, ..)| matches!(key, Key::Result(_)));
        let (keys, sizes): (Vec<_>, Vec<_>) = results.map(|it| (it.0, it.1.len() as u64)).unzip();
        if keys.is_empty() {
            return Ok(());
        }
        if !self.log.is_fresh(view) {
            self.log.catch_up().await?;
        }
        let (known, mut records) = (self.indexed(&keys).await?, Vec::new());
        for ((key, size_bytes), known) in keys.into_iter().zip(sizes).zip(known) {
            if known.is_some() {
                let version = Version::after(known, view.current);
                let entry = Entry { version, ..old_entry(view.current, size_bytes) };
                records.push((key.into(), entry, Bytes::new()));
            }
        }
        self.packer.commit(records).await
    }

    /// One attempt. `mode` is for the values that get an object of their own.
    pub(super) async fn put(
        &self,
        view: View,
        values: Vec<(Key, Bytes, Version)>,
        mode: PutMode,
    ) -> Result<()> {
        let (generation, mode) = (view.current, &mode);
        let put = |(key, mut value, version): (Key, Bytes, Version)| async move {
            let size_bytes = value.len() as u64;
            let mut place = Place::Packed(PackName::default(), 0);
            if view.format == Format::One || size_bytes > MAX_SMALL_BYTES {
                let (path, data) =
                    (names::object(view.format, generation, key), std::mem::take(&mut value));
                self.bucket.put(generation, &path, data.into(), mode.clone()).await?;
                place = Place::Object;
            }
            Ok::<_, Error>((key.into(), Entry { place, generation, version, size_bytes }, value))
        };
        let records =
            stream::iter(values).map(put).buffered(REQUESTS_AT_ONCE).try_collect().await?;
        match view.format {
            Format::One => Ok(()),
            Format::Two => self.packer.commit(records).await,
        }
    }

    /// Stores a blob that is not small.
    pub(super) async fn store_large(&self, blob: &BlobReader) -> Result<()> {
        let (digest, key) = (blob.digest(), Key::Blob(blob.digest()));
        for _ in 0..TURNS {
            let (view, known) = self.known(&[key]).await?;
            if view.live(known[0]).is_some_and(|it| view.vouches_for(it)) {
                return Ok(());
            }
            let path = names::object(view.format, view.current, key);
            self.bucket.upload(view.current, &path, blob).await?;
            self.record_object(view, digest).await?;
            let is_stored =
                view.format == Format::One && is_same_target(view, self.bucket.view().await?);
            if is_stored || self.keep(&[digest]).await?.is_empty() {
                return Ok(());
            }
        }
        Err(overtaken())
    }

    /// Tells the log of a blob's object that was written under `view`.
    async fn record_object(&self, view: View, digest: Digest) -> Result<()> {
        if view.format == Format::One {
            return Ok(());
        }
        let (key, generation) = (Key::Blob(digest), view.current);
        let version = Version::after(self.known(&[key]).await?.1[0], generation);
        let entry =
            Entry { place: Place::Object, generation, version, size_bytes: digest.size_bytes() };
        self.packer.commit(vec![(key.into(), entry, Bytes::new())]).await
    }

    /// Gets each blob into the current generation, and gives those that are nowhere, in order.
    pub(super) async fn keep(&self, digests: &[Digest]) -> Result<Vec<Digest>> {
        let mut keys: Vec<_> = digests.iter().copied().map(Key::Blob).collect();
        let mut absent = HashSet::new();
        for _ in 0..=TURNS {
            let entries = self.locate(&keys).await?;
            let (view, mut stale) = (self.bucket.view().await?, Vec::new());
            for (key, entry) in keys.into_iter().zip(entries) {
                match entry {
                    None => _ = absent.insert(key),
                    Some(entry) if view.vouches_for(entry) => {}
                    Some(entry) => stale.push((key, entry)),
                }
            }
            if stale.is_empty() {
                let is_absent = |digest: &Digest| absent.contains(&Key::Blob(*digest));
                return Ok(digests.iter().copied().filter(is_absent).collect());
            }
            let mut seen = HashSet::new();
            stale.retain(|(key, _)| seen.insert(*key));
            keys = stale.iter().map(|(key, _)| *key).collect();
            self.move_forward(view, stale).await?;
        }
        Err(overtaken())
    }

    async fn move_forward(&self, view: View, stale: Vec<(Key, Entry)>) -> Result<()> {
        let (mut small, objects): (Vec<_>, Vec<_>) = stale.into_iter().partition(|(_, entry)| {
            let is_packed = matches!(entry.place, Place::Packed(..));
            is_packed || (view.format == Format::Two && entry.size_bytes <= MAX_SMALL_BYTES)
        });
        // So that each pack is read about once.
        small.sort_by_key(
            |(_, it)| if let Place::Packed(pack, _) = it.place { Some(pack) } else { None },
        );
        let runs = Size::split(small, |(_, entry)| entry.size_bytes as usize);
        let small = stream::iter(runs)
            .map(Ok)
            .try_for_each_concurrent(PACKS_MOVED_AT_ONCE, |(run, _)| self.move_small(view, run));
        let move_object = |(key, entry): (Key, Entry)| async move {
            let work = || self.clone().move_object(view, key, entry).boxed();
            self.moving.run(key, |()| true, &work).await
        };
        let objects =
            stream::iter(objects).map(Ok).try_for_each_concurrent(REQUESTS_AT_ONCE, move_object);
        future::try_join(small.boxed(), objects.boxed()).await.map(drop)
    }

    async fn move_small(&self, view: View, mut run: Vec<(Key, Entry)>) -> Result<()> {
        let _turn = self.moving_small.acquire().await.map_err(|_| stopping())?;
        // Another call may have moved them while this one waited.
        let known = self.indexed(&run.iter().map(|(key, _)| *key).collect::<Vec<_>>()).await?;
        let mut known = known.into_iter();
        run.retain(|_| !view.live(known.next().flatten()).is_some_and(|it| view.vouches_for(it)));
        let (mut whole, mut damaged) = (Vec::new(), Vec::new());
        let values = self.fetch(&run).await?;
        let known = self.indexed(&run.iter().map(|(key, _)| *key).collect::<Vec<_>>()).await?;
        for (((key, entry), value), known) in run.into_iter().zip(values).zip(known) {
            match value {
                Some(value) if key.matches(&value) => {
                    whole.push((key, value, Version::after(known, view.current)));
                }
                Some(_) => damaged.push((key, entry)),
                None => {}
            }
        }
        self.remove(damaged).await?;
        self.put(view, whole, PutMode::Overwrite).await
    }

    async fn move_object(self, view: View, key: Key, entry: Entry) -> Result<()> {
        let (digest, from) = (key.parts().1, path_of(key, entry));
        let to = names::object(view.format, view.current, key);
        match self.bucket.copy(view.current, digest, from, &to).await? {
            true => self.record_object(view, digest).await,
            false => self.forget(vec![(key, entry)]).await,
        }
    }

    /// Writes again the entries of the packs that this gateway has read and others cannot.
    pub(in crate::store) async fn restore(&self) -> Result<()> {
        let next = || self.log.lost.lock().first_key_value().map(|(at, it)| (*at, it.clone()));
        while let Some((pack, index)) = next() {
            if !self.bucket.view().await?.has_retired(names::generation_of(pack.round)) {
                self.restore_pack(pack, &index).await?;
            }
            self.log.lost.lock().remove(&pack);
        }
        Ok(())
    }

    async fn restore_pack(&self, pack: PackName, index: &[u8]) -> Result<()> {
        let max_bytes = (index.len() + MAX_VALUE_BYTES) as u64;
        let contents = self.bucket.get(&pack.path(), max_bytes).await?.unwrap_or_default();
        let mut records = Vec::new();
        for (name, mut entry) in pack::read_index(pack, index).unwrap_or_default() {
            let mut value = Bytes::new();
            if let Place::Packed(_, at) = entry.place {
                match contents.get(at as usize..at as usize + entry.size_bytes as usize) {
                    Some(bytes) => value = contents.slice_ref(bytes),
                    None => entry.place = Place::Removed,
                }
            }
            records.push((name, entry, value));
        }
        self.packer.commit(records).await?;
        self.bucket.announce_damage().await
    }

    /// Deletes damaged values, and [forgets](Self::forget) them.
    pub(super) async fn remove(&self, bad: Vec<(Key, Entry)>) -> Result<()> {
        let objects = bad.iter().filter(|(_, it)| !matches!(it.place, Place::Packed(..)));
        let deleted =
            self.bucket.delete(objects.map(|&(key, it)| path_of(key, it)).collect()).await;
        self.forget(bad).await.and(deleted)
    }

    /// Tells all gateways that values are gone, so that clients upload them again. It deletes
    /// nothing, since such an upload may have arrived already.
    pub(super) async fn forget(&self, bad: Vec<(Key, Entry)>) -> Result<()> {
        let Some(&(key, entry)) = bad.first() else { return Ok(()) };
        let (path, values) = (path_of(key, entry), bad.len());
        tracing::warn!(%path, values, "dropping what is damaged in the bucket, or gone from it");
        let known = self.indexed(&bad.iter().map(|(key, _)| *key).collect::<Vec<_>>()).await?;
        let indexed = bad.iter().zip(known).filter(|(_, known)| known.is_some());
        let removal = |(&(key, entry), _): (&(Key, Entry), _)| {
            (key.into(), Entry { place: Place::Removed, ..entry }, Bytes::new())
        };
        let removals = indexed.map(removal).collect();
        self.packer.commit(removals).await?;
        self.bucket.announce_damage().await
    }
}
