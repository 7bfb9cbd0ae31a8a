//! The log and the index, with the short rounds and frequent saves of a test build.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, future};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use object_store::{ObjectStore, ObjectStoreExt};
use tempfile::{TempDir, tempdir};

use super::names::PackName;
use super::{Bucket, BucketStore, Retention, names};
use crate::store::tests::{blob, result};
use crate::store::{BlobStore, Key};
use crate::{Digest, DigestFunction, Store};

async fn gateway(objects: Arc<dyn ObjectStore>, folder: &TempDir) -> BucketStore {
    let retention = Retention::new(Duration::from_hours(1), Duration::from_hours(1), None);
    let bucket = Bucket::open(objects, retention).await.unwrap();
    BucketStore::new(bucket, folder.path().join("bucket"), Default::default())
}

async fn write(store: &BucketStore, count: usize) -> Vec<Digest> {
    let blobs: Vec<_> = (0..count).map(|_| blob(DigestFunction::Blake3, 20)).collect();
    let values: Vec<_> = blobs.iter().map(|(it, data)| (Key::Blob(*it), data.clone())).collect();
    store.write(&values).await.unwrap();
    blobs.into_iter().map(|(digest, _)| digest).collect()
}

/// Enough for some rounds, and for some saves of the index.
async fn fill(objects: &Arc<InMemory>) -> Vec<Digest> {
    let folder = tempdir().unwrap();
    let (writer, mut digests) = (gateway(objects.clone(), &folder).await, Vec::new());
    for _ in 0..40 {
        digests.extend(write(&writer, 150).await);
    }
    digests
}

async fn paths(objects: &InMemory, folder: &str) -> Vec<Path> {
    objects.list(Some(&folder.into())).map_ok(|it| it.location).try_collect().await.unwrap()
}

async fn overwrite(objects: &InMemory, paths: &[Path]) {
    for path in paths {
        objects.put(path, "damaged".into()).await.unwrap();
    }
}

