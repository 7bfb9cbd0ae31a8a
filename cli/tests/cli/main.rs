//! Tests of the `headrace` binary, as its users run it.

#[path = "../harness/mod.rs"]
mod harness;

mod access;
mod bench;
mod cluster;
mod data;
mod deploy;
mod docs;
mod files;
mod flow;
mod gateway_outages;
mod guides;
mod http_access;
mod http_api;
mod http_cache;
mod jobs;
mod links;
mod observing;
mod operations;
mod platform;
mod routing;
mod run;
mod s3;
mod servers;
mod store;
mod terminal;
mod work;
mod workflows;
