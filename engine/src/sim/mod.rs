//! A deterministic simulation: one seed drives the real core, node, log, snapshots and recovery
//! with simulated clients, clock, network and disk, and a model checks what the clients see.
//!
//! The model knows the protocol and nothing of the engine's insides.

mod audit;
mod auditor;
mod client;
#[cfg(test)]
mod cluster;
pub(crate) mod direct;
pub(crate) mod disk;
mod faults;
mod file;
#[cfg(test)]
mod formats;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod leases;
mod machine;
mod model;
mod network;
#[cfg(test)]
mod node_tests;
mod probes;
pub(crate) mod random_requests;
#[cfg(test)]
mod rig;
mod session;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod version_tests;
mod wall_clock;
mod workload;
mod world;
