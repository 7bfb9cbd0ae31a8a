//! The Remote Execution API (REAPI v2) for Bazel and other build tools.
//!
//! A gateway keeps blobs and the action cache on its disk, or in a bucket that it shares with
//! others, and hands actions to the engine as jobs.
//! An operation is its job, so it outlasts the gateway that began it.
//!
//! ```
//! use headrace_gateway::{Config, Gateway};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let folder = tempfile::tempdir()?;
//! # let stop_signal = async {};
//! # let engine = std::net::TcpListener::bind("127.0.0.1:0")?;
//! # let engine_address = engine.local_addr()?.to_string();
//! let engine = headrace_client::Options::new(engine_address).connect_lazy()?;
//! let gateway = Gateway::bind("127.0.0.1:0".parse()?, folder.path(), Config::default()).await?;
//! println!("--remote_executor=grpc://{}", gateway.local_addr());
//! gateway.serve(engine, stop_signal).await?;
//! # Ok(())
//! # }
//! ```

mod activity;
mod asset;
mod auth;
mod bytestream;
mod cache;
mod caller;
mod capabilities;
mod compression;
mod config;
mod execution;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod instance;
mod memory;
mod room;
mod s3;
mod server;
mod service;

pub use activity::{Activity, Build, Counts};
pub use asset::FetchConfig;
pub use config::Config;
pub use memory::{Memory, MemoryUsage, Reservation};
pub use room::Shortage;
pub use s3::S3Config;
pub use server::{Error, Gateway};
