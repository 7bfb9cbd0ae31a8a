//! Telling the log about the objects of format 1, so that a miss need not ask for each of them.
//!
//! The objects stay where they are until they are used or their generation retires. Gateways share
//! the work by taking parts at random, and a part that is done twice does no harm.

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::ObjectMeta;

use super::names::{self, Marker};
use super::pack::{MAX_ENTRIES, Place, Version};
use super::reading::{has_size, old_entry};
use super::{BucketStore, unavailable};
use crate::Result;

impl BucketStore {
    pub(in crate::store) async fn import(&self) -> Result<()> {
        while let Some(marker @ Marker::Imported { generation, part, .. }) =
            self.bucket.next_import().await?
        {
            self.log.catch_up().await?;
            let objects = self.bucket.list_old_objects(generation, &format!("{part:x}"));
            let mut pages = objects.try_chunks(MAX_ENTRIES);
            while let Some(page) = pages.try_next().await.map_err(|it| unavailable(it.1))? {
                self.import_page(generation, page).await?;
            }
            self.bucket.write_marker(marker).await?;
            self.bucket.read_state().await?;
            tracing::info!(generation, part, "indexed a sixteenth of a generation of format 1");
        }
        Ok(())
    }

    async fn import_page(&self, generation: u64, page: Vec<ObjectMeta>) -> Result<()> {
        let objects = page.iter().filter_map(|object| {
            let key = names::parse_object(&object.location).filter(|it| has_size(*it, object.size));
            Some((key?, old_entry(generation, object.size)))
        });
        let (keys, entries): (Vec<_>, Vec<_>) = objects.unzip();
        let (known, mut records) = (self.indexed(&keys).await?, Vec::new());
        for ((key, mut entry), known) in keys.into_iter().zip(entries).zip(known) {
            // A removal deletes the object, so this one has been written since.
            if known.is_some_and(|it| it.place == Place::Removed && it.generation == generation) {
                entry.version = Version::after(known, generation);
            }
            if known != Some(entry) {
                records.push((key.into(), entry, Bytes::new()));
            }
        }
        self.packer.commit(records).await
    }
}
