//! A store that is large enough to pack its small blobs, with its real index.

use std::fs;

use bytes::Bytes;
use headrace_cas::{Digest, DigestFunction, Error};

use crate::fixture::{BLOCK, Fixture, digest, directory, result_with_stdout, stored_files};

/// The least that has packs.
const BLOCKS: u64 = (16 << 20) / BLOCK;
/// Past the point at which writers wait for a checkpoint.
const MANY: u64 = 101_000;

fn small(number: u64) -> (Digest, Bytes) {
    (digest(number.to_le_bytes()), Bytes::copy_from_slice(&number.to_le_bytes()))
}

async fn with_many() -> (Fixture, Vec<Digest>) {
    let (f, blobs) = (Fixture::with_blocks(4 * BLOCKS), (0..MANY).map(small).collect::<Vec<_>>());
    let digests = blobs.iter().map(|(digest, _)| *digest).collect();
    f.cas().write(blobs).await.unwrap();
    (f, digests)
}

/// Writes this share of the store, in packed blobs that nothing names.
async fn churn(f: &Fixture, eighths: u64) {
    for _ in 0..eighths * BLOCKS / 8 / 8 {
        f.put(fastrand::u128(..).to_le_bytes().repeat(2048)).await;
    }
}

#[tokio::test]
async fn small_blobs_share_files_and_outlast_a_restart_and_a_damaged_index() {
    let (f, digests) = with_many().await;
    f.store.put_result("", digest("action"), &result_with_stdout(digests[7])).await.unwrap();
    let (usage, sample) =
        (f.store.usage(), digests.iter().copied().step_by(97).collect::<Vec<_>>());
    assert!(usage.used_bytes < MANY * 120 && stored_files(&f.folder).len() < 20, "{usage:?}");
    let mut folder = f.close();
    for damages_index in [false, true] {
        let tables: Vec<_> = fs::read_dir(folder.path().join("index/tables")).unwrap().collect();
        assert!(!tables.is_empty());
        for table in tables.into_iter().filter(|_| damages_index) {
            fs::write(table.unwrap().path(), "damaged").unwrap();
        }
        let f = Fixture::open(folder, 4 * BLOCKS);
        assert_eq!(f.store.usage(), usage);
        assert_eq!(f.store.missing(&sample).await.unwrap(), []);
        assert_eq!(f.cas().read(&sample[..2]).await.unwrap(), [small(0).1, small(97).1]);
        assert!(f.store.result("", digest("action")).await.unwrap().is_some());
        folder = f.close();
    }
}

#[tokio::test]
async fn a_packed_blob_stays_while_it_is_used_or_held_and_then_goes() {
    let f = Fixture::with_blocks(BLOCKS);
    let (used, held, idle) = (f.put("used").await, f.put("held").await, f.put("idle").await);
    let hold = f.store.hold(f.put_message(&directory(&[("held", held)], &[])).await, &[]).await;
    for _ in 0..12 {
        churn(&f, 2).await;
        assert!(f.has(used).await && f.store.usage().used_bytes <= BLOCKS * BLOCK);
    }
    let on_disk: u64 = stored_files(&f.folder).iter().map(|it| it.metadata().unwrap().len()).sum();
    assert!((BLOCKS * BLOCK / 10 * 9..=BLOCKS * BLOCK).contains(&on_disk), "{on_disk}");
    assert_eq!(f.store.missing(&[used, held, idle]).await.unwrap(), [idle]);
    drop(hold.unwrap());
    churn(&f, 9).await;
    assert_eq!(f.store.missing(&[used, held]).await.unwrap(), [used, held]);
}

