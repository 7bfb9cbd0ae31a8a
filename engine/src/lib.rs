//! The Headrace queue engine.

#[allow(dead_code, unused_imports, reason = "the core uses it")]
mod calendar;
#[allow(dead_code, unused_imports, reason = "the server uses it")]
mod core;
pub mod policy;
