//! What can go wrong with a data folder.

use std::io;
use std::path::PathBuf;

/// Why a data folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// The operating system refused or failed.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// Another process holds the folder's lock.
    #[error("the data folder {} is locked: an engine is running on it", path.display())]
    #[non_exhaustive]
    Locked {
        /// The folder.
        path: PathBuf,
    },
    /// Data that had been synced is changed or gone.
    #[error(
        "{} is damaged at offset {offset}: {cause}; restore a backup, or see what \
         `headrace log repair` would drop",
        path.display()
    )]
    #[non_exhaustive]
    Damaged {
        /// The file.
        path: PathBuf,
        /// Where the first bad header, batch or chunk starts.
        offset: u64,
        /// What is wrong there.
        cause: String,
    },
    /// The damage is in the snapshot, where no cut of the log gets rid of it.
    #[error(
        "{} is damaged at offset {offset}: {cause}; that is beyond repair, so restore a backup",
        path.display()
    )]
    #[non_exhaustive]
    Unrepairable {
        /// The file.
        path: PathBuf,
        /// Where the first bad header or chunk starts.
        offset: u64,
        /// What is wrong there.
        cause: String,
    },
    /// The folder has no log and no snapshot.
    #[error("{} holds no engine data", path.display())]
    #[non_exhaustive]
    NoData {
        /// The folder.
        path: PathBuf,
    },
    /// A copy would overwrite data.
    #[error("{} holds an engine's data already: move it away, or name another folder", path.display())]
    #[non_exhaustive]
    Occupied {
        /// The folder.
        path: PathBuf,
    },
    /// The folder is that of a member of a cluster, and the engine was not started as that member.
    #[error(
        "{} is the data of node {node} of a cluster: start it with --node {node} and its peers",
        path.display()
    )]
    #[non_exhaustive]
    Member {
        /// The folder.
        path: PathBuf,
        /// The member's number.
        node: u16,
    },
    /// A later release wrote the file.
    #[error("{} has format {version}, which needs a newer Headrace", path.display())]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its format.
        version: u32,
    },
}
