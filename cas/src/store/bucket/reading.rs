//! Finding values in the bucket, and reading them.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use super::names::{self, Format, PackName};
use super::pack::{Entry, Place, Version};
use super::{BucketStore, REQUESTS_AT_ONCE, View, unavailable};
use crate::store::Key;
use crate::store::disk::Name;
use crate::{Digest, Error, Result};

/// No result is larger, since it must fit in a message.
const MAX_RESULT_BYTES: u64 = 256 << 20;

impl View {
    /// Whether every gateway can read the value, and it stays for the minimum retention.
    pub(super) fn vouches_for(self, entry: Entry) -> bool {
        entry.generation >= self.current
            && (self.format == Format::Two || entry.place == Place::OldObject)
    }

    /// The index's entry, if it leads to a value.
    pub(super) fn live(self, entry: Option<Entry>) -> Option<Entry> {
        entry.filter(|it| it.place != Place::Removed && !self.has_retired(it.generation))
    }
}

pub(super) fn path_of(key: Key, entry: Entry) -> Path {
    match entry.place {
        Place::Packed(pack, _) => pack.path(),
        Place::OldObject => names::object(Format::One, entry.generation, key),
        Place::Object | Place::Removed => names::object(Format::Two, entry.generation, key),
    }
}

pub(super) fn old_entry(generation: u64, size_bytes: u64) -> Entry {
    Entry { place: Place::OldObject, generation, version: Version::default(), size_bytes }
}

/// A blob of the wrong length is as good as absent.
pub(super) fn has_size(key: Key, size_bytes: u64) -> bool {
    match key {
        Key::Blob(digest) => digest.size_bytes() == size_bytes,
        Key::Result(_) => size_bytes <= MAX_RESULT_BYTES,
    }
}

impl BucketStore {
    /// What the index says now, without a request.
    pub(super) async fn indexed(&self, keys: &[Key]) -> Result<Vec<Option<Entry>>> {
        self.log.index.get(keys.iter().copied().map(Name::from).collect()).await
    }

    /// Where each value is. None that was acknowledged before this call is overlooked.
    pub(super) async fn locate(&self, keys: &[Key]) -> Result<Vec<Option<Entry>>> {
        let (view, mut entries) = (self.bucket.view().await?, vec![None; keys.len()]);
        // The format that is being written has the last word on a result.
        if view.format == Format::One {
            self.locate_unindexed(keys, &mut entries).await?;
            self.locate_indexed(keys, &mut entries, true).await?;
        } else {
            if self.log.is_fresh(view) {
                self.locate_indexed(keys, &mut entries, false).await?;
                // Another gateway may have replaced a result since.
                let results = keys.iter().zip(&mut entries);
                results.filter(|it| matches!(it.0, Key::Result(_))).for_each(|it| *it.1 = None);
            }
            self.locate_indexed(keys, &mut entries, true).await?;
            self.locate_unindexed(keys, &mut entries).await?;
        }
        Ok(entries)
    }

    async fn locate_indexed(
        &self,
        keys: &[Key],
        entries: &mut [Option<Entry>],
        catch_up: bool,
    ) -> Result<()> {
        let gaps = gaps(entries);
        if catch_up && !gaps.is_empty() {
            self.log.catch_up().await?;
        }
        let found = self.indexed(&gaps.iter().map(|&at| keys[at]).collect::<Vec<_>>()).await?;
        let view = self.bucket.view().await?;
        for (at, entry) in gaps.into_iter().zip(found) {
            entries[at] = view.live(entry).filter(|it| has_size(keys[at], it.size_bytes));
        }
        Ok(())
    }

