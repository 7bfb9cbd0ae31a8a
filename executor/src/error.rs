//! Why an executor cannot start or go on.

use std::io;
use std::path::PathBuf;

/// Why an executor cannot start or go on. The failure of an action is never one of these.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is wrong.
    #[error("bad executor setting: {0}")]
    Config(String),
    /// The data folder cannot be used.
    #[error("cannot use the executor's data folder {}: {cause}", path.display())]
    Data {
        /// The folder.
        path: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
    /// The host does not allow the sandbox that the settings require.
    #[error("cannot set up the sandbox: {0}")]
    Sandbox(String),
    /// The engine refuses this executor for good.
    #[error("the engine refuses this executor: {0}")]
    Engine(#[from] headrace_client::Error),
}
