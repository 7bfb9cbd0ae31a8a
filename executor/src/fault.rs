//! Why an attempt has no ordinary result, sorted by who is to blame.

use std::io;

use headrace_cas::proto::{self, Code, rpc};

pub(crate) type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// The action's own doing, which the client is told. Another attempt would end the same way.
    Action(rpc::Status),
    /// A fault of this executor or the store. The job is tried again.
    Service(String),
}

impl Fault {
    pub(crate) fn invalid(cause: impl Into<String>) -> Self {
        Self::Action(proto::status(Code::InvalidArgument, cause))
    }

    pub(crate) fn bad_output(path: &str, fault: impl std::fmt::Display) -> Self {
        let cause = format!("the output {:?} {fault}", shortened(path));
        Self::Action(proto::status(Code::FailedPrecondition, cause))
    }
}

/// The start of a client's text, for a message.
pub(crate) fn shortened(text: &str) -> &str {
    &text[..text.floor_char_boundary(300)]
}

impl From<headrace_cas::Error> for Fault {
    fn from(error: headrace_cas::Error) -> Self {
        use headrace_cas::Error::{Invalid, Missing};
        match error {
            Invalid(_) | Missing(_) => Self::Action(error.to_execute_status()),
            _ => Self::Service(error.to_string()),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Service(error.to_string())
    }
}

impl From<rustix::io::Errno> for Fault {
    fn from(error: rustix::io::Errno) -> Self {
        io::Error::from(error).into()
    }
}

/// Moves disk work off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let stopped = |cause| Err(Fault::Service(format!("disk work stopped: {cause}")));
    tokio::task::spawn_blocking(work).await.unwrap_or_else(stopped)
}