/// Waits for the merging in the background too, which holds the folder.
async fn close(store: BucketStore) {
    let index = Arc::downgrade(&store.log.index);
    drop(store);
    let closed = async {
        while index.strong_count() > 0 {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(Duration::from_mins(1), closed).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_acknowledged_write_is_seen_at_once_by_gateways_of_any_speed() {
    let (objects, folders) = (Arc::new(InMemory::new()), [(); 4].map(|()| tempdir().unwrap()));
    let mut gateways = Vec::new();
    for (folder, (put_ms, entry_ms)) in folders.iter().zip([(3, 0), (5, 2), (200, 0), (11, 9)]) {
        let config = ThrottleConfig {
            wait_put_per_call: Duration::from_millis(put_ms),
            wait_list_per_entry: Duration::from_millis(entry_ms),
            ..ThrottleConfig::default()
        };
        gateways
            .push(gateway(Arc::new(ThrottledStore::new(objects.clone(), config)), folder).await);
    }
    let gateways = &gateways;
    let work = |at: usize| async move {
        let mut acknowledged = Vec::new();
        for turn in 0..25 {
            let (digest, data) = blob(DigestFunction::Blake3, 20);
            if gateways[at % 4].write(&[(Key::Blob(digest), data)]).await.is_ok() {
                let missing = gateways[(at + 1 + turn % 3) % 4].missing(&[digest]).await;
                assert_eq!(missing.unwrap(), []);
                acknowledged.push(digest);
            }
        }
        acknowledged
    };
    let acknowledged = future::join_all((0..12).map(work)).await.concat();
    assert!(acknowledged.len() > 250, "{} writes succeeded", acknowledged.len());
    let folder = tempdir().unwrap();
    for store in gateways.iter().chain([&gateway(objects, &folder).await]) {
        assert_eq!(store.missing(&acknowledged).await.unwrap(), []);
    }
}

#[tokio::test]
async fn single_writes_at_the_same_time_share_a_pack() {
    let (objects, folder) = (Arc::new(InMemory::new()), tempdir().unwrap());
    let store = gateway(objects.clone(), &folder).await;
    let digests = future::join_all((0..200).map(|_| write(&store, 1))).await.concat();
    let packs = paths(&objects, names::PACKS).await.len();
    assert!(packs <= 20, "{packs} packs");
    assert_eq!(gateway(objects, &folder).await.missing(&digests).await.unwrap(), []);
}

#[tokio::test]
async fn the_later_result_wins_though_its_writer_had_not_seen_the_earlier() {
    let (objects, folders) = (Arc::new(InMemory::new()), [(); 2].map(|()| tempdir().unwrap()));
    let both = [gateway(objects.clone(), &folders[0]).await, gateway(objects, &folders[1]).await];
    for turn in 0..30 {
        let (writer, reader) = (&both[turn / 3 % 2], &both[1 - turn / 3 % 2]);
        let (key, value) = result("action", &[turn as u8]);
        writer.write(&[(key, value.clone())]).await.unwrap();
        if turn % 3 == 0 {
            assert_eq!(reader.read(&[key]).await.unwrap(), [Some(value)]);
        }
    }
}

#[tokio::test]
async fn a_cold_gateway_reads_summaries_and_writes_again_those_that_are_lost() {
    let objects = Arc::new(InMemory::new());
    let (digests, summaries) = (fill(&objects).await, paths(&objects, names::SUMMARIES).await);
    assert_eq!(summaries.len(), 8);
    objects.delete(&summaries[2]).await.unwrap();
    overwrite(&objects, &summaries[5..6]).await;
    let folders = [(); 2].map(|()| tempdir().unwrap());
    assert_eq!(gateway(objects.clone(), &folders[0]).await.missing(&digests).await.unwrap(), []);
    // Only the summaries can now tell of these.
    overwrite(&objects, &paths(&objects, names::PACKS).await[..32]).await;
    assert_eq!(gateway(objects, &folders[1]).await.missing(&digests).await.unwrap(), []);
}

#[tokio::test]
async fn the_index_outlasts_a_restart_but_not_a_change_of_bucket() {
    let (objects, folder) = (Arc::new(InMemory::new()), tempdir().unwrap());
    let (digests, first) = (fill(&objects).await, gateway(objects.clone(), &folder).await);
    assert_eq!(first.missing(&digests).await.unwrap(), []);
    close(first).await;
    // Only the disk can now tell of these.
    overwrite(&objects, &paths(&objects, names::PACKS).await[..16]).await;
    overwrite(&objects, &paths(&objects, names::SUMMARIES).await[..4]).await;
    let second = gateway(objects, &folder).await;
    assert_eq!(second.missing(&digests).await.unwrap(), []);
    close(second).await;
    let elsewhere = gateway(Arc::new(InMemory::new()), &folder).await;
    assert!(elsewhere.missing(&digests).await.unwrap() == digests);
}

#[tokio::test]
async fn a_damaged_index_is_read_again_from_the_bucket() {
    let (objects, folder) = (Arc::new(InMemory::new()), tempdir().unwrap());
    let digests = fill(&objects).await;
    for part in [10, 2, 1] {
        let store = gateway(objects.clone(), &folder).await;
        let outcome = match store.missing(&digests).await {
            Err(_) => store.missing(&digests).await,
            outcome => outcome,
        };
        assert_eq!(outcome.unwrap(), []);
        close(store).await;
        for table in folder.path().join("bucket/tables").read_dir().unwrap() {
            let path = table.unwrap().path();
            let mut bytes = std::fs::read(&path).unwrap();
            let at = bytes.len() / part - 1;
            bytes[at] ^= 1;
            std::fs::write(path, bytes).unwrap();
        }
    }
    assert_eq!(gateway(objects, &folder).await.missing(&digests).await.unwrap(), []);
}

#[tokio::test]
async fn a_pack_that_is_cut_short_anywhere_gives_nothing_wrong() {
    let (objects, folder) = (Arc::new(InMemory::new()), tempdir().unwrap());
    let digests = write(&gateway(objects.clone(), &folder).await, 2).await;
    let keys: Vec<_> = digests.into_iter().map(Key::Blob).collect();
    let path = paths(&objects, names::PACKS).await.remove(0);
    let whole: Bytes = objects.get(&path).await.unwrap().bytes().await.unwrap();
    for len in 0..=whole.len() {
        let copy = objects.fork();
        copy.put(&path, whole.slice(..len).into()).await.unwrap();
        let values = gateway(Arc::new(copy), &folder).await.read(&keys).await.unwrap();
        for (key, value) in keys.iter().zip(values) {
            assert_eq!(value.map(|it| key.matches(&it)), (len == whole.len()).then_some(true));
        }
    }
}

#[tokio::test]
async fn a_pack_that_lands_after_its_round_closed_is_not_taken_for_stored() {
    let (objects, folders) = (Arc::new(InMemory::new()), [(); 3].map(|()| tempdir().unwrap()));
    let elsewhere = Arc::new(InMemory::new());
    let (digest, data) = blob(DigestFunction::Blake3, 20);
    let values = [(Key::Blob(digest), data)];
    gateway(elsewhere.clone(), &folders[0]).await.write(&values).await.unwrap();
    let late = paths(&elsewhere, names::PACKS).await.remove(0);

    let lagging = gateway(objects.clone(), &folders[1]).await;
    let ahead = gateway(objects.clone(), &folders[2]).await;
    lagging.catch_up().await.unwrap();
    let mut acknowledged = Vec::new();
    for _ in 0..12 {
        acknowledged.extend(write(&ahead, 1).await);
    }
    let pack = elsewhere.get(&late).await.unwrap().bytes().await.unwrap();
    objects.put(&late, pack.into()).await.unwrap();
    assert_eq!(lagging.missing(&acknowledged).await.unwrap(), []);
    lagging.write(&values).await.unwrap();
    assert_eq!(ahead.missing(&[digest]).await.unwrap(), []);
}

#[tokio::test]
async fn a_pack_with_a_damaged_index_is_written_again_by_a_gateway_that_had_read_it() {
    // With the round open or closed, and with the value whole or cut off.
    for (later_packs, is_cut) in [(0, false), (12, false), (0, true)] {
        let (objects, folders) = (Arc::new(InMemory::new()), [(); 2].map(|()| tempdir().unwrap()));
        let first = gateway(objects.clone(), &folders[0]).await;
        let digests = write(&first, 1).await;
        let path = paths(&objects, names::PACKS).await.remove(0);
        let mut pack = objects.get(&path).await.unwrap().bytes().await.unwrap().to_vec();
        pack[0] ^= 1;
        pack.truncate(pack.len() - usize::from(is_cut));
        objects.put(&path, pack.into()).await.unwrap();
        let second = gateway(objects.clone(), &folders[1]).await;
        assert_eq!(second.missing(&digests).await.unwrap(), digests);
        for _ in 0..later_packs {
            write(&second, 1).await;
        }
        if later_packs == 0 {
            first.advance().await.unwrap();
        }
        first.catch_up().await.unwrap();
        first.restore().await.unwrap();
        for store in [&first, &second] {
            assert_eq!(store.missing(&digests).await.unwrap().len(), usize::from(is_cut));
        }
        let key = Key::Blob(digests[0]);
        let value = second.read(&[key]).await.unwrap().remove(0);
        assert_eq!(value.is_some_and(|it| key.matches(&it)), !is_cut);
    }
}

#[tokio::test]
async fn rounds_of_a_generation_that_has_not_begun_are_passed_over_and_deleted() {
    let (objects, folder) = (Arc::new(InMemory::new()), tempdir().unwrap());
    let round = names::first_round(50);
    let strays =
        [PackName { round, id: 1, entries: 1 }.path(), names::of_round(names::SUMMARIES, round)];
    overwrite(&objects, &strays).await;
    let store = gateway(objects.clone(), &folder).await;
    let digests = write(&store, 1).await;
    store.sweep().await.unwrap();
    let left = paths(&objects, "v2").await;
    assert_eq!(left.iter().map(names::parse_round).collect::<Vec<_>>(), [Some(0)]);
    assert_eq!(store.missing(&digests).await.unwrap(), []);
}

#[tokio::test]
async fn the_store_evicts_when_the_index_finds_the_disk_full() {
    let folder = tempdir().unwrap();
    let retention = Retention::new(Duration::from_hours(1), Duration::from_hours(1), None);
    let bucket = Bucket::open(Arc::new(InMemory::new()), retention).await.unwrap();
    let store = Store::open(folder.path(), Some(64 << 20)).unwrap().with_bucket(bucket);
    let (digest, data) = blob(DigestFunction::Blake3, 1 << 20);
    store.put(digest, &data).unwrap();
    let index = &store.bucket.as_ref().unwrap().0.log.index;
    let write = || match store.usage().evicted_files {
        0 => Err(std::io::ErrorKind::StorageFull.into()),
        _ => Ok(()),
    };
    index.with_room(write).unwrap();
}
