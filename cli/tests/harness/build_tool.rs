//! The least of a build tool: it looks an action up in the cache, and else executes it.

use headrace_cas::proto::Message;
use headrace_cas::proto::reapi::action_cache_client::ActionCacheClient;
use headrace_cas::proto::reapi::execution_client::ExecutionClient;
use headrace_cas::proto::reapi::{self, RequestMetadata, ToolDetails};
use headrace_cas::{Cas, Digest, DigestFunction, RetryPolicy};
use tonic::Request;
use tonic::metadata::MetadataValue;

/// Runs `script` as the action of `target` through the gateway at `grpc`, up to its result.
pub(crate) fn build(grpc: &str, invocation: &str, target: &str, script: &str) {
    let metadata = RequestMetadata {
        tool_details: Some(ToolDetails { tool_name: "make".into(), tool_version: "1".into() }),
        tool_invocation_id: invocation.into(),
        target_id: target.into(),
        ..Default::default()
    };
    let digest = |bytes: &[u8]| Digest::of(DigestFunction::Sha256, bytes);
    let arguments = ["/bin/sh", "-c", script].map(String::from).into();
    let command = reapi::Command { arguments, ..Default::default() }.encode_to_vec();
    let action = reapi::Action {
        command_digest: Some(digest(&command).to_proto()),
        input_root_digest: Some(digest(b"").to_proto()),
        ..Default::default()
    };
    let action = action.encode_to_vec();
    let action_digest = Some(digest(&action).to_proto());

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let url = format!("http://{grpc}");
        let channel = tonic::transport::Endpoint::new(url).unwrap().connect().await.unwrap();
        let lookup = reapi::GetActionResultRequest {
            action_digest: action_digest.clone(),
            ..Default::default()
        };
        let mut cache = ActionCacheClient::new(channel.clone());
        if cache.get_action_result(signed(lookup, &metadata)).await.is_ok() {
            return;
        }
        let cas = Cas::connect(&format!("grpc://{grpc}"), RetryPolicy::default()).unwrap();
        cas.write([command, action].map(|blob| (digest(&blob), blob.into())).into()).await.unwrap();
        let execute = reapi::ExecuteRequest { action_digest, ..Default::default() };
        let call = ExecutionClient::new(channel).execute(signed(execute, &metadata)).await;
        let mut updates = call.unwrap().into_inner();
        while !updates.message().await.unwrap().unwrap().done {}
    });
}

fn signed<T>(message: T, metadata: &RequestMetadata) -> Request<T> {
    let (mut request, name) =
        (Request::new(message), "build.bazel.remote.execution.v2.requestmetadata-bin");
    request.metadata_mut().insert_bin(name, MetadataValue::from_bytes(&metadata.encode_to_vec()));
    request
}
