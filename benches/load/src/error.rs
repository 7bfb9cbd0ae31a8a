//! Why a run has no figure.

/// The result of a step of a run.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a run has no figure.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A request to Headrace failed.
    #[error(transparent)]
    Client(#[from] headrace_client::Error),
    /// Something else kept the run from going on.
    #[error("{0}")]
    Aborted(String),
    /// The server lost, repeated, altered or invented a job.
    #[error("the run does not add up: {0}")]
    Inconsistent(String),
}