    /// Asks for each key in each generation that may have objects of which the log says nothing.
    async fn locate_unindexed(&self, keys: &[Key], entries: &mut [Option<Entry>]) -> Result<()> {
        for generation in self.bucket.view().await?.unindexed() {
            let ask = |at: usize| async move {
                let path = names::object(Format::One, generation, keys[at]);
                Ok::<_, Error>((at, self.bucket.size_of(&path).await?))
            };
            let sizes = stream::iter(gaps(entries)).map(ask).buffer_unordered(REQUESTS_AT_ONCE);
            let mut damaged = Vec::new();
            for (at, size) in sizes.try_collect::<Vec<_>>().await? {
                match size.map(|size_bytes| old_entry(generation, size_bytes)) {
                    Some(entry) if !has_size(keys[at], entry.size_bytes) => {
                        damaged.push((keys[at], entry))
                    }
                    entry => entries[at] = entry,
                }
            }
            self.remove(damaged).await?;
        }
        Ok(())
    }

    /// The blob that has the hash of `digest`.
    pub(super) async fn locate_hash(&self, digest: Digest) -> Result<Option<Digest>> {
        let (key, sized) =
            (Key::Blob(digest), |size| Digest::from_hash(digest.function(), digest.hash(), size));
        for has_caught_up in [false, true] {
            if has_caught_up {
                self.log.catch_up().await?;
            }
            let (view, entry) = (self.bucket.view().await?, self.indexed(&[key]).await?[0]);
            if let Some(entry) = view.live(entry) {
                return Ok(Some(sized(entry.size_bytes)));
            }
        }
        for generation in self.bucket.view().await?.unindexed() {
            let mut objects = self.bucket.list_old_objects(generation, &digest.hex());
            while let Some(object) = objects.try_next().await.map_err(unavailable)? {
                if names::parse_object(&object.location) == Some(Key::Blob(sized(object.size))) {
                    return Ok(Some(sized(object.size)));
                }
            }
        }
        Ok(None)
    }

    /// The values, unchecked, with one request for each pack or object. One that has gone is
    /// removed from the index.
    pub(super) async fn fetch(&self, found: &[(Key, Entry)]) -> Result<Vec<Option<Bytes>>> {
        let (mut packs, mut requests) = (BTreeMap::<PackName, Vec<_>>::new(), Vec::new());
        for (at, (_, entry)) in found.iter().enumerate() {
            match entry.place {
                Place::Packed(pack, _) => packs.entry(pack).or_default().push(at),
                _ => requests.push(vec![at]),
            }
        }
        requests.extend(packs.into_values());
        let request = |ats: Vec<usize>| async move {
            let values = self.fetch_together(ats.iter().map(|&at| found[at]).collect()).await?;
            Ok::<_, Error>(ats.into_iter().zip(values))
        };
        let mut answers = stream::iter(requests).map(request).buffer_unordered(REQUESTS_AT_ONCE);
        let mut values = vec![None; found.len()];
        while let Some(answer) = answers.try_next().await? {
            answer.for_each(|(at, value)| values[at] = Some(value));
        }
        let gone = gaps(&values).into_iter().map(|at| found[at]).collect();
        self.forget(gone).await.map(|()| values)
    }

    /// The values of one pack, or that of one object. Gives all or none.
    async fn fetch_together(&self, found: Vec<(Key, Entry)>) -> Result<Vec<Bytes>> {
        let (key, entry) = found[0];
        let ranges = found.iter().filter_map(|(_, entry)| match entry.place {
            Place::Packed(_, at) => Some((u64::from(at), u64::from(at) + entry.size_bytes)),
            _ => None,
        });
        let ranges: Vec<_> = ranges.collect();
        let span = ranges.iter().copied().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let Some((start, end)) = span else {
            let max_bytes =
                if let Key::Result(_) = key { MAX_RESULT_BYTES } else { entry.size_bytes };
            return Ok(Vec::from_iter(self.bucket.get(&path_of(key, entry), max_bytes).await?));
        };
        let _memory = self.bucket.reserve(end - start).await;
        let span = self.bucket.get_range(&path_of(key, entry), start..end).await?;
        let Some(span) = span else { return Ok(Vec::new()) };
        // Copies, so that one value does not keep the whole span in memory.
        let cut = |(from, to)| span[(from - start) as usize..(to - start) as usize].to_vec().into();
        Ok(ranges.into_iter().map(cut).collect())
    }
}

pub(super) fn gaps<T>(items: &[Option<T>]) -> Vec<usize> {
    (0..items.len()).filter(|&at| items[at].is_none()).collect()
}
