//! What every [`BlobStore`] promises, run against each stack of layers.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::memory::InMemory;

use super::results::sealed;
use super::{
    BlobReader, BlobStore, Bucket, BucketStore, Disk, ExistenceCache, Key, MAX_SMALL_BYTES, Meter,
    Metered, Retention, Store, Tiered, Traffic, Verified,
};
use crate::{Digest, DigestFunction};

const SMALL: usize = MAX_SMALL_BYTES as usize;

pub(super) fn blob(function: DigestFunction, len: usize) -> (Digest, Bytes) {
    let mut data = vec![0; len];
    fastrand::fill(&mut data);
    (Digest::of(function, &data), data.into())
}

pub(super) fn result(name: &str, contents: &[u8]) -> (Key, Bytes) {
    let key = Digest::of(DigestFunction::Sha256, name.as_bytes());
    (Key::Result(key), sealed(key, contents).into())
}

fn resized(digest: Digest, size_bytes: u64) -> Digest {
    Digest::from_hash(digest.function(), digest.hash(), size_bytes)
}

async fn blobs_of_any_size_are_absent_until_written(store: &dyn BlobStore) {
    let sizes = [9, 300, SMALL, SMALL + 1, 300_000];
    for (&function, len) in DigestFunction::ALL.iter().flat_map(|it| sizes.map(|len| (it, len))) {
        let ((digest, data), (other, _)) = (blob(function, len), blob(function, len));
        let (key, wrong_size) = (Key::Blob(digest), resized(digest, len as u64 + 1));
        assert_eq!(store.missing(&[digest]).await.unwrap(), [digest]);
        assert_eq!(store.read(&[key]).await.unwrap(), [None]);
        assert_eq!(store.find(resized(digest, 0)).await.unwrap(), None);
        for _ in 0..2 {
            store.write(&[(key, data.clone())]).await.unwrap();
        }
        let asked = [other, digest, wrong_size, digest, other];
        assert_eq!(store.missing(&asked).await.unwrap(), [other, wrong_size, other]);
        let values = store.read(&asked.map(Key::Blob)).await.unwrap();
        assert!(values == [None, Some(data.clone()), None, Some(data), None], "{len} bytes");
        assert_eq!(store.find(resized(digest, 0)).await.unwrap(), Some(digest));
    }
}

async fn a_large_blob_is_copied_in_and_read_from_any_offset(store: &dyn BlobStore) {
    let (digest, data) = blob(DigestFunction::Blake3, 400_000);
    assert!(store.open(digest).await.unwrap().is_none());
    store.copy_from(&BlobReader::of_bytes(digest, data.clone())).await.unwrap();
    let reader = store.open(digest).await.unwrap().unwrap();
    for (offset, len) in [(0, 10), (10, 1000), (399_990, 10), (5, 0), (0, 400_000)] {
        let piece = reader.read_at(offset as u64, len as u64).await.unwrap();
        assert!(piece == data[offset..][..len], "{len} bytes at {offset}");
    }
}

async fn a_result_replaces_the_one_before(store: &dyn BlobStore) {
    for len in [10, SMALL + 1, 20, 30] {
        let (key, value) = result("action", &vec![7; len]);
        store.write(&[(key, value.clone())]).await.unwrap();
        assert!(store.read(&[key]).await.unwrap() == [Some(value)], "{len} bytes");
    }
}

async fn a_discarded_value_is_absent_until_written_again(store: &dyn BlobStore) {
    let blobs = [100, SMALL + 1].map(|len| blob(DigestFunction::Sha256, len));
    let blobs = blobs.map(|(digest, data)| (Key::Blob(digest), data));
    for (key, value) in blobs.into_iter().chain([result("damaged", b"result")]) {
        for _ in 0..2 {
            store.write(&[(key, value.clone())]).await.unwrap();
            assert!(store.read(&[key]).await.unwrap() == [Some(value.clone())]);
            store.discard(key).await.unwrap();
            assert!(store.read(&[key]).await.unwrap() == [None]);
            if let Key::Blob(digest) = key {
                assert_eq!(store.missing(&[digest]).await.unwrap(), [digest]);
            }
        }
    }
}

