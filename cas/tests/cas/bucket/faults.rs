use futures_util::FutureExt;
use headrace_cas::{Backend, Error};
use object_store::ObjectStoreExt;

use super::{Call, DAY, HOUR, LARGE_BYTES, NOTICE, SharedBucket, noise, read};
use crate::fixture::{digest, result_with_stdout};

#[track_caller]
fn assert_unavailable<T>(outcome: Result<T, Error>) {
    let error = outcome.map(drop).unwrap_err();
    assert!(matches!(&error, Error::Unavailable(cause) if cause.contains("injected")), "{error}");
}

async fn a_failure_is_never_taken_for_an_absence_or_a_success(format: u32) {
    let shared = SharedBucket::new(format, None);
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

async fn a_failed_multipart_upload_is_aborted_and_a_lost_answer_is_no_failure(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (a, data) = (shared.gateway().await, noise(LARGE_BYTES));
    let blobs = [(digest(&data), data.into())];
    shared.objects.fail(&[Call::Part]);
    assert_unavailable(a.store.write(&blobs).await);
    assert_eq!((shared.objects.take(Call::Abort), shared.objects.data().await), (1, vec![]));
    shared.objects.fail(&[Call::Complete]);
    a.store.write(&blobs).await.unwrap();
    assert!(shared.gateway().await.has(blobs[0].0).await);
}

async fn a_damaged_blob_is_never_served_and_every_gateway_asks_for_it_again(format: u32) {
    let damages: [fn(&mut Vec<u8>); 3] =
        [|data| data[7] ^= 1, |data| data.truncate(50), |data| data.push(0)];
    for (len, damage) in [100, 9 << 20].into_iter().flat_map(|len| damages.map(|it| (len, it))) {
        let shared = SharedBucket::new(format, None);
        let (a, b, c) = (shared.gateway().await, shared.gateway().await, shared.gateway().await);
        let blob = a.put(noise(len)).await;
        assert!(c.has(blob).await);
        let path = shared.objects.copies(blob).await.remove(0);
        let mut data = shared.objects.contents(&path).await;
        let mut value = data.split_off(data.len() - len);
        damage(&mut value);
        if !data.is_empty() && value.starts_with(&noise(len)) {
            // What follows the last value of a pack is never read.
            continue;
        }
        data.append(&mut value);
        shared.objects.memory.put(&path, data.into()).await.unwrap();
        assert!(matches!(b.store.reader(blob).await, Err(Error::Missing(_))));
        assert_eq!(b.store.usage().used_bytes, 0);

        shared.pass(NOTICE, &[&a, &c]).await;
        assert!(!c.has(blob).await);
        assert!(a.has(blob).await, "its disk has a good copy");
        assert!(read(&b.store, blob).await == Some(noise(len)));
    }
}

async fn a_damaged_result_is_a_miss(format: u32) {
    let shared = SharedBucket::new(format, None);
    let a = shared.gateway().await;
    let damages: [fn(&mut Vec<u8>); 2] = [|data| *data.last_mut().unwrap() ^= 1, Vec::clear];
    for damage in damages {
        a.store.put_result("", digest("action"), &Default::default()).await.unwrap();
        for object in shared.objects.data().await {
            let mut data = shared.objects.contents(&object.location).await;
            damage(&mut data);
            shared.objects.memory.put(&object.location, data.into()).await.unwrap();
        }
        assert_eq!(shared.gateway().await.store.result("", digest("action")).await.unwrap(), None);
    }
}

async fn gateways_notice_that_the_bucket_was_emptied(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (a, b) = (shared.gateway().await, shared.gateway().await);
    let blob = a.put("gone").await;
    assert!(b.has(blob).await);
    for object in shared.objects.under("").await {
        shared.objects.memory.delete(&object.location).await.unwrap();
    }
    shared.pass(NOTICE, &[&a, &b]).await;
    assert!(!b.has(blob).await);
}

async fn under_random_faults_a_hit_has_its_blobs_in_the_bucket_for_the_minimum_retention(
    format: u32,
) {
    let (mut hits, mut deleted) = (0, 0);
    for seed in 0..4 {
        let (shared, mut random) =
            (SharedBucket::new(format, Some(200)), fastrand::Rng::with_seed(seed));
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
        deleted += usize::from(shared.objects.generation(5).await.is_empty());
    }
    assert!(hits > 100 && deleted == 4, "{hits} hits; {deleted} runs deleted");
}

async fn a_refused_delete_keeps_only_its_own_object(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (a, mut blobs) = (shared.gateway().await, Vec::new());
    blobs.push(a.put(noise(100_000)).await);
    shared.objects.refuse_to_delete(&blobs[0].hex());
    shared.objects.refuse_to_delete("wrote-");
    let mut failures = 0;
    for round in 1..=5 {
        for time in [NOTICE, DAY + HOUR, NOTICE] {
            blobs.push(a.put(noise(100_000 + blobs.len())).await);
            shared.objects.pass(time);
            failures += usize::from(a.store.maintain_bucket_once().await.is_err());
        }
        assert_eq!(a.store.bucket_failure(), None, "round {round}");
    }
    assert_ne!(failures, 0, "the refusal must be reported");
    for (at, blob) in blobs[..12].iter().enumerate() {
        assert_eq!(shared.objects.copies(*blob).await.len(), usize::from(at == 0), "blob {at}");
    }
}

async fn a_slow_upload_outlives_its_caller_and_the_retries_join_it(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (a, data) = (shared.gateway().await, noise(LARGE_BYTES));
    let blob = [digest(&data)];
    a.store.put(blob[0], &data).unwrap();
    let (pause, mut parts) = (shared.objects.pause.write().await, 0);
    let mut impatient = a.store.share(&blob).boxed();
    while parts < 3 {
        assert!((&mut impatient).now_or_never().is_none());
        tokio::task::yield_now().await;
        parts += shared.objects.take(Call::Part);
    }
    drop((impatient, pause));
    let (asked, sent) = tokio::join!(a.store.missing(&blob), a.store.share(&blob));
    assert_eq!((asked.unwrap(), sent.unwrap()), (vec![], ()));
    a.store.share(&blob).await.unwrap();
    assert_eq!(shared.objects.take(Call::Part), 0, "the upload started over");
    assert!(shared.gateway().await.has(blob[0]).await);
}

async fn maintenance_alone_shows_whether_the_bucket_answers(format: u32) {
    let shared = SharedBucket::new(format, None);
    let a = shared.gateway().await;
    assert_eq!(a.store.bucket_failure(), None);
    shared.objects.fail(&[Call::Put]);
    assert_unavailable(a.store.maintain_bucket_once().await);
    assert!(a.store.bucket_failure().unwrap().contains("injected"));
    shared.objects.fail(&[]);
    a.store.maintain_bucket_once().await.unwrap();
    assert_eq!(a.store.bucket_failure(), None);
}

#[tokio::test]
async fn a_bucket_that_takes_markers_but_no_packs_is_failing_until_it_takes_data_again() {
    let shared = SharedBucket::new(2, None);
    let a = shared.gateway().await;
    shared.objects.refuse_to_write(Some("v2/"));
    assert_unavailable(a.store.write(&[(digest("new"), "new".into())]).await);
    assert_unavailable(a.store.maintain_bucket_once().await);
    assert!(a.store.bucket_failure().unwrap().contains("injected"));
    shared.objects.refuse_to_write(None);
    a.store.maintain_bucket_once().await.unwrap();
    assert_eq!((a.store.bucket_failure(), shared.objects.data().await), (None, vec![]));
}

#[tokio::test]
async fn an_object_that_is_found_absent_is_not_deleted() {
    let shared = SharedBucket::new(2, None);
    let (a, b) = (shared.gateway().await, shared.gateway().await);
    let blob = a.put(noise(100_000)).await;
    shared.objects.memory.delete(&shared.objects.copies(blob).await[0]).await.unwrap();
    assert_eq!(read(&b.store, blob).await, None);
    assert!(!b.has(blob).await);
    assert_eq!(shared.objects.take(Call::Delete), 0);
}

#[tokio::test]
async fn generations_start_over_though_a_gateway_wrote_just_after_the_bucket_was_emptied() {
    let shared = SharedBucket::new(2, None);
    let a = shared.gateway().await;
    for _ in 0..3 {
        shared.next_generation(&[&a]).await;
    }
    for object in shared.objects.under("").await {
        shared.objects.memory.delete(&object.location).await.unwrap();
    }
    a.put("too soon").await;
    shared.pass(NOTICE, &[&a]).await;
    let blob = a.put("later").await;
    assert!(shared.gateway().await.has(blob).await);
    assert_eq!(shared.objects.data().await, shared.objects.generation(0).await);
}

in_both_formats! {
    a_failure_is_never_taken_for_an_absence_or_a_success,
    a_failed_multipart_upload_is_aborted_and_a_lost_answer_is_no_failure,
    a_damaged_blob_is_never_served_and_every_gateway_asks_for_it_again,
    a_damaged_result_is_a_miss,
    gateways_notice_that_the_bucket_was_emptied,
    under_random_faults_a_hit_has_its_blobs_in_the_bucket_for_the_minimum_retention,
    a_refused_delete_keeps_only_its_own_object,
    a_slow_upload_outlives_its_caller_and_the_retries_join_it,
    maintenance_alone_shows_whether_the_bucket_answers,
}
