//! What can go wrong with a blob, and how gRPC says so.

use std::io;

use crate::Digest;
use crate::proto::{self, Code, PreconditionFailure, Violation, rpc};

/// Keeps a status well inside the 4 MiB that clients accept in one message.
const MAX_VIOLATIONS: usize = 30_000;

/// The result of an operation on blobs.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on blobs failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store lacks these blobs.
    #[error("{}", describe_missing(.0))]
    Missing(Vec<Digest>),
    /// The input is malformed or past a limit. Trying again cannot help.
    #[error("{0}")]
    Invalid(String),
    /// The store or its disk has no room now.
    #[error("{0}")]
    Full(String),
    /// The store did not answer in time, or could not be reached.
    #[error("{0}")]
    Unavailable(String),
    /// The store refused the caller's credentials.
    #[error("{0}")]
    Denied(String),
    /// A local file could not be read or written.
    #[error("disk error: {0}")]
    Io(io::Error),
}

fn describe_missing(digests: &[Digest]) -> String {
    match digests {
        [] => "a blob is not in the store".into(),
        [only] => format!("blob {only} is not in the store"),
        [first, rest @ ..] => format!("blob {first} and {} more are not in the store", rest.len()),
    }
}

impl Error {
    /// The status for `ExecuteResponse.status`. Missing blobs take the one form that makes every
    /// client upload them and try again.
    pub fn to_execute_status(&self) -> rpc::Status {
        let Self::Missing(digests) = self else {
            return proto::status(self.code(), self.to_string());
        };
        let violation =
            |digest: &Digest| Violation { r#type: "MISSING".into(), subject: digest.blob_name() };
        let violations = digests.iter().take(MAX_VIOLATIONS).map(violation).collect();
        let detail =
            proto::any("google.rpc.PreconditionFailure", &PreconditionFailure { violations });
        rpc::Status {
            details: vec![detail],
            ..proto::status(Code::FailedPrecondition, self.to_string())
        }
    }

    /// The code with which a cache call reports this error.
    pub fn code(&self) -> Code {
        match self {
            Self::Missing(_) => Code::NotFound,
            Self::Invalid(_) => Code::InvalidArgument,
            Self::Full(_) => Code::ResourceExhausted,
            Self::Unavailable(_) => Code::Unavailable,
            Self::Denied(_) => Code::PermissionDenied,
            Self::Io(_) => Code::Internal,
        }
    }

    pub(crate) fn from_code(code: Code, message: &str) -> Self {
        let message = format!("the blob store said {code:?}: {message}");
        match code {
            Code::InvalidArgument | Code::OutOfRange => Self::Invalid(message),
            Code::ResourceExhausted => Self::Full(message),
            Code::PermissionDenied | Code::Unauthenticated => Self::Denied(message),
            _ => Self::Unavailable(message),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => {
                Self::Full(format!("the disk is full: {error}"))
            }
            _ => Self::Io(error),
        }
    }
}

impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        Self::from_code(status.code(), status.message())
    }
}

impl From<Error> for tonic::Status {
    fn from(error: Error) -> Self {
        Self::new(error.code(), error.to_string())
    }
}
