use futures_util::TryStreamExt;
use headrace_cas::job::{LiveOutput, Stream};
use headrace_cas::proto::bytestream::ReadRequest;
use headrace_client::Renew;
use tonic::Code;

use crate::actions::printing;
use crate::farm::{Farm, assert_refused, eventually, patiently};

#[tokio::test]
async fn a_follower_sees_output_while_the_command_runs_and_the_rest_at_its_end() {
    let farm = Farm::start().await;
    let mut request = farm.action("cc").await;
    request.instance_name = "a/b".into();
    let updates = farm.execute(&request).await;
    let (stdout, stderr) =
        (updates.metadata().stdout_stream_name, updates.metadata().stderr_stream_name);
    let job = farm.claim().await;
    let mut output = LiveOutput::new(farm.cas.clone(), &job.lease.id);
    assert!(!output.is_followed().await.unwrap());

    let request = ReadRequest { resource_name: stderr.clone(), ..Default::default() };
    let mut chunks = farm.bytes().read(request).await.unwrap().into_inner();
    eventually(async || output.is_followed().await.unwrap().then_some(())).await;
    for piece in ["one ", "two "] {
        output.append(Stream::Stderr, piece.as_bytes()).await.unwrap();
        let renew = Renew::default().lease(job.lease.clone()).progress(output.progress());
        farm.engine.renew(renew).await.unwrap();
        assert_eq!(patiently(chunks.message()).await.unwrap().unwrap().data, piece.as_bytes());
    }
    assert_eq!(farm.read(&stderr, 2, 4).await.unwrap(), b"e tw");

    let mut response = printing("inline");
    response.result.as_mut().unwrap().stderr_digest =
        Some(farm.put("one two end").await.to_proto());
    farm.complete(job, response).await;
    assert_eq!(patiently(chunks.map_ok(|chunk| chunk.data).try_concat()).await.unwrap(), b"end");
    assert_eq!(farm.read(&stderr, 0, 0).await.unwrap(), b"one two end");
    assert_eq!(farm.read(&stderr, 99, 0).await.unwrap(), b"");
    assert_eq!(farm.read(&stdout, 2, 0).await.unwrap(), b"line");
}

#[tokio::test]
async fn the_stream_of_a_cancelled_action_ends_and_that_of_none_is_not_found() {
    let farm = Farm::start().await;
    let updates = farm.execute(&farm.action("cc").await).await;
    let stdout = updates.metadata().stdout_stream_name;
    let (read, cancel) = tokio::join!(farm.read(&stdout, 0, 0), farm.cancel(updates.name()));
    assert_eq!((read.unwrap(), cancel.unwrap()), (Vec::new(), ()));
    assert_refused(farm.read("operations/none/stdout", 0, 0).await, Code::NotFound, "");
}
