//! What a request's headers say about who sent it.

use headrace_cas::proto::Message;
use headrace_cas::proto::reapi::RequestMetadata;
use tonic::Request;

const METADATA_HEADER: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";

/// All of it is optional, and only the group is checked.
#[derive(Debug, Default)]
pub(crate) struct Caller {
    /// The group that its token is tied to.
    pub(crate) group: Option<String>,
    pub(crate) tool: String,
    pub(crate) tool_version: String,
    pub(crate) user_agent: String,
    pub(crate) invocation: String,
    pub(crate) mnemonic: String,
    pub(crate) target: String,
    pub(crate) repository: String,
    pub(crate) branch: String,
}

impl Caller {
    pub(crate) fn of<T>(request: &Request<T>) -> Self {
        let headers = request.metadata();
        let text = |name| {
            let value = headers.get(name).map(|value| value.as_encoded_bytes());
            String::from_utf8_lossy(value.unwrap_or_default()).into_owned()
        };
        let metadata = headers
            .get_bin(METADATA_HEADER)
            .and_then(|value| RequestMetadata::decode(value.to_bytes().ok()?).ok())
            .unwrap_or_default();
        let tool = metadata.tool_details.unwrap_or_default();
        let invocations = [metadata.tool_invocation_id, metadata.correlated_invocations_id];
        Self {
            group: crate::auth::group_of(request).map(Into::into),
            tool: tool.tool_name,
            tool_version: tool.tool_version,
            user_agent: text("user-agent"),
            invocation: invocations.into_iter().find(|id| !id.is_empty()).unwrap_or_default(),
            mnemonic: metadata.action_mnemonic,
            target: metadata.target_id,
            repository: text("x-headrace-repository"),
            branch: text("x-headrace-branch"),
        }
    }
}
