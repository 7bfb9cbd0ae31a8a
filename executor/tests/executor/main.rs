//! Runs real commands through a real engine, store and executor.
//!
//! Tests of the namespaces need a host that allows them. Elsewhere they say so and end, unless
//! `HEADRACE_REQUIRE_ISOLATION` is set, which makes that a failure. `HEADRACE_REQUIRE_CGROUPS` does
//! the same for the tests that need a delegated cgroup.

mod cgroups;
mod commands;
mod daemon;
mod dispatch;
mod faults;
mod hostile;
mod images;
mod input_root;
mod inputs;
mod isolation;
mod large_inputs;
mod like_local;
mod limits;
mod outputs;
mod persistent;
mod platform;
mod remedies;
mod rig;
mod seccomp;
mod settings;
