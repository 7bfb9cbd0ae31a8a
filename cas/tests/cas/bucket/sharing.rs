use futures_util::{FutureExt, future};
use headrace_cas::Error;

use super::{Call, LARGE_BYTES, SharedBucket, noise, read, rich_result};
use crate::fixture::{Fixture, digest, directory, result_with_stdout};

async fn what_one_gateway_stores_another_has_at_once_and_then_from_its_disk(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (a, b) = (shared.gateway().await, shared.gateway().await);
    assert!(!b.has(digest("log")).await);
    assert_eq!(b.store.result("", digest("action")).await.unwrap(), None);
    let (result, blobs) = rich_result(&a).await;
    a.store.put_result("", digest("action"), &result).await.unwrap();
    for round in 0..2 {
        _ = [Call::Get, Call::Head, Call::Put].map(|call| shared.objects.take(call));
        assert_eq!(b.store.result("", digest("action")).await.unwrap().as_ref(), Some(&result));
        assert_eq!(b.cas().read(&blobs).await.unwrap()[0], "log");
        let calls = [Call::Get, Call::Head, Call::Put].map(|call| shared.objects.take(call));
        assert_eq!(calls == [0; 3], round == 1, "{calls:?}");
    }
    assert_eq!(b.store.result("other", digest("action")).await.unwrap(), None);
}

async fn a_large_blob_goes_up_in_parts_and_comes_down_once_for_all_who_want_it(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (a, b) = (shared.gateway().await, shared.gateway().await);
    let data = noise(LARGE_BYTES);
    let blob = a.put(data.clone()).await;
    assert_eq!(shared.objects.take(Call::Part), 3);

    assert!(b.has(blob).await);
    shared.objects.take(Call::Get);
    let pause = shared.objects.pause.write().await;
    let mut impatient = b.store.reader(blob).boxed();
    while shared.objects.take(Call::Get) == 0 {
        assert!((&mut impatient).now_or_never().is_none());
        tokio::task::yield_now().await;
    }
    drop((impatient, pause));
    for reader in future::try_join_all((0..8).map(|_| b.store.reader(blob))).await.unwrap() {
        assert!(reader.read_at(0, u64::MAX).await.unwrap() == data);
    }
    assert_eq!(shared.objects.take(Call::Get), 0, "the first caller's download served all");
}

async fn a_disk_from_before_the_bucket_vouches_only_for_what_it_then_uploads(format: u32) {
    let (shared, lone) = (SharedBucket::new(format, None), Fixture::with_blocks(16));
    let blob = lone.put("old").await;
    lone.store.put_result("", digest("action"), &result_with_stdout(blob)).await.unwrap();
    let (a, b) = (shared.share(lone).await, shared.gateway().await);
    assert_eq!(a.store.result("", digest("action")).await.unwrap(), None);
    assert!(!b.has(blob).await);
    assert!(a.has(blob).await);
    assert_eq!(read(&b.store, blob).await.unwrap(), b"old");
}

async fn inputs_need_not_fit_on_the_disk_nor_be_fetched_to_be_held(format: u32) {
    let shared = SharedBucket::new(format, None);
    let (a, small) = (shared.gateway().await, shared.share(Fixture::with_blocks(4)).await);
    let (large, late) = (a.put(noise(100_000)).await, digest("late"));
    let root = a.put_message(&directory(&[("large", large), ("late", late)], &[])).await;
    let refused = small.store.hold(root, &[]).await.unwrap_err();
    assert!(matches!(refused, Error::Missing(missing) if missing == [late]));
    a.put("late").await;
    let _hold = small.store.hold(root, &[]).await.unwrap();
    assert!(!small.store.is_on_disk(late));
    assert!(small.store.reader(large).await.unwrap_err().to_string().contains("max_store_size"));
    assert!(matches!(small.store.reader(digest(noise(99_999))).await, Err(Error::Missing(_))));
}

in_both_formats! {
    what_one_gateway_stores_another_has_at_once_and_then_from_its_disk,
    a_large_blob_goes_up_in_parts_and_comes_down_once_for_all_who_want_it,
    a_disk_from_before_the_bucket_vouches_only_for_what_it_then_uploads,
    inputs_need_not_fit_on_the_disk_nor_be_fetched_to_be_held,
}
