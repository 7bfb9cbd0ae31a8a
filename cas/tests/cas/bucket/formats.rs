//! All that gateways and executors pass each other about one action: through its job, and through
//! the bucket. Each release's recording is in `tests/formats`.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use headrace_cas::job::{ActionJob, KIND, LiveOutput, LiveReader, Stream, read_result};
use headrace_cas::proto::Message;
use headrace_cas::proto::reapi::{Action, ActionResult, Command, ExecuteResponse};
use headrace_cas::{Digest, DigestFunction};
use headrace_fixtures::Fixtures;
use object_store::ObjectStoreExt;

use super::{NOTICE, SharedBucket, read};
use crate::fixture::{Fixture, digest, result_with_stdout};

const OUTPUT: [(Stream, [&str; 2]); 2] =
    [(Stream::Stdout, ["one ", "two"]), (Stream::Stderr, ["three ", "four"])];

/// Fields of the job, and objects, by name.
type Exchange = BTreeMap<String, Bytes>;

fn command() -> Command {
    Command { arguments: vec!["cc".into()], ..Default::default() }
}

fn job(function: DigestFunction) -> ActionJob {
    let command = command().encode_to_vec();
    let action = Action {
        command_digest: Some(Digest::of(function, &command).to_proto()),
        input_root_digest: Some(Digest::of(function, b"inputs").to_proto()),
        ..Default::default()
    };
    let (blob, timeout) = (action.encode_to_vec(), Duration::from_millis(1500));
    let mut job = ActionJob::new("main", Digest::of(function, &blob), &action, timeout).unwrap();
    job.queued_at = SystemTime::UNIX_EPOCH + Duration::from_micros(1_800_000_000_000_001);
    job.do_not_cache = function != DigestFunction::Sha256;
    job.with_inline(blob.into()).with_inline(command.into())
}

fn success() -> ActionResult {
    result_with_stdout(digest("blob"))
}

