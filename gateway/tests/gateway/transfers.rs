//! An executor's transfers, over a link that breaks and to a bucket that is slow.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use headrace_cas::{Cas, Digest, DigestFunction, RetryPolicy};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};

use crate::farm::{Farm, PATIENCE, digest, noise};

/// A client whose connections each break after `max_bytes`, and the bytes that they have carried.
async fn through_relay(gateway: SocketAddr, max_bytes: u64) -> (Cas, Arc<AtomicU64>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, carried) = (listener.local_addr().unwrap().to_string(), Arc::new(AtomicU64::new(0)));
    let count = carried.clone();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (mut far, count) = (TcpStream::connect(gateway).await.unwrap(), count.clone());
            tokio::spawn(async move {
                let (near, far) = (near.split(), far.split());
                tokio::select! {
                    () = pass_on(near.0, far.1, max_bytes, &count) => {}
                    () = pass_on(far.0, near.1, max_bytes, &count) => {}
                }
            });
        }
    });
    (Cas::connect(&url, RetryPolicy::new(PATIENCE, 8)).unwrap(), carried)
}

async fn pass_on(from: ReadHalf<'_>, mut to: WriteHalf<'_>, max_bytes: u64, count: &AtomicU64) {
    let (mut from, mut data) = (from.take(max_bytes), vec![0; 64 << 10]);
    while let Ok(len @ 1..) = from.read(&mut data).await
        && to.write_all(&data[..len]).await.is_ok()
    {
        count.fetch_add(len as u64, Relaxed);
    }
}

fn file_of(data: &[u8]) -> Arc<File> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(data).unwrap();
    file.into()
}

async fn download_into(file: Arc<File>, cas: &Cas, blob: Digest) {
    cas.download(blob, file.clone()).await.unwrap();
    assert_eq!(Digest::of_file(blob.function(), &file).unwrap(), blob);
}

#[tokio::test]
async fn a_blob_crosses_a_link_that_never_lasts_for_all_of_it() {
    let farm = Farm::start().await;
    let (cas, _) = through_relay(farm.address, 6 << 20).await;
    let data = noise(1, 16 << 20);
    cas.upload(digest(&data), file_of(&data)).await.unwrap();
    download_into(file_of(b""), &cas, digest(&data)).await;
}

#[tokio::test]
async fn a_download_keeps_a_right_beginning_and_replaces_a_wrong_one() {
    let farm = Farm::start().await;
    let (cas, carried) = through_relay(farm.address, u64::MAX).await;
    let data = noise(1, 3_000_000);
    let blob = farm.put(data.clone()).await;
    download_into(file_of(&data[..2_500_000]), &cas, blob).await;
    assert!(carried.load(Relaxed) < 600_000);
    download_into(file_of(b"wrong"), &cas, blob).await;
}

#[tokio::test]
async fn streams_and_batches_are_compressed_both_ways() {
    let farm = Farm::start().await;
    let (cas, carried) = through_relay(farm.address, u64::MAX).await;
    for function in DigestFunction::ALL {
        let (large, small) = ("large".repeat(1 << 20), "small".repeat(100_000));
        let [streamed, batched] = [&large, &small].map(|it| Digest::of(*function, it.as_bytes()));
        cas.upload(streamed, file_of(large.as_bytes())).await.unwrap();
        cas.write(vec![(batched, small.clone().into())]).await.unwrap();
        download_into(file_of(b""), &cas, streamed).await;
        assert!(cas.read(&[streamed, batched]).await.unwrap() == [large, small]);
    }
    assert!(carried.load(Relaxed) < 200_000, "{carried:?}");
}

#[tokio::test]
async fn a_large_blob_may_take_the_bucket_longer_than_the_clients_timeout() {
    let farm = Farm::start().await;
    let (gateway, objects) = farm.gateway_with_a_slow_bucket(Duration::from_hours(1)).await;
    objects.config_mut(|it| it.wait_put_per_call = Duration::from_secs(7));
    let retry = RetryPolicy::new(Duration::from_secs(5), 1);
    let (cas, data) =
        (Cas::connect(&gateway.address.to_string(), retry).unwrap(), noise(1, 3 << 20));
    cas.upload(digest(&data), file_of(&data)).await.unwrap();
    assert!(gateway.has(digest(&data)).await);
}