async fn writes_at_the_same_time_are_all_kept(store: &dyn BlobStore) {
    let blobs: Vec<_> = (0..60).map(|at| blob(DigestFunction::Sha256, 10 + at)).collect();
    let values: Vec<_> = blobs.iter().map(|(it, data)| (Key::Blob(*it), data.clone())).collect();
    futures_util::future::try_join_all(values.windows(3).map(|it| store.write(it))).await.unwrap();
    let (keys, values): (Vec<_>, Vec<_>) =
        values.into_iter().map(|(key, it)| (key, Some(it))).unzip();
    assert_eq!(store.read(&keys).await.unwrap(), values);
}

struct Parts(tempfile::TempDir);

impl Parts {
    fn disk(&self, max_bytes: u64) -> Disk {
        Disk::open(self.0.path(), Some(max_bytes)).unwrap()
    }

    async fn handle(format: u32) -> Arc<Bucket> {
        let retention = Retention::new(Duration::from_hours(1), Duration::from_hours(1), None);
        Bucket::open_with_max_format(Arc::new(InMemory::new()), retention, format).await.unwrap()
    }

    async fn bucket(&self, format: u32) -> BucketStore {
        BucketStore::new(
            Self::handle(format).await,
            self.0.path().join("bucket"),
            Default::default(),
        )
    }

    async fn whole(&self, format: u32) -> Arc<dyn BlobStore> {
        let store = Store::open(self.0.path(), Some(64 << 20)).unwrap();
        store.with_bucket(Self::handle(format).await).stack
    }
}

macro_rules! stacks {
    ($parts:ident: $($name:ident = $stack:expr;)*) => {$(
        #[tokio::test]
        async fn $name() {
            let $parts = Parts(tempfile::tempdir().unwrap());
            let store: &dyn BlobStore = &$stack;
            blobs_of_any_size_are_absent_until_written(store).await;
            a_large_blob_is_copied_in_and_read_from_any_offset(store).await;
            a_result_replaces_the_one_before(store).await;
            a_discarded_value_is_absent_until_written_again(store).await;
            writes_at_the_same_time_are_all_kept(store).await;
        }
    )*};
}

stacks! { parts:
    disk_with_packs = parts.disk(64 << 20);
    tiny_disk = parts.disk(1 << 20);
    verified_disk = Verified(parts.disk(64 << 20));
    metered_disk = Metered(parts.disk(64 << 20), Meter::default());
    existence_cache_over_a_disk = ExistenceCache::new(parts.disk(64 << 20));
    bucket = parts.bucket(2).await;
    bucket_of_format_1 = parts.bucket(1).await;
    verified_bucket = Verified(parts.bucket(2).await);
    existence_cache_over_a_bucket = ExistenceCache::new(parts.bucket(2).await);
    tiered = Tiered::new(parts.disk(64 << 20), parts.bucket(2).await);
    tiered_with_a_tiny_disk = Tiered::new(parts.disk(1 << 20), parts.bucket(2).await);
    every_layer = *parts.whole(2).await;
    every_layer_in_format_1 = *parts.whole(1).await;
}

#[tokio::test]
async fn the_meter_counts_calls_values_and_bytes() {
    let (parts, meter) = (Parts(tempfile::tempdir().unwrap()), Meter::default());
    let store = Metered(parts.disk(1 << 20), meter.clone());
    let [(there, data), (absent, _), (huge, too_much)] =
        [100, 50, 2 << 20].map(|len| blob(DigestFunction::Sha256, len));
    store.write(&[(Key::Blob(there), data)]).await.unwrap();
    store.missing(&[there, absent, absent]).await.unwrap();
    store.read(&[there, there, absent].map(Key::Blob)).await.unwrap();
    store.copy_from(&BlobReader::of_bytes(huge, too_much)).await.unwrap_err();
    let counted =
        Traffic { calls: 4, errors: 1, hits: 3, misses: 3, read_bytes: 200, written_bytes: 100 };
    assert_eq!(*meter.lock(), counted);
}
