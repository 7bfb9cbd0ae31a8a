use headrace_cas::{Backend, Error};
use object_store::ObjectStoreExt;

use super::{Call, HOUR, LARGE_BYTES, NOTICE, Site, noise, read};
use crate::fixture::{digest, result_with_stdout};

#[track_caller]
fn assert_unavailable<T>(outcome: Result<T, Error>) {
    let error = outcome.map(drop).unwrap_err();
    assert!(matches!(&error, Error::Unavailable(cause) if cause.contains("injected")), "{error}");
}

#[tokio::test]
async fn a_failure_is_never_taken_for_an_absence_or_a_success() {
    let site = Site::new(None);
    let (a, b) = (site.gateway().await, site.gateway().await);
    let blob = a.put("there").await;
    site.objects.fail(&[Call::Put, Call::Head, Call::Get]);
    assert_unavailable(b.store.missing(&[blob]).await);
    assert_unavailable(b.store.read(&[blob]).await);
    assert_unavailable(b.store.result("", digest("action")).await);
    assert_unavailable(b.store.put_result("", digest("action"), &result_with_stdout(blob)).await);

    site.objects.fail(&[Call::Put]);
    assert_unavailable(b.store.write(&[(digest("new"), "new".into())]).await);
    assert_unavailable(b.store.missing(&[digest("new")]).await);
    site.objects.fail(&[]);
    assert!(b.has(digest("new")).await && a.has(digest("new")).await);
}

#[tokio::test]
async fn a_failed_multipart_upload_is_aborted_and_a_lost_answer_is_no_failure() {
    let site = Site::new(None);
    let (a, data) = (site.gateway().await, noise(LARGE_BYTES));
    let blobs = [(digest(&data), data.into())];
    site.objects.fail(&[Call::Part]);
    assert_unavailable(a.store.write(&blobs).await);
    assert_eq!((site.objects.take(Call::Abort), site.objects.under("v1/data").await), (1, vec![]));
    site.objects.fail(&[Call::Complete]);
    a.store.write(&blobs).await.unwrap();
    assert!(site.gateway().await.has(blobs[0].0).await);
}

#[tokio::test]
async fn a_damaged_blob_is_never_served_and_every_gateway_asks_for_it_again() {
    let damages: [fn(&mut Vec<u8>); 3] =
        [|data| data[7] ^= 1, |data| data.truncate(50), |data| data.push(0)];
    for (len, damage) in [100, 9 << 20].into_iter().flat_map(|len| damages.map(|it| (len, it))) {
        let site = Site::new(None);
        let (a, b, c) = (site.gateway().await, site.gateway().await, site.gateway().await);
        let mut data = noise(len);
        let blob = a.put(data.clone()).await;
        assert!(c.has(blob).await);
        damage(&mut data);
        site.objects.memory.put(&site.objects.copies(blob).await[0], data.into()).await.unwrap();
        assert!(matches!(b.store.reader(blob).await, Err(Error::Missing(_))));
        assert_eq!(b.store.usage().used_bytes, 0);

        site.pass(NOTICE, &[&a, &c]).await;
        assert!(!c.has(blob).await);
        assert!(a.has(blob).await, "its disk has a good copy");
        assert!(read(&b.store, blob).await == Some(noise(len)));
    }
}

#[tokio::test]
async fn a_damaged_result_is_a_miss() {
    let site = Site::new(None);
    let a = site.gateway().await;
    a.store.put_result("", digest("action"), &Default::default()).await.unwrap();
    let path = site.objects.under("v1/data").await.remove(0).location;
    for damaged in [vec![], vec![b'0'; 64]] {
        site.objects.memory.put(&path, damaged.into()).await.unwrap();
        assert_eq!(site.gateway().await.store.result("", digest("action")).await.unwrap(), None);
    }
}

#[tokio::test]
async fn gateways_notice_that_the_bucket_was_emptied() {
    let site = Site::new(None);
    let (a, b) = (site.gateway().await, site.gateway().await);
    let blob = a.put("gone").await;
    assert!(b.has(blob).await);
    for object in site.objects.under("v1").await {
        site.objects.memory.delete(&object.location).await.unwrap();
    }
    site.pass(NOTICE, &[&a, &b]).await;
    assert!(!b.has(blob).await);
}

#[tokio::test]
async fn under_random_faults_a_hit_has_its_blobs_in_the_bucket_for_the_minimum_retention() {
    let (mut hits, mut deleted) = (0, 0);
    for seed in 0..4 {
        let (site, mut random) = (Site::new(Some(200)), fastrand::Rng::with_seed(seed));
        let gateways = [site.gateway().await, site.gateway().await, site.gateway().await];
        let mut promises = Vec::new();
        site.objects.fail_one_in(12, seed);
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
            site.objects.pass(HOUR / 10);
            for gateway in &gateways {
                while gateway.store.tend_bucket().await.is_err() {}
            }
            for (blob, _) in promises.iter().filter(|(_, until)| step < *until) {
                assert_ne!(site.objects.copies(*blob).await, [], "seed {seed}, step {step}");
            }
        }
        hits += promises.len();
        deleted += usize::from(site.objects.under("v1/data/5").await.is_empty());
    }
    assert!(hits > 100 && deleted == 4, "{hits} hits; {deleted} runs deleted");
}
