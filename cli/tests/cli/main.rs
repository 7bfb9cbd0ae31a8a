//! Tests of the `headrace` binary, as its users run it.

#[path = "../harness/mod.rs"]
mod harness;

mod data;
mod docs;
mod files;
mod jobs;
mod operations;
mod routing;
mod servers;
mod terminal;
mod work;
mod workflows;
