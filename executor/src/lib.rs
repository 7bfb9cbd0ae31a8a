//! The Headrace executor: a worker that claims Remote Execution API actions, stages their inputs,
//! runs them in a sandbox and uploads their outputs. It runs on Linux.
//!
//! ```no_run
//! use headrace_cas::{Cas, RetryPolicy};
//! use headrace_client::Client;
//! use headrace_executor::{Config, Executor};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect("127.0.0.1:7420").await?;
//! let cas = Cas::connect("grpc://127.0.0.1:8980", RetryPolicy::default())?;
//! let executor = Executor::start("data/executor", Config::default(), client, cas).await?;
//! executor.run(std::future::pending()).await?;
//! # Ok(())
//! # }
//! ```
//!
//! The sandbox runs the current program again and takes it over before `main`, so this crate must
//! be linked into the program itself and not into a shared library.

mod action;
mod batch;
mod config;
mod dispatch;
mod error;
mod executor;
mod fault;
mod inputs;
mod interrupt;
mod meter;
mod platform;
mod root;
mod runner;
mod sandbox;
mod slot;
mod workspace;

pub use action::ResourceUsage;
pub use config::{Config, Dispatch, Isolation};
pub use error::Error;
pub use executor::Executor;
pub use headrace_images::Config as ImagesConfig;
pub use meter::{Counts, Meter};
pub use runner::persistent::PersistentWorkersConfig;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use runner::persistent::fuzzing;
