use futures_util::stream;
use headrace_cas::proto::reapi::{self, batch_update_blobs_request::Request as Entry};
use tonic::Code;

use crate::bytestream::status;
use crate::farm::{Farm, assert_refused, digest, noise, sent_by, tool, writes};
use crate::storage::{entry, update};

const ZSTD: i32 = reapi::compressor::Value::Zstd as i32;

fn compress(data: &[u8]) -> Vec<u8> {
    zstd::encode_all(data, 3).unwrap()
}

fn name_of(data: &[u8]) -> String {
    format!("compressed-blobs/zstd/{}", digest(data))
}

#[tokio::test]
async fn each_client_gets_the_committed_size_that_it_expects() {
    let farm = Farm::start().await;
    for (name, version) in
        [("bazel", "8.1.0"), ("bazel", "5.0.0"), ("buck2", ""), ("siso", ""), ("", "")]
    {
        let data = format!("{name} {version}").repeat(5000).into_bytes();
        let compressed = compress(&data);
        let (sent, size) = (compressed.len() as i64, data.len() as i64);
        let expected = match (name, version) {
            (_, "5.0.0") => [sent, sent],
            ("siso", _) => [size, size],
            _ => [sent, -1],
        };
        for expected in expected {
            let messages = writes(&format!("uploads/u/{}", name_of(&data)), 0, &compressed, true);
            let request = sent_by(&tool(name, version), stream::iter(messages));
            let reply = farm.bytes().write(request).await.unwrap().into_inner();
            assert_eq!(reply.committed_size, expected, "{name} {version}");
        }
        assert!(farm.has(digest(&data)).await);
    }
}

#[tokio::test]
async fn compressed_reads_and_resumed_writes_count_uncompressed_bytes() {
    let farm = Farm::start().await;
    let data = [noise(1, 400_000), vec![0; 900_000]].concat();
    let upload = format!("uploads/u/{}", name_of(&data));
    farm.write(writes(&upload, 0, &compress(&data)[..300_000], false)).await.unwrap();
    let offset = status(&farm, &upload).await.0 as usize;
    assert!(offset > 0);
    let rest = compress(&data[offset..]);
    let committed = farm.write(writes(&upload, offset, &rest, true)).await.unwrap();
    assert_eq!(committed as usize, offset + rest.len());
    for offset in [0, 12_345, data.len()] {
        let read = farm.read(&name_of(&data), offset as i64, 0).await.unwrap();
        assert!(read.len() < 500_000 && zstd::decode_all(&read[..]).unwrap() == data[offset..]);
    }
    assert_refused(farm.read(&name_of(&data), 0, 1).await, Code::InvalidArgument, "read_limit");
}

#[tokio::test]
async fn batches_take_and_give_zstd() {
    let farm = Farm::start().await;
    let data = vec![b'a'; 300_000];
    let entries = vec![Entry { compressor: ZSTD, ..entry(digest(&data), compress(&data)) }];
    assert_eq!(update(&farm, entries).await.unwrap(), [Code::Ok]);
    let request = reapi::BatchReadBlobsRequest {
        digests: vec![digest(&data).to_proto()],
        acceptable_compressors: vec![ZSTD],
        ..Default::default()
    };
    let blob =
        farm.storage().batch_read_blobs(request).await.unwrap().into_inner().responses.remove(0);
    assert_eq!(blob.compressor, ZSTD);
    assert!(zstd::decode_all(&blob.data[..]).unwrap() == data);
}

#[tokio::test]
async fn bombs_greedy_frames_and_garbage_are_refused() {
    let farm = Farm::start().await;
    // 20 GB, were it expanded.
    let bomb = compress(&vec![0; 1 << 20]).repeat(20_000);
    let wants_a_gigabyte = vec![0x28, 0xb5, 0x2f, 0xfd, 0x00, 20 << 3, 0x09, 0, 0, b'x'];
    for (data, cause) in [(bomb, "longer"), (wants_a_gigabyte, "memory"), (noise(1, 99), "zstd")] {
        let messages = writes(&format!("uploads/u/{}", name_of(b"x")), 0, &data, true);
        assert_refused(farm.write(messages).await, Code::InvalidArgument, cause);
        let entries = vec![Entry { compressor: ZSTD, ..entry(digest("x"), data) }];
        assert_eq!(update(&farm, entries).await.unwrap(), [Code::InvalidArgument]);
    }
    let mut honest =
        Entry { compressor: ZSTD, ..entry(digest("x"), compress(&vec![0; 1 << 20]).repeat(1000)) };
    honest.digest.as_mut().unwrap().size_bytes = 1000 << 20;
    assert_refused(update(&farm, vec![honest]).await, Code::InvalidArgument, "expands");
    assert_eq!(farm.store.usage().used_bytes, 0);
}
