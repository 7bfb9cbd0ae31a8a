//! The `committed_size` of a compressed write, on which clients disagree.

use super::resource::BlobName;
use crate::caller::Caller;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SizeConvention {
    /// The offset after the last byte sent, or -1 for a write that the server ends early.
    Specification,
    /// Bazel 5.0 takes only the offset after the last byte, so it must send them all.
    NeverEarly,
    /// The Go SDK, under reclient and siso, wants the blob's size.
    Uncompressed,
}

impl SizeConvention {
    pub(super) fn of(caller: &Caller) -> Self {
        match caller.tool.to_ascii_lowercase().as_str() {
            "bazel" if caller.tool_version.starts_with("5.0.") => Self::NeverEarly,
            "bazel" | "buck2" => Self::Specification,
            "siso" | "reproxy" | "reclient" | "re-client" | "remote-client" => Self::Uncompressed,
            _ if caller.user_agent.contains("grpc-go") => Self::Uncompressed,
            _ => Self::Specification,
        }
    }

    /// The reply to a write of a blob that the store has, if the write may end early.
    pub(super) fn already_stored(self, blob: BlobName) -> Option<i64> {
        match self {
            Self::Specification if blob.compressed => Some(-1),
            Self::NeverEarly if blob.compressed => None,
            _ => Some(blob.digest.size_bytes() as i64),
        }
    }

    /// The reply to a whole write, whose last message ended at `end_offset`.
    pub(super) fn finished(self, blob: BlobName, end_offset: i64) -> i64 {
        if self == Self::Uncompressed { blob.digest.size_bytes() as i64 } else { end_offset }
    }
}
