use headrace_cas::{Backend, Error};
use object_store::ObjectStoreExt;

use super::{Call, HOUR, LARGE_BYTES, NOTICE, SharedBucket, noise, read};
use crate::fixture::{digest, result_with_stdout};

#[track_caller]
fn assert_unavailable<T>(outcome: Result<T, Error>) {
    let error = outcome.map(drop).unwrap_err();
    assert!(matches!(&error, Error::Unavailable(cause) if cause.contains("injected")), "{error}");
}

#[tokio::test]
async fn a_failure_is_never_taken_for_an_absence_or_a_success() {
    let shared = SharedBucket::new(None);
    let (a, b) = (shared.gateway().await, shared.gateway().await);
    let blob = a.put("there").await;
    shared.objects.fail(&[Call::Put, Call::Head, Call::Get]);
    assert_unavailable(b.store.missing(&[blob]).await);
    assert_unavailable(b.store.read(&[blob]).await);
    assert_unavailable(b.store.result("", digest("action")).await);
    assert_unavailable(b.store.put_result("", digest("action"), &result_with_stdout(blob)).await);

    shared.objects.fail(&[Call::Put]);
    assert_unavailable(b.store.write(&[(digest("new"), "new".into())]).await);
    assert_unavailable(b.store.missing(&[digest("new")]).await);
    shared.objects.fail(&[]);
    assert!(b.has(digest("new")).await && a.has(digest("new")).await);
}

#[tokio::test]
async fn a_failed_multipart_upload_is_aborted_and_a_lost_answer_is_no_failure() {
    let shared = SharedBucket::new(None);
    let (a, data) = (shared.gateway().await, noise(LARGE_BYTES));
    let blobs = [(digest(&data), data.into())];
    shared.objects.fail(&[Call::Part]);
    assert_unavailable(a.store.write(&blobs).await);
    assert_eq!(
        (shared.objects.take(Call::Abort), shared.objects.under("v1/data").await),
        (1, vec![])
    );
    shared.objects.fail(&[Call::Complete]);
    a.store.write(&blobs).await.unwrap();
    assert!(shared.gateway().await.has(blobs[0].0).await);
}

#[tokio::test]
async fn a_damaged_blob_is_never_served_and_every_gateway_asks_for_it_again() {
    let damages: [fn(&mut Vec<u8>); 3] =
        [|data| data[7] ^= 1, |data| data.truncate(50), |data| data.push(0)];
    for (len, damage) in [100, 9 << 20].into_iter().flat_map(|len| damages.map(|it| (len, it))) {
        let shared = SharedBucket::new(None);
        let (a, b, c) = (shared.gateway().await, shared.gateway().await, shared.gateway().await);
        let mut data = noise(len);
        let blob = a.put(data.clone()).await;
        assert!(c.has(blob).await);
        damage(&mut data);
        shared
            .objects
            .memory
            .put(&shared.objects.copies(blob).await[0], data.into())
            .await
            .unwrap();
        assert!(matches!(b.store.reader(blob).await, Err(Error::Missing(_))));
        assert_eq!(b.store.usage().used_bytes, 0);

        shared.pass(NOTICE, &[&a, &c]).await;
        assert!(!c.has(blob).await);
        assert!(a.has(blob).await, "its disk has a good copy");
        assert!(read(&b.store, blob).await == Some(noise(len)));
    }
}

#[tokio::test]
async fn a_damaged_result_is_a_miss() {
    let shared = SharedBucket::new(None);
    let a = shared.gateway().await;
    a.store.put_result("", digest("action"), &Default::default()).await.unwrap();
    let path = shared.objects.under("v1/data").await.remove(0).location;
    for damaged in [vec![], vec![b'0'; 64]] {
        shared.objects.memory.put(&path, damaged.into()).await.unwrap();
        assert_eq!(shared.gateway().await.store.result("", digest("action")).await.unwrap(), None);
    }
}

#[tokio::test]
async fn gateways_notice_that_the_bucket_was_emptied() {
    let shared = SharedBucket::new(None);
    let (a, b) = (shared.gateway().await, shared.gateway().await);
    let blob = a.put("gone").await;
    assert!(b.has(blob).await);
    for object in shared.objects.under("v1").await {
        shared.objects.memory.delete(&object.location).await.unwrap();
    }
    shared.pass(NOTICE, &[&a, &b]).await;
    assert!(!b.has(blob).await);
}

#[tokio::test]
async fn under_random_faults_a_hit_has_its_blobs_in_the_bucket_for_the_minimum_retention() {
    let (mut hits, mut deleted) = (0, 0);
    for seed in 0..4 {
        let (shared, mut random) = (SharedBucket::new(Some(200)), fastrand::Rng::with_seed(seed));
        let gateways = [shared.gateway().await, shared.gateway().await, shared.gateway().await];
        let mut promises = Vec::new();
        shared.objects.fail_one_in(12, seed);
        for step in 0..200 {
            let (store, name) = (&gateways[random.usize(..3)].store, random.u8(..25).to_string());
            let (action, blob) = (digest(format!("make {name}")), digest(&name));
            match store.result("", action).await {
                Ok(Some(_)) => promises.push((blob, step + 10)),
                Ok(None) if store.write(&[(blob, name.into())]).await.is_ok() => {
                    _ = store.put_result("", action, &result_with_stdout(blob)).await;
                }
                _ => {}
            }
            shared.objects.pass(HOUR / 10);
            for gateway in &gateways {
                while gateway.store.maintain_bucket_once().await.is_err() {}
            }
            for (blob, _) in promises.iter().filter(|(_, until)| step < *until) {
                assert_ne!(shared.objects.copies(*blob).await, [], "seed {seed}, step {step}");
            }
        }
        hits += promises.len();
        deleted += usize::from(shared.objects.under("v1/data/5").await.is_empty());
    }
    assert!(hits > 100 && deleted == 4, "{hits} hits; {deleted} runs deleted");
}
