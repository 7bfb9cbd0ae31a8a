//! Serving the core over sockets.
//!
//! The [`Node`](node::Node) holds every rule: handshake, framing, back-pressure, deadlines, and
//! holding replies back until the log is durable. It has no clock, socket or thread of its own.
//! The event loop and the log threads around it only move bytes and messages.

mod connection;
mod connections;
mod dial;
mod engine;
mod event_loop;
mod group_commit;
mod handle;
mod handshake;
mod inbox;
mod listener;
mod log_threads;
pub(crate) mod node;
mod options;
mod outbox;
mod peer_receiver;
mod peer_senders;
mod peering;
mod reload;
mod socket;
mod tls_handshakes;

pub(crate) use connection::Stream;
pub use engine::{Engine, Error};
pub use handle::{Handle, Health, Stats};
pub use options::Options;
