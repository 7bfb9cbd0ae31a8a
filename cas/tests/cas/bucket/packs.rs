//! How many requests format 2 needs.

use bytes::Bytes;
use headrace_cas::{Backend, Digest};

use super::{Call, SharedBucket};
use crate::fixture::digest;

fn blobs(numbers: std::ops::Range<u32>) -> (Vec<Digest>, Vec<(Digest, Bytes)>) {
    let blob = |number: u32| (digest(number.to_string()), number.to_string().into());
    numbers.map(blob).map(|blob| (blob.0, blob)).unzip()
}

#[tokio::test]
async fn batches_and_a_cold_gateway_need_few_requests() {
    let shared = SharedBucket::new(2, None);
    let a = shared.gateway().await;
    shared.objects.take_all();
    for batch in 0..30 {
        let (digests, blobs) = blobs(batch * 100..(batch + 1) * 100);
        assert_eq!(a.store.missing(&digests).await.unwrap(), digests);
        a.store.write(&blobs).await.unwrap();
    }
    let requests = shared.objects.take_all();
    assert!(requests <= 30 * 5 + 1, "{requests} requests to write");

    let (b, (digests, blobs)) = (shared.gateway().await, blobs(0..6000));
    shared.objects.take_all();
    assert!(b.store.missing(&digests).await.unwrap() == digests[3000..]);
    let requests = shared.objects.take_all();
    assert!(requests <= 30 + 3, "{requests} requests to look up");
    let read = b.store.read(&digests[..3000]).await.unwrap();
    assert!(read.into_iter().zip(blobs).all(|(read, (_, written))| read == Some(written)));
    assert_eq!(shared.objects.take_all(), 30);
}

#[tokio::test]
async fn small_blobs_move_to_a_new_generation_a_pack_at_a_time() {
    let shared = SharedBucket::new(2, None);
    let (a, (digests, blobs)) = (shared.gateway().await, blobs(0..500));
    a.store.write(&blobs).await.unwrap();
    shared.next_generation(&[&a]).await;
    let b = shared.gateway().await;
    shared.objects.take_all();
    assert_eq!(b.store.missing(&digests[..400]).await.unwrap(), []);
    assert!(shared.objects.take(Call::Get) <= 4 && shared.objects.take(Call::Put) <= 3);
    shared.next_generation(&[&a, &b]).await;
    assert!(shared.gateway().await.store.missing(&digests).await.unwrap() == digests[400..]);
}

#[tokio::test]
async fn calls_that_need_the_same_small_blobs_do_not_each_move_them() {
    let shared = SharedBucket::new(2, None);
    let (a, (digests, blobs)) = (shared.gateway().await, blobs(0..500));
    a.store.write(&blobs).await.unwrap();
    shared.next_generation(&[&a]).await;
    shared.objects.take_all();
    let calls = futures_util::future::try_join_all((0..50).map(|_| a.store.missing(&digests)));
    assert_eq!(calls.await.unwrap().concat(), []);
    let reads = shared.objects.take(Call::Get);
    assert!(reads <= 4, "the pack was read {reads} times");
}
