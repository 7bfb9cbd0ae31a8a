//! The way to an S3-compatible bucket.

mod config;

pub use self::config::S3Config;
