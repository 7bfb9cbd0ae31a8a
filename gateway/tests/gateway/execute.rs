use std::time::Duration;

use headrace_cas::job::ActionJob;
use headrace_cas::proto::reapi::execution_stage::Value as Stage;
use headrace_cas::proto::reapi::{Action, Command, ExecuteRequest, ExecuteResponse};
use headrace_cas::proto::{self, Message, PreconditionFailure, protobuf};
use headrace_cas::{Digest, DigestFunction};
use tonic::Code;

use crate::actions::{assert_failed, command, files, printing};
use crate::farm::{Farm, assert_refused, digest, writes};

#[tokio::test]
async fn an_action_is_queued_runs_and_is_then_served_from_the_cache() {
    let farm = Farm::start().await;
    let mut request = farm.action("cc").await;
    request.instance_name = "team/a".into();
    let mut updates = farm.execute(&request).await;
    assert_eq!(updates.metadata().stage(), Stage::Queued);
    assert_eq!(updates.metadata().action_digest, request.action_digest);

    let job = farm.claim().await;
    let action = ActionJob::decode(&job.payload).unwrap();
    assert_eq!(action.load_command(&farm.cas).await.unwrap(), command("cc"));
    assert_eq!(action.timeout, Duration::from_hours(1));
    updates.next().await.unwrap();
    assert_eq!(updates.metadata().stage(), Stage::Executing);
    assert_eq!(updates.metadata().partial_execution_metadata.unwrap().worker, "tester");
    farm.complete(job, printing("first")).await;
    assert_eq!(updates.finish().await, printing("first"));

    let cached = |text| ExecuteResponse { cached_result: true, ..printing(text) };
    let hit = farm.execute(&request).await;
    assert_eq!(farm.wait(hit.name()).await.unwrap().finish().await, cached("first"));
    assert_eq!(hit.finish().await, cached("first"));

    let forced = farm.execute(&ExecuteRequest { skip_cache_lookup: true, ..request.clone() }).await;
    farm.complete(farm.claim().await, printing("second")).await;
    assert_eq!(forced.finish().await, printing("second"));
    assert_eq!(farm.execute(&request).await.finish().await, cached("second"));
}

#[tokio::test]
async fn failures_timeouts_and_large_responses_reach_the_client_as_they_are() {
    let farm = Farm::start().await;
    let mut failed = printing(&"long ".repeat(100_000));
    failed.result.as_mut().unwrap().exit_code = 1;
    let status = Some(proto::status(Code::DeadlineExceeded, "too slow"));
    let request = farm.action("cc").await;
    for response in [failed, ExecuteResponse { status, ..printing("partial") }] {
        let updates = farm.execute(&request).await;
        farm.complete(farm.claim().await, response.clone()).await;
        assert!(updates.finish().await == response);
    }
}

