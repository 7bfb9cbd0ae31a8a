use futures_util::{StreamExt, future, stream};
use headrace_cas::proto::bytestream::QueryWriteStatusRequest;
use headrace_cas::{Digest, DigestFunction};
use tonic::Code;

use crate::farm::{Farm, assert_refused, digest, eventually, noise, patiently, writes};

pub(crate) async fn status(farm: &Farm, name: &str) -> (i64, bool) {
    let request = QueryWriteStatusRequest { resource_name: name.into() };
    let reply = farm.bytes().query_write_status(request).await.unwrap().into_inner();
    (reply.committed_size, reply.complete)
}

fn upload_name(data: &[u8]) -> String {
    format!("uploads/u/{}", digest(data).blob_name())
}

#[tokio::test]
async fn a_blob_goes_up_under_any_instance_and_comes_down_in_any_range() {
    let farm = Farm::start().await;
    let data = noise(1, 700_000);
    for function in DigestFunction::ALL {
        let blob = Digest::of(*function, &data).blob_name();
        let name = format!("a/b/uploads/u/{blob}/extra/words");
        assert_eq!(farm.write(writes(&name, 0, &data, true)).await.unwrap(), 700_000);
        assert!(farm.read(&format!("other/{blob}"), 0, 0).await.unwrap() == data);
        assert!(farm.read(&blob, 7, 300_000).await.unwrap() == data[7..300_007]);
        assert_eq!(farm.read(&blob, 699_999, i64::MAX).await.unwrap(), data[699_999..]);
        assert_eq!(farm.read(&blob, 700_000, 0).await.unwrap(), b"");
        assert_refused(farm.read(&blob, 700_001, 0).await, Code::OutOfRange, "read_offset");
        assert_refused(farm.read(&blob, -1, 0).await, Code::OutOfRange, "read_offset");
        assert_refused(farm.read(&blob, 0, -1).await, Code::InvalidArgument, "read_limit");
    }
    assert_refused(farm.read(&digest("x").blob_name(), 0, 0).await, Code::NotFound, "");
}

#[tokio::test]
async fn malformed_resource_names_are_refused() {
    let farm = Farm::start().await;
    let hash = digest("x").hex();
    for name in [
        String::new(),
        "é".repeat(100_000),
        format!("blobs/{hash}"),
        format!("blobs/{hash}/-1"),
        format!("blobs/{hash}/99999999999999999999"),
        format!("blobs/{}/1", hash.to_uppercase()),
        format!("blobs/md5/{hash}/1"),
        format!("compressed-blobs/brotli/{hash}/1"),
        "blobs/../1".into(),
    ] {
        assert_refused(farm.read(&name, 0, 0).await, Code::InvalidArgument, "");
        let messages = writes(&format!("uploads/u/{name}"), 0, b"x", true);
        assert_refused(farm.write(messages).await, Code::InvalidArgument, "");
    }
}

#[tokio::test]
async fn a_wrong_write_is_refused_and_stores_nothing() {
    let farm = Farm::start().await;
    let name = upload_name(b"right");
    let mut gap = writes(&name, 0, b"right", true);
    gap[1].write_offset += 1;
    let mut renamed = writes(&name, 0, b"right", true);
    renamed[1].resource_name = upload_name(b"other");
    for (messages, cause) in [
        (writes(&name, 0, b"wrong", true), "digest mismatch"),
        (writes(&name, 0, b"righ", true), "digest mismatch"),
        (writes(&name, 0, b"right!", true), "longer"),
        (writes(&name, 2, b"ght", true), "write_offset"),
        (gap, "write_offset"),
        (renamed, "changed"),
        (Vec::new(), "no message"),
    ] {
        assert_refused(farm.write(messages).await, Code::InvalidArgument, cause);
        assert!(!farm.has(digest("right")).await);
    }
    assert_eq!(farm.write(writes(&name, 0, b"right", true)).await.unwrap(), 5);
}

