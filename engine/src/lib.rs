//! The Headrace queue engine.

#[allow(dead_code, unused_imports, reason = "the core uses it")]
mod calendar;
pub mod policy;
