//! Summaries, which settle for all gateways which packs a closed round has.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt, PutMode};

use super::{Log, Tail};
use crate::Result;
use crate::store::bucket::names::{self, PackName};
use crate::store::bucket::pack::{MAX_SUMMARY_BYTES, Summary};
use crate::store::bucket::{View, unavailable};

const SUMMARIES_AT_ONCE: usize = 16;

impl Log {
    /// Goes as far as there are whole summaries without a gap.
    pub(super) async fn read_summaries(&self, tail: &mut Tail, view: View) -> Result<()> {
        let fetch = |object: ObjectMeta| async move {
            let round = names::parse_round(&object.location);
            let Some(round) = round.filter(|_| object.size <= MAX_SUMMARY_BYTES) else {
                return Ok(None);
            };
            let memory = self.bucket.reserve(object.size).await;
            Ok(self.summary(&object.location).await?.map(|summary| (round, summary, memory)))
        };
        let objects = self.bucket.list_rounds(names::SUMMARIES, tail.cursor);
        let mut summaries =
            objects.map_err(unavailable).map_ok(fetch).try_buffered(SUMMARIES_AT_ONCE).boxed();
        while let Some(Some((round, summary, _memory))) = summaries.try_next().await?
            && summary.from <= tail.cursor
        {
            self.adopt(tail, view, round, summary).await?;
        }
        Ok(())
    }

    /// Moves past a round that was closed before it was listed, which showed the packs in `new`.
    pub(super) async fn settle(
        &self,
        tail: &mut Tail,
        view: View,
        round: u64,
        new: Vec<PackName>,
    ) -> Result<()> {
        let path = names::of_round(names::SUMMARIES, round);
        let summary = match self.summary(&path).await? {
            Some(summary) => summary,
            None => {
                let mut indexes: Vec<_> = self.indexes(new).try_collect().await?;
                indexes.extend(tail.round(round).map(|(pack, index)| (*pack, index.clone())));
                indexes.retain(|(_, index)| !index.is_empty());
                indexes.sort_by_key(|(pack, _)| *pack);
                self.propose(&path, Summary { from: tail.cursor, indexes }).await?
            }
        };
        self.adopt(tail, view, round, summary).await
    }

    /// `None` if it is absent or damaged.
    async fn summary(&self, path: &Path) -> Result<Option<Summary>> {
        Ok(self.bucket.get(path, MAX_SUMMARY_BYTES).await?.as_ref().and_then(Summary::read))
    }

    /// Writes a summary unless another gateway was first, and gives the one that holds.
    async fn propose(&self, path: &Path, ours: Summary) -> Result<Summary> {
        let (objects, bytes) = (&self.bucket.objects, ours.write());
        if bytes.len() as u64 > MAX_SUMMARY_BYTES
            || objects.put_opts(path, bytes.clone().into(), PutMode::Create.into()).await.is_ok()
        {
            return Ok(ours);
        }
        if let Some(theirs) = self.summary(path).await? {
            return Ok(theirs);
        }
        // The one that is there is damaged, or the service has no conditional writes.
        objects.put(path, bytes.into()).await.map(|_| ours).map_err(unavailable)
    }

    async fn adopt(&self, tail: &mut Tail, view: View, round: u64, summary: Summary) -> Result<()> {
        for (pack, index) in &summary.indexes {
            if tail.packs.get(pack).is_none_or(Bytes::is_empty) {
                self.add(tail, view, *pack, index).await?;
            }
        }
        let is_named = |pack| summary.indexes.iter().any(|(named, _)| *named == pack);
        self.note_lost(tail, |pack| pack.round <= round && !is_named(pack));
        tail.skip_to(round + 1);
        Ok(())
    }
}
