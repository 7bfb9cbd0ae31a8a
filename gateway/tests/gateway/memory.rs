//! The memory budget, when clients stall or want more than there is.

use std::time::Duration;

use bytesize::ByteSize;
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt, stream};
use headrace_cas::proto::bytestream::byte_stream_client::ByteStreamClient;
use headrace_cas::proto::bytestream::{ReadRequest, WriteRequest};
use headrace_gateway::Reservation;
use tonic::Code;
use tonic::transport::Channel;

use crate::farm::{Farm, digest, eventually, noise, patiently, writes};
use crate::storage::{entry, update};

async fn small_farm() -> Farm {
    Farm::with(|config| config.max_memory = ByteSize::mib(256)).await
}

pub(crate) async fn take_all_memory(farm: &Farm) -> Vec<Reservation> {
    let quarter = farm.memory.usage().max_bytes / 4;
    join_all((0..4).map(async |_| farm.memory.for_client().reserve(quarter).await)).await
}

#[tokio::test]
async fn a_client_that_stops_reading_holds_only_its_share_until_it_leaves() {
    let farm = small_farm().await;
    let data = noise(1, 3 << 20);
    let name = farm.put(data.clone()).await.blob_name();
    let stalled = Channel::from_shared(format!("http://{}", farm.address)).unwrap().connect_lazy();
    let read = |_| {
        let mut client = ByteStreamClient::new(stalled.clone());
        let request = ReadRequest { resource_name: name.clone(), ..Default::default() };
        tokio::spawn(async move {
            let _unread = client.read(request).await;
            std::future::pending::<()>().await;
        })
    };
    let reads: Vec<_> = (0..300).map(read).collect();
    eventually(async || (farm.memory.usage().waits >= 200).then_some(())).await;
    let usage = farm.memory.usage();
    assert!(usage.used_bytes <= usage.max_bytes / 4 + (256 << 10), "{usage:?}");
    assert!(farm.read(&name, 0, 0).await.unwrap() == data);
    reads.iter().for_each(|read| read.abort());
    drop(stalled);
    eventually(async || (farm.memory.usage().used_bytes == 0).then_some(())).await;
}

#[tokio::test]
async fn every_kind_of_transfer_ends_while_others_hold_all_memory() {
    let farm = small_farm().await;
    let held = take_all_memory(&farm).await;
    // Together they are several times the connection's window.
    let stream = async |seed| {
        let data = noise(seed, 700_000);
        let name = format!("compressed-blobs/zstd/{}", digest(&data));
        let compressed = zstd::encode_all(&data[..], 3 + 9 * (seed % 2) as i32).unwrap();
        farm.write(writes(&format!("uploads/u/{name}"), 0, &compressed, true)).await.unwrap();
        assert!(zstd::decode_all(&farm.read(&name, 0, 0).await.unwrap()[..]).unwrap() == data);
    };
    let batch = async |seed| {
        let data = noise(seed, 900_000);
        let stored = update(&farm, vec![entry(digest(&data), data.clone())]).await;
        assert_eq!(stored.unwrap(), [Code::Ok]);
        assert!(farm.cas.read(&[digest(&data)]).await.unwrap()[0] == data);
    };
    patiently(async { tokio::join!(join_all((0..8).map(stream)), join_all((8..12).map(batch))) })
        .await;
    assert!(farm.memory.usage().waits > 0);
    drop(held);
    eventually(async || (farm.memory.usage().used_bytes == 0).then_some(())).await;
}

#[tokio::test]
async fn a_compressed_write_that_had_no_memory_can_be_resumed() {
    let farm = small_farm().await;
    let _held = take_all_memory(&farm).await;
    let data = noise(1, 900_000);
    let name = format!("uploads/u/compressed-blobs/zstd/{}", digest(&data));
    let compress = |data: &[u8]| zstd::encode_all(data, 3).unwrap();
    let offset = farm.write(writes(&name, 0, &compress(&data)[..500_000], false)).await.unwrap();
    assert!(offset > 300_000);
    let rest = compress(&data[offset as usize..]);
    farm.write(writes(&name, offset as usize, &rest, true)).await.unwrap();
    assert!(farm.has(digest(&data)).await);
}

