//! Gateways that allow format 2, beside and after those that need format 1.

use headrace_cas::DigestFunction::{Blake3, Sha256};
use headrace_cas::{Digest, Store};

use super::{HOUR, NOTICE, SharedBucket, noise, read, rich_result};
use crate::fixture::{digest, result_with_stdout};

/// One bucket, for gateways of format 1 and for the others.
fn both() -> (SharedBucket, SharedBucket) {
    let old = SharedBucket::new(1, None);
    (SharedBucket { objects: old.objects.clone(), max_format: 2, ..old }, old)
}

async fn assert_found(store: &Store, blob: Digest) {
    assert_eq!(store.find(Sha256, &blob.hex()).await.unwrap(), Some(blob));
    assert_eq!(store.find(Blake3, &blob.hex()).await.unwrap(), None);
}

#[tokio::test]
async fn format_2_is_written_only_once_no_gateway_has_needed_format_1_for_a_while() {
    let (shared, held) = both();
    let (old, new) = (held.gateway().await, shared.gateway().await);
    for round in 0..3 {
        shared.pass(HOUR, &[&old, &new]).await;
        new.put(format!("beside the old one, {round}")).await;
    }
    shared.pass(NOTICE, &[&new]).await;
    new.put("while the old one restarts").await;
    assert_eq!(shared.objects.under("v2").await, []);
    shared.pass(HOUR, &[&new]).await;
    let packed = new.put("alone").await;
    assert!(shared.objects.copies(packed).await[0].as_ref().starts_with("v2/packs/"));
}

#[tokio::test]
async fn a_gateway_of_format_1_is_noticed_as_soon_as_it_has_started() {
    for first_to_write in 0..2 {
        let (shared, held) = both();
        let new = shared.gateway().await;
        let packed = new.put("before").await;
        let gateways = [&held.gateway().await, &new];
        let blob = gateways[first_to_write].put("after").await;
        assert!(gateways[1 - first_to_write].has(blob).await);
        assert!(new.has(packed).await);
        for blob in [blob, packed] {
            assert!(shared.objects.copies(blob).await[0].as_ref().starts_with("v1/data/"));
        }
    }
}

#[tokio::test]
async fn a_bucket_of_format_1_is_served_before_and_after_it_is_indexed() {
    let (shared, held) = both();
    let old = held.gateway().await;
    let (result, mut blobs) = rich_result(&old).await;
    old.store.put_result("", digest("action"), &result).await.unwrap();
    blobs.push(old.put(noise(100_000)).await);
    let absent: Vec<_> = (0..100).map(|number| digest(number.to_string())).collect();
    shared.objects.pass(HOUR);
    for is_indexed in [false, true] {
        let new = shared.gateway().await;
        for &blob in &blobs {
            assert_found(&new.store, blob).await;
            blob.verify(&read(&new.store, blob).await.unwrap()).unwrap();
        }
        assert_eq!(new.store.result("", digest("action")).await.unwrap().as_ref(), Some(&result));
        shared.objects.take_all();
        assert_eq!(new.store.missing(&absent).await.unwrap(), absent);
        assert_eq!(shared.objects.take_all(), if is_indexed { 2 } else { 102 });
        new.store.maintain_bucket_once().await.unwrap();
    }
    let new = shared.gateway().await;
    for _ in 0..2 {
        shared.next_generation(&[&new]).await;
        assert_eq!(new.store.missing(&blobs).await.unwrap(), []);
        assert_eq!(new.store.result("", digest("action")).await.unwrap().as_ref(), Some(&result));
    }
    assert_eq!(shared.objects.under("v1/data").await, []);
    shared.gateway().await.cas().read(&blobs).await.unwrap();
}

#[tokio::test]
async fn a_result_that_is_replaced_in_either_format_is_seen_in_the_other() {
    let (shared, held) = both();
    for (round, bucket) in [&held, &shared, &held, &shared].into_iter().enumerate() {
        shared.objects.pass(HOUR);
        let writer = bucket.gateway().await;
        writer.store.maintain_bucket_once().await.unwrap();
        let result = result_with_stdout(writer.put(round.to_string()).await);
        writer.store.put_result("", digest("action"), &result).await.unwrap();
        let seen = shared.gateway().await.store.result("", digest("action")).await.unwrap();
        assert_eq!(seen, Some(result), "round {round}");
    }
}

#[tokio::test]
async fn a_result_that_was_replaced_in_format_1_does_not_come_back_with_format_2() {
    let (shared, held) = both();
    let mut last = None;
    for bucket in [&shared, &held] {
        let writer = bucket.gateway().await;
        let result = result_with_stdout(writer.put(bucket.max_format.to_string()).await);
        writer.store.put_result("", digest("action"), &result).await.unwrap();
        last = Some(result);
    }
    shared.objects.pass(HOUR);
    for _before_and_after_the_import in 0..2 {
        let reader = shared.gateway().await;
        assert_eq!(reader.store.result("", digest("action")).await.unwrap(), last);
        reader.store.maintain_bucket_once().await.unwrap();
    }
}