#[tokio::test]
async fn a_write_resumes_also_while_its_old_stream_hangs_on() {
    let farm = Farm::start().await;
    let data = noise(2, 100_000);
    let name = upload_name(&data);
    assert_eq!(status(&farm, &name).await, (0, false));
    let stuck = stream::iter(writes(&name, 0, &data[..40_000], false)).chain(stream::pending());
    let mut client = farm.bytes();
    let stuck = tokio::spawn(async move { client.write(stuck).await });
    eventually(async || (status(&farm, &name).await == (40_000, false)).then_some(())).await;
    let overlapping = writes(&name, 30_000, &data[30_000..60_000], false);
    assert_eq!(farm.write(overlapping).await.unwrap(), 60_000);
    stuck.abort();
    assert_eq!(status(&farm, &name).await, (60_000, false));
    assert_eq!(farm.write(writes(&name, 60_000, &data[60_000..], true)).await.unwrap(), 100_000);
    assert_eq!(status(&farm, &name).await, (100_000, true));
    assert!(farm.read(&digest(&data).blob_name(), 0, 0).await.unwrap() == data);
}

#[tokio::test]
async fn the_full_size_is_reported_only_once_the_blob_is_stored() {
    let farm = Farm::start().await;
    let name = upload_name(b"whole");
    assert_eq!(farm.write(writes(&name, 0, b"whole", false)).await.unwrap(), 4);
    assert_eq!(status(&farm, &name).await, (4, false));
    assert!(!farm.has(digest("whole")).await);
    assert_eq!(farm.write(writes(&name, 4, b"e", true)).await.unwrap(), 5);
}

#[tokio::test]
async fn a_write_ends_early_when_another_client_stores_the_blob() {
    let farm = Farm::start().await;
    let data = noise(3, 100_000);
    let (name, mut client) = (upload_name(&data), farm.bytes());
    let mut messages = writes(&name, 0, &data[..20_000], false);
    let (go_on, later) = tokio::sync::oneshot::channel();
    let second = messages.pop().unwrap();
    let later = stream::once(async { later.await.unwrap() });
    let write = tokio::spawn(async move {
        client.write(stream::iter(messages).chain(later).chain(stream::pending())).await
    });
    eventually(async || (status(&farm, &name).await.0 > 0).then_some(())).await;
    farm.put(data).await;
    go_on.send(second).unwrap();
    assert_eq!(patiently(write).await.unwrap().unwrap().into_inner().committed_size, 100_000);
    assert_eq!(farm.store.usage().used_bytes, 25 * 4096);
}

#[tokio::test]
async fn thousands_of_writes_that_end_early_leave_the_connection_open() {
    let farm = Farm::start().await;
    let data = noise(4, 50_000);
    let messages = writes(&upload_name(&data), 0, &data, true);
    for _ in 0..10 {
        let replies = future::join_all((0..300).map(|_| farm.write(messages.clone()))).await;
        replies.into_iter().for_each(|reply| assert_eq!(reply.unwrap(), 50_000));
    }
}

#[tokio::test]
async fn small_writes_that_arrive_together_each_get_their_own_outcome() {
    let farm = Farm::start().await;
    let write = async |seed: u64| {
        let (data, is_wrong) = (noise(seed, 1 + 300 * seed as usize), seed.is_multiple_of(7));
        let sent = if is_wrong { data.iter().map(|byte| !byte).collect() } else { data.clone() };
        let outcome = farm.write(writes(&upload_name(&data), 0, &sent, true)).await;
        assert_eq!(farm.has(digest(&data)).await, !is_wrong);
        match is_wrong {
            true => assert_refused(outcome, Code::InvalidArgument, &digest(&data).hex()),
            false => assert_eq!(outcome.unwrap(), data.len() as i64),
        }
    };
    patiently(future::join_all((0..100).map(write))).await;
}