/// One that fits the job's result, and one that goes through the store.
fn responses() -> [(&'static str, ExecuteResponse); 2] {
    [
        ("result-inline", ExecuteResponse { result: Some(success()), ..Default::default() }),
        ("result-stored", ExecuteResponse { message: "m".repeat(4100), ..Default::default() }),
    ]
}

async fn write_exchange() -> Exchange {
    // What a gateway writes while it shares the bucket with the first release.
    let bucket = SharedBucket::new(1, None);
    let gateway = bucket.gateway().await;
    let (cas, mut exchange) = (gateway.cas(), Exchange::from([("kind".into(), KIND.into())]));
    for &function in DigestFunction::ALL {
        exchange.insert(format!("payload-{}", function.name()), job(function).encode());
        cas.write(vec![(Digest::of(function, b"blob"), "blob".into())]).await.unwrap();
    }
    for (name, response) in responses() {
        let result = job(DigestFunction::Sha256).publish(&cas, response).await;
        exchange.insert(name.into(), result.unwrap());
    }
    LiveReader::follow(cas.clone(), "job", Stream::Stdout, 0).await.unwrap();
    let mut output = LiveOutput::new(cas, "job");
    for (stream, pieces) in OUTPUT {
        for piece in pieces {
            output.append(stream, piece.as_bytes()).await.unwrap();
        }
    }
    exchange.insert("progress".into(), output.progress());
    for object in bucket.objects.under("").await {
        if object.location.as_ref().starts_with("v1/state/id-") {
            continue;
        }
        let contents = bucket.objects.get(&object.location).await.unwrap().bytes().await.unwrap();
        exchange.insert(object.location.into(), contents);
    }
    exchange
}

async fn read_exchange(exchange: Exchange) {
    let bucket = SharedBucket::new(2, None);
    for (name, contents) in exchange.iter().filter(|(name, _)| name.contains('/')) {
        bucket.objects.put(&name.as_str().into(), contents.clone().into()).await.unwrap();
    }
    let gateway = bucket.gateway().await;
    let cas = gateway.cas();
    assert_eq!(exchange["kind"], KIND);
    // The marker is only in the bucket, which is asked after a pause.
    let mut output = LiveOutput::new(cas.clone(), "job");
    tokio::time::pause();
    tokio::time::advance(std::time::Duration::from_secs(2)).await;
    tokio::time::resume();
    assert!(output.is_followed().await.unwrap());
    for (name, payload) in &exchange {
        let Some(name) = name.strip_prefix("payload-") else { continue };
        let function = *DigestFunction::ALL.iter().find(|it| it.name() == name).unwrap();
        let decoded = ActionJob::decode(payload).unwrap();
        assert_eq!(decoded, job(function));
        assert_eq!(decoded.load_command(&cas).await.unwrap(), command());
        assert_eq!(read(&gateway.store, Digest::of(function, b"blob")).await.unwrap(), b"blob");
    }
    for (name, response) in responses() {
        assert_eq!(read_result(&cas, &exchange[name]).await.unwrap(), response);
    }
    let cached = gateway.store.result("main", job(DigestFunction::Sha256).action).await;
    assert_eq!(cached.unwrap(), Some(success()));
    for (stream, pieces) in OUTPUT {
        let mut reader = LiveReader::follow(cas.clone(), "job", stream, 0).await.unwrap();
        reader.catch_up(&exchange["progress"]).await.unwrap();
        for piece in pieces {
            assert_eq!(reader.next().await.unwrap().unwrap(), piece);
        }
        assert_eq!(reader.next().await.unwrap(), None);
    }
}

#[tokio::test]
async fn the_exchange_about_an_action_keeps_its_format() {
    let line = |(name, bytes)| format!("{name} 0x{}\n", hex::encode(bytes));
    let current: String = write_exchange().await.into_iter().map(line).collect();
    for recording in Fixtures::of(env!("CARGO_MANIFEST_DIR")).recordings("exchange", &current) {
        let lines = recording.lines().map(|line| line.split_once(" 0x").unwrap());
        let entries = lines.map(|(name, hex)| (name.into(), hex::decode(hex).unwrap().into()));
        read_exchange(entries.collect()).await;
    }
}

/// Too large for a pack.
static ZEROS: [u8; 65_537] = [0; 65_537];

/// Two generations, with a summary, a replaced result, an object and a removal.
async fn write_bucket() -> String {
    let (bucket, disk) = (SharedBucket::new(2, None), Fixture::with_blocks(100));
    // Names and versions have random parts.
    fastrand::seed(1);
    let gateway = bucket.share(disk).await;
    gateway.put("blob").await;
    gateway.store.put_result("main", digest("action"), &Default::default()).await.unwrap();
    gateway.put(ZEROS.to_vec()).await;
    let lost = gateway.put("lost").await;
    let path = bucket.objects.copies(lost).await.remove(0);
    let mut pack = bucket.objects.contents(&path).await;
    pack.pop();
    bucket.objects.put(&path, pack.into()).await.unwrap();
    bucket.next_generation(&[&gateway]).await;
    // Moving it forward finds the damage, and then the copy on the disk is uploaded.
    assert!(gateway.has(lost).await);
    gateway
        .cas()
        .write(vec![(Digest::of(DigestFunction::Blake3, b"b"), "b".into())])
        .await
        .unwrap();
    gateway.store.put_result("main", digest("action"), &success()).await.unwrap();
    let mut recording = String::new();
    for object in bucket.objects.under("").await {
        let contents = bucket.objects.contents(&object.location).await;
        let contents = if contents == ZEROS { "zeros".into() } else { hex::encode(contents) };
        recording += &format!("{} ={contents}\n", object.location);
    }
    recording
}

#[tokio::test]
async fn a_bucket_with_packs_keeps_its_format() {
    let current = write_bucket().await;
    assert!(current.contains("v2/summaries/") && current.contains("state/damaged"));
    for recording in Fixtures::of(env!("CARGO_MANIFEST_DIR")).recordings("bucket", &current) {
        let bucket = SharedBucket::new(2, None);
        for (name, text) in recording.lines().map(|line| line.split_once(" =").unwrap()) {
            let contents = if text == "zeros" { ZEROS.into() } else { hex::decode(text).unwrap() };
            bucket.objects.put(&name.into(), contents.into()).await.unwrap();
        }
        bucket.objects.pass(NOTICE);
        let Fixture { store, folder: _folder } = &bucket.gateway().await;
        assert_eq!(store.result("main", digest("action")).await.unwrap(), Some(success()));
        for blob in [&b"blob"[..], b"lost", &ZEROS] {
            assert!(read(store, digest(blob)).await.unwrap() == blob);
        }
        assert_eq!(read(store, Digest::of(DigestFunction::Blake3, b"b")).await.unwrap(), b"b");
    }
}
