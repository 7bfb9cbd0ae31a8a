//! Tokens and roles.

use futures_util::stream;
use headrace_access::Access;
use headrace_cas::proto::asset;
use headrace_cas::proto::bytestream::{QueryWriteStatusRequest, ReadRequest, WriteRequest};
use headrace_cas::proto::longrunning::{CancelOperationRequest, ListOperationsRequest};
use headrace_cas::proto::reapi::capabilities_client::CapabilitiesClient;
use headrace_cas::proto::reapi::{self, ExecuteRequest};
use headrace_client::ListQuery;
use headrace_gateway::Config;
use serde_json::json;
use tonic::codegen::Service;
use tonic::{Code, Request};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::farm::{Farm, TestGateway, assert_refused, patiently};

const ROLES: [&str; 6] = ["read-only", "cache-read", "cache-write", "worker", "producer", "admin"];

/// A token for each role, named after it and tied to a group of that name.
pub(crate) async fn start() -> (Farm, TestGateway) {
    start_with(Config::default()).await
}

pub(crate) async fn start_with(settings: Config) -> (Farm, TestGateway) {
    let token = |role| json!({"name": role, "secret": format!("the-secret-of-{role}"), "roles": [role], "group": role});
    let config = serde_json::from_value(json!({"token": ROLES.map(token)})).unwrap();
    let farm = Farm::start().await;
    let gateway = farm.guarded_gateway_with(Access::load(&config).unwrap(), settings).await;
    (farm, gateway)
}

pub(crate) fn by<T>(role: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("x-api-key", format!("the-secret-of-{role}").parse().unwrap());
    request
}

#[tokio::test]
async fn each_call_is_open_to_the_roles_that_need_it() {
    let (_farm, gateway) = start().await;
    for role in ROLES.into_iter().chain(["stranger"]) {
        macro_rules! check {
            ($allowed:expr, $($client:ident.$call:ident($message:expr)),+) => {$(
                let code = gateway.$client().$call(by(role, $message)).await.err().map(|it| it.code());
                let denial = code.filter(|code| matches!(code, Code::PermissionDenied | Code::Unauthenticated));
                let expected = if role == "stranger" { Code::Unauthenticated } else { Code::PermissionDenied };
                assert_eq!(denial, (!$allowed.contains(&role)).then_some(expected), "{role}: {}", stringify!($call));
            )+};
        }
        check!(
            ROLES[1..],
            results.get_action_result(reapi::GetActionResultRequest::default()),
            storage.find_missing_blobs(reapi::FindMissingBlobsRequest::default()),
            storage.batch_read_blobs(reapi::BatchReadBlobsRequest::default()),
            storage.get_tree(reapi::GetTreeRequest::default()),
            bytes.read(ReadRequest::default()),
            fetcher.fetch_blob(asset::FetchBlobRequest::default()),
            fetcher.fetch_directory(asset::FetchDirectoryRequest::default())
        );
        check!(
            ROLES[2..],
            storage.batch_update_blobs(reapi::BatchUpdateBlobsRequest::default()),
            bytes.write(stream::iter([WriteRequest::default()])),
            bytes.query_write_status(QueryWriteStatusRequest::default())
        );
        check!(
            ["cache-write", "worker", "admin"],
            results.update_action_result(reapi::UpdateActionResultRequest::default()),
            pusher.push_blob(asset::PushBlobRequest::default()),
            pusher.push_directory(asset::PushDirectoryRequest::default())
        );
        check!(
            ROLES[4..],
            execution.execute(ExecuteRequest::default()),
            operations.cancel_operation(CancelOperationRequest::default())
        );
        check!(
            ["read-only", "worker", "producer", "admin"],
            execution.wait_execution(reapi::WaitExecutionRequest::default()),
            operations.list_operations(ListOperationsRequest::default())
        );
    }
}