#[tokio::test]
async fn a_blob_is_found_by_its_hash_however_it_arrived() {
    let f = Fixture::with_blocks(BLOCKS);
    for size in [0, 1, 64 << 10, (64 << 10) + 1, 300_000] {
        let (data, function) = (vec![size as u8; size], DigestFunction::Sha256);
        let mut upload = f.store.upload_unnamed(function);
        data.chunks(50_000).for_each(|piece| upload.append(piece).unwrap());
        let blob = upload.digest();
        assert_eq!(f.store.find(function, &blob.hex()).await.unwrap().is_some(), size == 0);
        upload.commit().unwrap();
        assert_eq!(f.store.find(function, &blob.hex()).await.unwrap(), Some(digest(&data)));
        assert_eq!(f.cas().read(&[blob]).await.unwrap(), [data]);
        assert!(!f.has(Digest::parse(function, &blob.hex(), size as i64 + 1).unwrap()).await);
    }
}

#[tokio::test]
async fn a_blob_that_is_damaged_while_the_store_runs_is_dropped_by_whoever_reads_it() {
    for (size, is_copied) in [(1000, false), (300_000, false), (300_000, true)] {
        let (f, data) = (Fixture::with_blocks(BLOCKS), vec![5; size]);
        let others = (0..100).map(small);
        f.cas()
            .write(others.chain([(digest(&data), data.clone().into())]).collect())
            .await
            .unwrap();
        for path in stored_files(&f.folder) {
            let mut content = fs::read(&path).unwrap();
            let place = content.windows(100).rposition(|it| it == &data[..100]);
            place.into_iter().for_each(|place| content[place] ^= 1);
            fs::write(path, content).unwrap();
        }
        let read = match f.store.reader(digest(&data)).await {
            Ok(reader) if is_copied => reader.copy_to(tempfile::tempfile().unwrap().into()).await,
            Ok(reader) => {
                assert_eq!(reader.read_at(0, 200_000).await.unwrap(), data[..200_000]);
                reader.read_at(200_000, u64::MAX).await.map(drop)
            }
            Err(error) => Err(error),
        };
        assert!(matches!(read, Err(Error::Missing(_))), "{read:?}");
        assert!(!f.has(digest(&data)).await);
        assert_eq!(f.cas().read(&[f.put(data.clone()).await]).await.unwrap(), [data]);
    }
}

#[tokio::test]
async fn many_uploads_of_one_blob_evict_for_one() {
    let (f, data) = (Fixture::with_blocks(10), vec![1; 4 * BLOCK as usize]);
    let kept = f.put("kept").await;
    let mut uploads: Vec<_> = (0..8).map(|_| f.store.upload(digest(&data)).unwrap()).collect();
    for piece in data.chunks(1000) {
        uploads.iter_mut().for_each(|upload| upload.append(piece).unwrap());
    }
    uploads.into_iter().for_each(|upload| upload.commit().unwrap());
    assert_eq!(f.store.missing(&[kept, digest(&data)]).await.unwrap(), []);
    assert_eq!(f.store.usage().used_bytes, 5 * BLOCK);
}

#[tokio::test]
async fn racing_writers_readers_and_holds_lose_no_held_blob_and_read_no_wrong_one() {
    let f = Fixture::with_blocks(BLOCKS);
    let tasks = (0..6).map(|seed| {
        let (store, cas, mut random) = (f.store.clone(), f.cas(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            for _ in 0..250 {
                let number = random.u32(..1000);
                let data = Bytes::from(number.to_le_bytes().repeat(4000 << (number % 4)));
                let blob = digest(&data);
                let hold = match store.hold(digest(""), &[blob]).await {
                    Err(Error::Missing(_)) => {
                        cas.write(vec![(blob, data)]).await.unwrap();
                        continue;
                    }
                    hold => hold.unwrap(),
                };
                cas.write(vec![small(random.u64(..))]).await.unwrap();
                assert_eq!(cas.read(&[blob]).await.unwrap(), [data]);
                drop(hold);
            }
        })
    });
    futures_util::future::try_join_all(tasks).await.unwrap();
    let usage = f.store.usage();
    assert!(usage.evicted_files > 100 && usage.used_bytes <= usage.max_bytes, "{usage:?}");
}
