//! Tests that need outside programs, or the test data that `HEADRACE_SHARED` names.
//!
//! `.ci/run` installs those programs and runs the suite. What is missing fails a test.

#[path = "../harness/mod.rs"]
mod harness;

mod bazel;
mod cluster;
mod guides;
mod http;
mod http_cache;
mod images;
mod peer_claims;
mod peer_rules;
mod python_client;
mod s3;
