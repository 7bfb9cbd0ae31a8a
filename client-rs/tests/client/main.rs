//! The client against a real engine, through a proxy that makes the network misbehave.

mod cluster;
mod connecting;
mod hooks;
mod leases;
mod merging;
mod proxy;
mod reasons;
mod requests;
mod resending;
mod rig;
mod streams;
mod worker;
