//! The generated messages and services of the Remote Execution API, and what it imports.

mod bounded;

use std::time::{Duration, SystemTime};

pub use bazel_remote_apis::build::bazel::remote::asset::v1 as asset;
pub use bazel_remote_apis::build::bazel::remote::execution::v2 as reapi;
pub use bazel_remote_apis::build::bazel::semver;
pub use bazel_remote_apis::google::{bytestream, longrunning, protobuf, rpc};
pub use prost::Message;
pub use tonic::Code;

pub(crate) use self::bounded::{decode, delimited_fields, name_of};
pub use self::bounded::{decode_directory, result_entry_bytes, update_entry_bytes};

/// `google.rpc.PreconditionFailure`, which tells a client what to upload again.
#[derive(Clone, PartialEq, Message)]
pub struct PreconditionFailure {
    /// One for each missing blob.
    #[prost(message, repeated, tag = "1")]
    pub violations: Vec<Violation>,
}

/// One entry of a [`PreconditionFailure`].
#[derive(Clone, PartialEq, Message)]
pub struct Violation {
    /// `MISSING` for a blob.
    #[prost(string, tag = "1")]
    pub r#type: String,
    /// The blob's resource name, without an instance.
    #[prost(string, tag = "2")]
    pub subject: String,
}

/// A status without details.
pub fn status(code: Code, message: impl Into<String>) -> rpc::Status {
    rpc::Status { code: code as i32, message: message.into(), details: Vec::new() }
}

/// Packs a message under its full protobuf name.
pub fn any(type_name: &str, message: &impl Message) -> protobuf::Any {
    let type_url = format!("type.googleapis.com/{type_name}");
    protobuf::Any { type_url, value: message.encode_to_vec() }
}

/// A time in protobuf's form. Times before 1970 become 1970.
pub fn timestamp(time: SystemTime) -> protobuf::Timestamp {
    let since = duration(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
    protobuf::Timestamp { seconds: since.seconds, nanos: since.nanos }
}

/// A duration in protobuf's form.
pub fn duration(duration: Duration) -> protobuf::Duration {
    let seconds = i64::try_from(duration.as_secs()).unwrap_or(i64::MAX);
    protobuf::Duration { seconds, nanos: duration.subsec_nanos() as i32 }
}
