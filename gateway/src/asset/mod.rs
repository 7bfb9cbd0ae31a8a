//! The Remote Asset API, which finds blobs and directories by URI.
//!
//! An asset gets into the store in two ways: a client pushes it, or the gateway downloads it.

mod association;
pub(crate) mod checksum;
mod config;
mod download;
mod fetch;
pub(crate) mod hosts;
mod origin;
mod push;
pub(crate) mod query;

pub use self::config::FetchConfig;
pub(crate) use self::download::Downloads;
