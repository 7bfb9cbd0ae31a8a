use std::time::Duration;

use futures_util::stream;
use headrace_cas::proto::reapi::GetCapabilitiesRequest;
use headrace_cas::proto::reapi::capabilities_client::CapabilitiesClient;
use headrace_gateway::{Config, Gateway};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use crate::farm::{Farm, eventually};

const EXECUTION: &str = "build.bazel.remote.execution.v2.Execution";
const FETCH: &str = "build.bazel.remote.asset.v1.Fetch";
const PUSH: &str = "build.bazel.remote.asset.v1.Push";

#[tokio::test]
async fn capabilities_suit_old_and_new_clients() {
    let farm = Farm::start().await;
    let mut client = CapabilitiesClient::new(farm.channel.clone());
    let all =
        client.get_capabilities(GetCapabilitiesRequest::default()).await.unwrap().into_inner();
    let (low, high) = (all.low_api_version.unwrap(), all.high_api_version.unwrap());
    assert_eq!([low.major, low.minor, high.major, high.minor], [2, 0, 2, 3]);
    let (cache, execution) = (all.cache_capabilities.unwrap(), all.execution_capabilities.unwrap());
    assert_eq!((execution.exec_enabled, execution.digest_function), (true, 1));
    assert_eq!([cache.digest_functions, execution.digest_functions], [[1, 9], [1, 9]]);
    assert_eq!(cache.max_batch_total_size_bytes as u64, headrace_cas::MAX_BATCH_BYTES);
    for range in [cache.cache_priority_capabilities, execution.execution_priority_capabilities] {
        let range = range.unwrap().priorities[0];
        assert!(range.min_priority < 0 && range.max_priority > 0);
    }
}

#[tokio::test]
async fn execution_is_healthy_only_while_the_engine_is_there() {
    let mut farm = Farm::start().await;
    let client = HealthClient::new(farm.channel.clone());
    let serving = async |service: &str| {
        let reply = client.clone().check(HealthCheckRequest { service: service.into() }).await;
        reply.unwrap().into_inner().status() == ServingStatus::Serving
    };
    assert!(serving(EXECUTION).await);
    farm.stop_engine();
    eventually(async || (!serving(EXECUTION).await).then_some(())).await;
    assert!(serving("").await && serving("google.bytestream.ByteStream").await);
    assert!(serving(FETCH).await && serving(PUSH).await);
}

#[tokio::test]
async fn the_cache_is_healthy_only_while_its_bucket_answers() {
    let farm = Farm::start().await;
    let (gateway, objects) = farm.gateway_with_a_slow_bucket(Duration::from_secs(4)).await;
    let all_become = async |status: ServingStatus| {
        for service in ["", "google.bytestream.ByteStream", EXECUTION] {
            eventually(async || {
                let mut client = HealthClient::new(gateway.channel.clone());
                let reply = client.check(HealthCheckRequest { service: service.into() }).await;
                (reply.unwrap().into_inner().status() == status).then_some(())
            })
            .await;
        }
    };
    all_become(ServingStatus::Serving).await;
    objects.config_mut(|it| it.wait_put_per_call = Duration::from_secs(15));
    all_become(ServingStatus::NotServing).await;
    let failure = gateway.cas.check(headrace_cas::Check::Gateway).await.unwrap_err();
    assert!(failure.to_string().contains("cannot use its bucket"), "{failure}");
    objects.config_mut(|it| it.wait_put_per_call = Duration::ZERO);
    all_become(ServingStatus::Serving).await;
}

#[tokio::test]
async fn reflection_lists_the_services() {
    let farm = Farm::start().await;
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let requests =
        stream::iter([ServerReflectionRequest { message_request, ..Default::default() }]);
    let mut client = ServerReflectionClient::new(farm.channel.clone());
    let mut replies = client.server_reflection_info(requests).await.unwrap().into_inner();
    let reply = replies.message().await.unwrap().unwrap().message_response;
    let Some(MessageResponse::ListServicesResponse(list)) = reply else { panic!("{reply:?}") };
    for name in
        [EXECUTION, FETCH, PUSH, "google.bytestream.ByteStream", "google.longrunning.Operations"]
    {
        assert!(list.service.iter().any(|service| service.name == name), "{name}");
    }
}

#[tokio::test]
async fn a_gateway_that_cannot_start_says_why() {
    let (folder, any_port) = (tempfile::tempdir().unwrap(), "127.0.0.1:0".parse().unwrap());
    let first = Gateway::bind(any_port, folder.path(), Config::default()).await.unwrap();
    let mut hasty = Config::default();
    hasty.update_interval = Duration::ZERO;
    for (address, config, cause) in [
        (any_port, hasty, "gateway.update_interval"),
        (first.local_addr(), Config::default(), "cannot listen"),
        (any_port, Config::default(), "in use by another process"),
    ] {
        let error = Gateway::bind(address, folder.path(), config).await.unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
