//! Two gateways, one engine and one bucket.

use std::time::Duration;

use headrace_cas::job::{ActionJob, LiveOutput, LiveReader, Stream};
use headrace_cas::proto::bytestream::ReadRequest;
use headrace_cas::proto::reapi::Command;
use headrace_client::Renew;

use crate::actions::{command, printing};
use crate::farm::{Farm, digest, eventually, noise, patiently, writes};

#[tokio::test]
async fn an_action_sent_to_one_gateway_is_run_merged_and_awaited_through_the_other() {
    let mut farm = Farm::start().await;
    let [a, b] = farm.gateways_with_a_bucket().await;
    farm.gateway = b;
    let request = a.action("cc").await;
    let (first, twin) = (a.execute(&request).await, farm.execute(&request).await);
    let name = first.name();
    assert_eq!(farm.live_jobs().await, 1);
    a.stop().await;

    let job = farm.claim().await;
    let action = ActionJob::decode(&job.payload).unwrap();
    assert_eq!(farm.cas.read_message::<Command>(action.command).await.unwrap(), command("cc"));
    let awaited = farm.wait(name).await.unwrap();
    farm.complete(job, printing("once")).await;
    assert_eq!([awaited.finish().await, twin.finish().await], [printing("once"), printing("once")]);
}

#[tokio::test]
async fn output_and_results_cross_from_the_executors_gateway_to_the_clients() {
    let mut farm = Farm::start().await;
    let [clients, executors] = farm.gateways_with_a_bucket().await;
    farm.gateway = executors;
    let request = clients.action("cc").await;
    let updates = clients.execute(&request).await;
    let job = farm.claim().await;
    let mut output = LiveOutput::new(farm.cas.clone(), &job.lease.id);
    assert!(!output.is_followed().await.unwrap());

    let resource_name = updates.metadata().stdout_stream_name;
    let read = ReadRequest { resource_name, ..Default::default() };
    let mut chunks = clients.bytes().read(read).await.unwrap().into_inner();
    eventually(async || output.is_followed().await.unwrap().then_some(())).await;
    output.append(Stream::Stdout, b"live").await.unwrap();
    let renew = Renew::default().lease(job.lease.clone()).progress(output.progress());
    farm.engine.renew(renew).await.unwrap();
    assert_eq!(patiently(chunks.message()).await.unwrap().unwrap().data, b"live");

    // Too large for the engine, so it goes through the bucket.
    let response = printing(&"live".repeat(5000));
    farm.complete(job, response.clone()).await;
    assert_eq!(updates.finish().await, response);
    assert!(clients.execute(&request).await.finish().await.cached_result);
}

#[tokio::test]
async fn a_streamed_blob_is_in_the_bucket_once_its_write_is_answered() {
    let farm = Farm::start().await;
    let [a, b] = farm.gateways_with_a_bucket().await;
    let data = noise(1, 700_000);
    let name = digest(&data).blob_name();
    a.write(writes(&format!("uploads/u/{name}"), 0, &data, true)).await.unwrap();
    assert!(b.read(&name, 5, 0).await.unwrap() == data[5..]);
}

#[tokio::test]
async fn an_executor_finds_a_follower_on_its_own_gateway_without_the_bucket() {
    let farm = Farm::start().await;
    let (gateway, objects) = farm.gateway_with_a_slow_bucket(Duration::from_hours(1)).await;
    LiveReader::follow(gateway.cas.clone(), "followed", Stream::Stdout, 0).await.unwrap();
    objects.config_mut(|it| {
        let never = Duration::from_hours(1);
        (it.wait_get_per_call, it.wait_list_per_call) = (never, never);
    });
    for job in ["followed", "other"] {
        let mut output = LiveOutput::new(gateway.cas.clone(), job);
        assert_eq!(patiently(output.is_followed()).await.unwrap(), job == "followed");
    }
}