#[tokio::test]
async fn capabilities_are_the_callers_own_and_only_health_needs_no_token() {
    let (_farm, gateway) = start().await;
    let mut client = CapabilitiesClient::new(gateway.channel.clone());
    let ask = reapi::GetCapabilitiesRequest::default;
    assert_refused(client.get_capabilities(ask()).await, Code::Unauthenticated, "--remote_header");
    for (role, expected) in [("producer", (true, false)), ("cache-write", (false, true))] {
        let all = client.get_capabilities(by(role, ask())).await.unwrap().into_inner();
        let updates = all.cache_capabilities.unwrap().action_cache_update_capabilities.unwrap();
        assert_eq!(
            (all.execution_capabilities.unwrap().exec_enabled, updates.update_enabled),
            expected
        );
    }
    HealthClient::new(gateway.channel.clone()).check(HealthCheckRequest::default()).await.unwrap();
}

#[tokio::test]
async fn an_action_joins_its_tokens_group_and_no_other_group_cancels_it() {
    let (farm, gateway) = start().await;
    let command = reapi::Command { arguments: vec!["true".into()], ..Default::default() };
    let action = reapi::Action {
        command_digest: Some(gateway.put_message(&command).await.to_proto()),
        input_root_digest: Some(gateway.put("").await.to_proto()),
        ..Default::default()
    };
    let action_digest = Some(gateway.put_message(&action).await.to_proto());
    let request = by("producer", ExecuteRequest { action_digest, ..Default::default() });
    let mut updates = gateway.execution().execute(request).await.unwrap().into_inner();
    let name = patiently(updates.message()).await.unwrap().unwrap().name;
    assert_eq!(
        farm.engine.list(ListQuery::default()).await.unwrap().jobs[0].spec.group,
        "producer"
    );

    let cancel = |role| by(role, CancelOperationRequest { name: name.clone() });
    let by_another = gateway.operations().cancel_operation(cancel("admin")).await;
    assert_refused(by_another, Code::PermissionDenied, "another group");
    gateway.operations().cancel_operation(cancel("producer")).await.unwrap();
}

#[tokio::test]
async fn only_a_producer_outlives_a_cancelled_twin_and_does_so_in_its_own_group() {
    let (farm, gateway) = start().await;
    let request = gateway.action("cc").await;
    let twin = gateway.try_execute(by("admin", request.clone())).await.unwrap();
    let merged = gateway.try_execute(by("producer", request)).await.unwrap();
    let cancel = by("admin", CancelOperationRequest { name: merged.name() });
    gateway.operations().cancel_operation(cancel).await.unwrap();
    farm.engine.cancel(twin.job_id()).await.unwrap();
    let job = farm.claim().await;
    assert_eq!(farm.engine.show(&job.lease.id).await.unwrap().spec.group, "producer");
    farm.engine.fail(job.lease, "over").await.unwrap();

    let wait = reapi::WaitExecutionRequest { name: format!("{}+made-up", twin.name()) };
    let updates = gateway.execution().wait_execution(by("read-only", wait)).await.unwrap();
    assert!(patiently(updates.into_inner().message()).await.unwrap().unwrap().done);
    assert_eq!(farm.live_jobs().await, 0);
}

#[tokio::test]
async fn an_unknown_service_or_method_is_unimplemented_whoever_asks() {
    let (open, guarded) = start().await;
    for path in [
        "/no.such.Service/Call",
        "/other.ActionCache/UpdateActionResult",
        "/build.bazel.remote.execution.v2.ActionCache/NoSuchCall",
        "/build.bazel.remote.execution.v2.ContentAddressableStorage/SplitBlob",
        "/grpc.health.v1.Health/NoSuchCall",
        "/",
    ] {
        for (gateway, role) in [(&*open, None), (&guarded, None), (&guarded, Some("cache-read"))] {
            let mut call = http::Request::post(path).header("content-type", "application/grpc");
            if let Some(role) = role {
                call = call.header("x-api-key", format!("the-secret-of-{role}"));
            }
            let mut channel = gateway.channel.clone();
            std::future::poll_fn(|cx| channel.poll_ready(cx)).await.unwrap();
            let answer = channel.call(call.body(Default::default()).unwrap()).await.unwrap();
            let status = tonic::Status::from_header_map(answer.headers()).unwrap();
            assert_eq!(
                (answer.status().as_u16(), status.code()),
                (200, Code::Unimplemented),
                "{path}"
            );
        }
    }
}
