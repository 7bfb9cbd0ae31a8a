//! The Headrace queue engine: an in-memory job queue behind a write-ahead log.
//!
//! [`Engine::start`] recovers a data folder and serves it on threads of its own.
//!
//! ```
//! use headrace_engine::{Engine, Options};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! let engine = Engine::start(Options::new(folder.path()).listen("127.0.0.1:0".parse()?))?;
//! println!("serving on {}", engine.local_addr());
//! engine.handle().stop();
//! engine.wait()?;
//! # Ok(())
//! # }
//! ```

pub mod calendar;
mod cluster;
mod core;
pub mod data;
pub mod policy;
mod restore;
mod server;
#[cfg(any(test, feature = "fuzzing"))]
mod sim;
mod storage;

pub use cluster::{Cluster, ClusterError};
pub use server::{Engine, Error, Handle, Health, Options, Stats};
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use sim::fuzzing;
pub use storage::{StorageError, SyncMode};
