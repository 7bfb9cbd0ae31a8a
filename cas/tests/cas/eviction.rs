use headrace_cas::Error;

use crate::fixture::{BLOCK, Fixture, digest, directory, stored_files};

#[tokio::test]
async fn the_least_recently_used_blob_goes_first() {
    let f = Fixture::with_blocks(3);
    let (asked, read, idle) = (f.put("asked").await, f.put("read").await, f.put("idle").await);
    assert!(f.has(asked).await);
    f.cas().read(&[read]).await.unwrap();
    f.churn(1).await;
    assert_eq!(f.store.missing(&[asked, read, idle]).await.unwrap(), [idle]);
    assert_eq!(stored_files(&f.folder).len(), 3);
}

#[tokio::test]
async fn held_inputs_stay_until_the_last_hold_goes() {
    let f = Fixture::with_blocks(8);
    let file = f.put("input").await;
    let shared = f.put_message(&directory(&[("file", file)], &[])).await;
    let first = f.put_message(&directory(&[], &[("a", shared)])).await;
    let second = f.put_message(&directory(&[], &[("b", shared)])).await;
    let first_hold = f.store.hold(first, &[]).await.unwrap();
    let second_hold = f.store.hold(second, &[]).await.unwrap();
    drop(first_hold);
    f.churn(20).await;
    assert_eq!(f.store.missing(&[file, shared, first, second]).await.unwrap(), [first]);
    drop(second_hold);
    assert_eq!(f.store.usage().held_bytes, 0);
    f.churn(8).await;
    assert!(!f.has(file).await);
}

#[tokio::test]
async fn a_store_full_of_held_inputs_refuses_writes_until_there_is_room() {
    let f = Fixture::with_blocks(2);
    let file = f.put("input").await;
    let root = f.put_message(&directory(&[("file", file)], &[])).await;
    let hold = f.store.hold(root, &[]).await.unwrap();
    let refusal = f.cas().write(vec![(digest("new"), "new".into())]).await.unwrap_err();
    assert!(matches!(&refusal, Error::Full(why) if why.contains("live actions")), "{refusal}");
    drop(hold);
    assert!(f.has(f.put("new").await).await);
}

#[tokio::test]
async fn an_upload_takes_room_only_for_what_arrived() {
    let f = Fixture::with_blocks(4);
    let kept = f.put("kept").await;
    let data = vec![7; 4 * BLOCK as usize];
    let mut upload = f.store.upload(digest(&data)).unwrap();
    upload.append(&data[..10]).unwrap();
    assert_eq!(f.store.usage().used_bytes, 2 * BLOCK);
    drop(upload);
    assert_eq!((f.store.usage().used_bytes, stored_files(&f.folder).len()), (BLOCK, 1));
    assert!(f.has(kept).await);
}

#[tokio::test]
async fn an_open_reader_outlives_eviction() {
    let f = Fixture::with_blocks(40);
    let data = vec![3; 30 * BLOCK as usize];
    let blob = f.put(data.clone()).await;
    let reader = f.store.reader(blob).await.unwrap();
    f.churn(40).await;
    assert!(!f.has(blob).await);
    assert_eq!(reader.read_at(5, u64::MAX).await.unwrap(), data[5..]);
}

#[tokio::test]
async fn racing_writers_and_evictions_keep_index_and_disk_in_step() {
    let f = Fixture::with_blocks(16);
    let tasks = (0..8).map(|seed| {
        let (cas, mut random) = (f.cas(), fastrand::Rng::with_seed(seed));
        tokio::spawn(async move {
            for _ in 0..200 {
                let data = random.u8(..32).to_string();
                cas.write(vec![(digest(&data), data.clone().into())]).await.unwrap();
                let blob = cas.try_read(&[digest(&data)]).await.unwrap().remove(0);
                assert!(blob.is_none_or(|blob| blob == data));
            }
        })
    });
    futures_util::future::try_join_all(tasks).await.unwrap();
    let usage = f.store.usage();
    assert_eq!(stored_files(&f.folder).len() as u64, usage.files);
    assert_eq!(usage.used_bytes, usage.files * BLOCK);
    assert!(usage.files <= 16 && usage.evicted_files > 0, "{usage:?}");
}

/// A tree of 300 files of one block each.
async fn large_tree(f: &Fixture) -> headrace_cas::Digest {
    let mut files = Vec::new();
    for number in 0..300 {
        files.push((number.to_string(), f.put(format!("input {number}")).await));
    }
    let files: Vec<_> = files.iter().map(|(name, digest)| (&**name, *digest)).collect();
    f.put_message(&directory(&files, &[])).await
}

#[tokio::test]
async fn a_large_tree_stays_held_after_its_action_until_the_room_is_needed() {
    let f = Fixture::with_blocks(1000);
    drop(f.store.hold(large_tree(&f).await, &[]).await.unwrap());
    assert!(f.store.usage().held_bytes > 300 * 4096);
    f.put(vec![1; 900 * 4096]).await;
    assert_eq!(f.store.usage().held_bytes, 0);

    let crowded = Fixture::with_blocks(500);
    drop(crowded.store.hold(large_tree(&crowded).await, &[]).await.unwrap());
    assert_eq!(crowded.store.usage().held_bytes, 0);
}

#[tokio::test]
async fn a_recent_tree_does_not_keep_the_folder_locked() {
    let f = Fixture::with_blocks(1000);
    let root = large_tree(&f).await;
    drop(f.store.hold(root, &[]).await.unwrap());
    assert!(Fixture::open(f.close(), 1000).has(root).await);
}
