//! Drives the enqueue, claim and complete cycle against a queue server, and checks that every job
//! completed exactly once.
//!
//! This crate serves `headrace bench` and the project's benchmarks. Its API is not stable.

mod connection;
mod error;
mod generator;
mod headrace;
mod jobs;
mod pacer;
mod summary;
mod tally;

pub use connection::{Connection, filler};
pub use error::{Error, Result};
pub use generator::{Generator, Mode, Phases};
pub use headrace::HeadraceConnection;
pub use jobs::JobKind;
pub use pacer::Pacer;
pub use summary::Summary;
pub use tally::Tally;
