use std::time::Duration;

use headrace_cas::store::Retention;
use object_store::ObjectStoreExt;

use super::{Call, DAY, HOUR, NOTICE, SharedBucket, noise, read, rich_result};
use crate::fixture::{digest, directory, result_with_stdout};

async fn a_result_in_use_keeps_all_its_blobs_and_the_rest_is_deleted(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (a, b) = (shared.gateway().await, shared.gateway().await);
    let (result, blobs) = rich_result(&a).await;
    a.store.put_result("", digest("used"), &result).await.unwrap();
    let unused = a.put("unused").await;
    a.store.put_result("", digest("unused"), &result_with_stdout(unused)).await.unwrap();
    for user in [&a, &b, &b, &a] {
        shared.next_generation(&[&a, &b]).await;
        assert_eq!(user.store.result("", digest("used")).await.unwrap().as_ref(), Some(&result));
    }
    shared.next_generation(&[&a, &b]).await;
    shared.gateway().await.cas().read(&blobs).await.unwrap();
    assert_eq!(shared.objects.copies(unused).await, []);
    assert_eq!(a.store.result("", digest("unused")).await.unwrap(), None);

    shared.next_generation(&[&a, &b]).await;
    assert_eq!(shared.objects.data().await, []);
    assert_eq!(shared.objects.under("v1/state").await.len(), 4, "two generations, clock and id");
}

async fn a_result_that_has_lost_any_blob_is_a_miss(format: u32) {
    for lost in 0..5 {
        let shared = SharedBucket::new(format, None);
        let a = shared.gateway().await;
        let (result, blobs) = rich_result(&a).await;
        a.store.put_result("", digest("action"), &result).await.unwrap();
        shared.objects.memory.delete(&shared.objects.copies(blobs[lost]).await[0]).await.unwrap();
        assert_eq!(shared.gateway().await.store.result("", digest("action")).await.unwrap(), None);
    }
}

async fn the_inputs_of_a_live_action_outlast_any_number_of_generations(format: u32) {
    let shared = SharedBucket::new(format, None);
    let a = shared.gateway().await;
    let (file, command) = (a.put("file").await, a.put("command").await);
    let root = a.put_message(&directory(&[("file", file)], &[])).await;
    let (first, second) =
        (a.store.hold(root, &[command]).await, a.store.hold(root, &[command]).await);
    drop(first.unwrap());
    for _ in 0..4 {
        shared.next_generation(&[&a]).await;
    }
    shared.gateway().await.cas().read(&[root, file, command]).await.unwrap();
    drop(second.unwrap());
    for _ in 0..2 {
        shared.next_generation(&[&a]).await;
    }
    assert_eq!(shared.objects.data().await, []);
}

async fn gateways_on_either_side_of_a_new_generation_see_each_others_writes(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (ahead, behind) = (shared.gateway().await, shared.gateway().await);
    shared.pass(DAY + HOUR, &[&ahead, &behind]).await;
    shared.pass(NOTICE, &[&ahead]).await;
    let (new, old) = (ahead.put("new").await, behind.put("old").await);
    let copy = shared.objects.copies(new).await.remove(0);
    assert!(shared.objects.generation(1).await.iter().any(|it| it.location == copy));
    assert!(behind.has(new).await && ahead.has(old).await);
}

async fn the_writes_of_all_gateways_count_towards_the_size_limit(format: u32) {
    const MAX_BYTES: u64 = 1 << 20;
    const BLOB_BYTES: usize = 32 << 10;
    let shared = SharedBucket::new(format, Some(MAX_BYTES));
    let gateways = [&shared.gateway().await, &shared.gateway().await];
    let mut blobs = Vec::new();
    for round in 0..120 {
        blobs.push(gateways[round % 2].put(noise(BLOB_BYTES - round)).await);
        shared.pass(HOUR / 6, &gateways).await;
        let bytes: u64 = shared.objects.data().await.iter().map(|it| it.size).sum();
        assert!(bytes <= MAX_BYTES + 6 * BLOB_BYTES as u64, "{bytes} bytes in round {round}");
    }
    assert_eq!(shared.gateway().await.store.missing(&blobs[104..]).await.unwrap(), []);
}