#[tokio::test]
async fn missing_blobs_are_listed_inside_the_response() {
    let farm = Farm::start().await;
    let root = farm.put_message(&files(&[digest("input")])).await;
    let lacking_inputs = farm
        .action_with(&command("cc"), |action| {
            action.input_root_digest = Some(root.to_proto());
            action.command_digest = Some(digest("command").to_proto());
        })
        .await;
    let action_digest = Some(digest("action").to_proto());
    let lacking_action = ExecuteRequest { action_digest, ..Default::default() };
    for (mut request, absent) in
        [(lacking_inputs, &["command", "input"][..]), (lacking_action, &["action"])]
    {
        request.instance_name = "main".into();
        let status = farm.execute(&request).await.finish().await.status.unwrap();
        assert_eq!((status.code, status.details.len()), (Code::FailedPrecondition as i32, 1));
        assert_eq!(
            status.details[0].type_url,
            "type.googleapis.com/google.rpc.PreconditionFailure"
        );
        let found = PreconditionFailure::decode(&status.details[0].value[..]).unwrap().violations;
        let found: Vec<_> = found.iter().map(|v| format!("{} {}", v.r#type, v.subject)).collect();
        assert_eq!(found.len(), absent.len());
        for text in absent {
            assert!(found.contains(&format!("MISSING blobs/{}", digest(text))), "{found:?}");
        }
    }
    assert_eq!(farm.live_jobs().await, 0);
}

#[tokio::test]
async fn malformed_actions_are_refused_before_they_become_jobs() {
    let farm = Farm::start().await;
    let mut escaping = files(&[digest("")]);
    escaping.files[0].name = "..".into();
    let escaping = Some(farm.put_message(&escaping).await.to_proto());
    let timeout = |seconds| Some(protobuf::Duration { seconds, nanos: 0 });
    let cc = command("cc");
    let garbage = Some(farm.put([0xff; 3]).await.to_proto());
    for (request, cause) in [
        (ExecuteRequest::default(), "action_digest"),
        (ExecuteRequest { action_digest: garbage, ..Default::default() }, "no Action"),
        (farm.action_with(&Command::default(), |_| {}).await, "no arguments"),
        (farm.action_with(&cc, |a| a.command_digest = None).await, "command_digest"),
        (farm.action_with(&cc, |a| a.input_root_digest = escaping).await, "path segment"),
        (farm.action_with(&cc, |a| a.timeout = timeout(-1)).await, "negative"),
        (farm.action_with(&cc, |a| a.timeout = timeout(i64::MAX)).await, "max_timeout"),
    ] {
        assert_refused(farm.try_execute(request).await, Code::InvalidArgument, cause);
    }
    assert_eq!(farm.live_jobs().await, 0);
}

#[tokio::test]
async fn blake3_works_when_named_and_where_an_instance_implies_it() {
    let farm = Farm::with(|config| config.blake3_instances.push("buck2".into())).await;
    let blake3 = |data: &[u8]| Digest::of(DigestFunction::Blake3, data);
    let command = command("cc").encode_to_vec();
    let action = Action {
        command_digest: Some(blake3(&command).to_proto()),
        input_root_digest: Some(blake3(b"").to_proto()),
        ..Default::default()
    }
    .encode_to_vec();
    for blob in [&command, &action] {
        let name = format!("buck2/uploads/u/blobs/{}", blake3(blob));
        farm.write(writes(&name, 0, blob, true)).await.unwrap();
    }
    for (instance, digest_function) in [("buck2", 0), ("", DigestFunction::Blake3.to_proto())] {
        let request = ExecuteRequest {
            instance_name: instance.into(),
            action_digest: Some(blake3(&action).to_proto()),
            digest_function,
            ..Default::default()
        };
        let updates = farm.execute(&request).await;
        farm.complete(farm.claim().await, printing("ran")).await;
        assert_eq!(updates.finish().await, printing("ran"));
        assert!(farm.execute(&request).await.finish().await.cached_result);
    }
}

#[tokio::test]
async fn a_quiet_stream_repeats_its_state_and_never_steps_back() {
    let farm = Farm::with(|config| config.update_interval = Duration::from_millis(5)).await;
    let mut updates = farm.execute(&farm.action("cc").await).await;
    farm.engine.release(farm.claim().await.lease).await.unwrap();
    while updates.metadata().stage() == Stage::Queued {
        updates.next().await.unwrap();
    }
    for _ in 0..20 {
        updates.next().await.unwrap();
        assert_eq!(updates.metadata().stage(), Stage::Executing);
    }
}

#[tokio::test]
async fn faults_of_the_service_are_retried_inside_and_never_look_like_an_exit_code() {
    let farm = Farm::with(|config| config.attempts = 2).await;
    let updates = farm.execute(&farm.action("cc").await).await;
    for _ in 0..2 {
        farm.engine.retry(farm.claim().await.lease, "the disk is full").await.unwrap();
    }
    let response = updates.finish().await;
    assert_failed(&response, Code::FailedPrecondition, "the disk is full");
    assert_eq!(response.result, None);
}