#[tokio::test]
async fn a_small_blob_in_one_message_is_checked_like_any_other() {
    let farm = small_farm().await;
    for (form, compresses) in [("blobs", false), ("compressed-blobs/zstd", true)] {
        let write = async |data: &str| {
            let name = format!("uploads/u/{form}/{}", digest(form));
            let data = data.as_bytes();
            let data = if compresses { zstd::encode_all(data, 3).unwrap() } else { data.into() };
            let mut messages = writes(&name, 0, &data, false);
            messages[0].finish_write = true;
            let committed = farm.write(messages).await.map_err(|status| status.code());
            committed.map(|size| size == data.len() as i64)
        };
        assert_eq!(write("wrong").await, Err(Code::InvalidArgument));
        assert!(!farm.has(digest(form)).await);
        assert_eq!(write(form).await, Ok(true));
        assert!(farm.has(digest(form)).await);
    }
}

#[tokio::test]
async fn stalled_writes_take_no_more_than_their_share_from_others() {
    let farm = small_farm().await;
    let write = |seed: u64| {
        let resource_name =
            format!("uploads/u/blobs/{}/{}", digest(seed.to_string()).hex(), 4 << 20);
        let first = WriteRequest { resource_name, data: vec![0; 2 << 20], ..Default::default() };
        let mut client = farm.bytes();
        tokio::spawn(
            async move { client.write(stream::iter([first]).chain(stream::pending())).await },
        )
    };
    let _stalled: Vec<_> = (0..12).map(write).collect();
    let max_bytes = farm.memory.usage().max_bytes;
    eventually(async || (farm.memory.usage().used_bytes > max_bytes).then_some(())).await;
    let others = [(); 3].map(|()| farm.memory.for_client().reserve(max_bytes / 4).now_or_never());
    assert!(others.iter().all(Option::is_some));
}

#[tokio::test]
async fn a_write_that_waits_for_the_bucket_holds_no_memory() {
    let farm = Farm::start().await;
    let (gateway, objects) = farm.gateway_with_a_slow_bucket(Duration::from_secs(600)).await;
    objects.config_mut(|it| it.wait_put_per_call = Duration::from_secs(600));
    let data = noise(1, 900_000);
    let messages = writes(&format!("uploads/u/{}", digest(&data).blob_name()), 0, &data, true);
    let is_free =
        || gateway.store.is_on_disk(digest(&data)) && gateway.memory.usage().used_bytes == 0;
    tokio::select! {
        ended = gateway.write(messages) => panic!("the bucket was not waited for: {ended:?}"),
        () = eventually(async || is_free().then_some(())) => {}
    }
}

#[tokio::test]
async fn a_compressed_read_is_one_frame_that_states_its_size_with_or_without_memory() {
    let farm = small_farm().await;
    let data = [noise(1, 400_000), vec![0; 900_000]].concat();
    let name = format!("compressed-blobs/zstd/{}", farm.put(data.clone()).await);
    for is_short in [false, true] {
        let _held = if is_short { take_all_memory(&farm).await } else { Vec::new() };
        for len in [data.len(), 1 << 20, 100_000, 100, 0] {
            let offset = data.len() - len;
            let frame = farm.read(&name, offset as i64, 0).await.unwrap();
            assert_eq!(zstd::zstd_safe::find_frame_compressed_size(&frame), Ok(frame.len()));
            assert_eq!(zstd::zstd_safe::get_frame_content_size(&frame).unwrap(), Some(len as u64));
            assert!(
                frame.len() < 410_000 && zstd::decode_all(&frame[..]).unwrap() == data[offset..]
            );
        }
    }
}