async fn a_flood_does_not_cut_the_minimum_retention_short(format: u32) {
    let shared = SharedBucket::new(format, Some(1 << 10));
    let a = shared.gateway().await;
    let mut blobs = Vec::new();
    for round in 0..60 {
        blobs.push(a.put(noise(4000 + round)).await);
        shared.pass(HOUR / 10, &[&a]).await;
        let an_hour_old = blobs[round.saturating_sub(9)];
        assert_ne!(shared.objects.copies(an_hour_old).await, [], "round {round}");
    }
    assert_eq!(shared.objects.copies(blobs[30]).await, []);
}

async fn an_upload_that_a_generation_overtakes_is_moved_before_it_is_acknowledged(format: u32) {
    let shared = SharedBucket::new(format, None);
    let a = shared.gateway().await;
    shared.objects.take(Call::Put);
    let pause = shared.objects.pause.write().await;
    let overtake = async {
        while shared.objects.take(Call::Put) == 0 {
            tokio::task::yield_now().await;
        }
        shared.next_generation(&[&a]).await;
        shared.next_generation(&[&a]).await;
        drop(pause);
    };
    let (blob, ()) = tokio::join!(a.put("slow"), overtake);
    shared.pass(NOTICE, &[&a]).await;
    assert_eq!(shared.objects.copies(blob).await.len(), 1);
    assert_eq!(read(&shared.gateway().await.store, blob).await.unwrap(), b"slow");
}

async fn a_gateway_that_cannot_renew_its_view_stops_vouching_but_serves_its_disk(format: u32) {
    let retention = Retention::new(Duration::from_millis(40), DAY, None);
    let shared = SharedBucket { retention, ..SharedBucket::new(format, None) };
    let a = shared.gateway().await;
    let blob = a.put("kept").await;
    shared.objects.fail(&[Call::List]);
    let lapse = async {
        while a.store.missing(&[blob]).await.is_ok() {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(Duration::from_mins(1), lapse).await.unwrap();
    assert_eq!(read(&a.store, blob).await.unwrap(), b"kept");
    shared.objects.fail(&[]);
    assert!(a.has(blob).await);
}

async fn a_replaced_result_reaches_a_gateway_that_has_the_old_one(format: u32) {
    let retention = Retention::new(Duration::from_millis(40), DAY, None);
    let shared = SharedBucket { retention, ..SharedBucket::new(format, None) };
    let (a, b) = (shared.gateway().await, shared.gateway().await);
    let [old, new] = [a.put("old").await, b.put("new").await].map(result_with_stdout);
    a.store.put_result("", digest("action"), &old).await.unwrap();
    b.store.put_result("", digest("action"), &new).await.unwrap();
    let arrival = async {
        while a.store.result("", digest("action")).await.unwrap().unwrap() != new {
            tokio::task::yield_now().await;
        }
    };
    tokio::time::timeout(Duration::from_mins(1), arrival).await.unwrap();
}

in_both_formats! {
    a_result_in_use_keeps_all_its_blobs_and_the_rest_is_deleted,
    a_result_that_has_lost_any_blob_is_a_miss,
    the_inputs_of_a_live_action_outlast_any_number_of_generations,
    gateways_on_either_side_of_a_new_generation_see_each_others_writes,
    the_writes_of_all_gateways_count_towards_the_size_limit,
    a_flood_does_not_cut_the_minimum_retention_short,
    an_upload_that_a_generation_overtakes_is_moved_before_it_is_acknowledged,
    a_gateway_that_cannot_renew_its_view_stops_vouching_but_serves_its_disk,
    a_replaced_result_reaches_a_gateway_that_has_the_old_one,
}
