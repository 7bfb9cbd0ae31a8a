//! Replicating the log with Raft. The `raft` crate decides; this module stores, sends and applies.
//!
//! A [`Replica`] has no clock, socket or thread. It takes [`Packet`]s from peers, writes what Raft
//! must remember as records in the ordinary journal, and leaves [`Outgoing`] packets for a driver.
//!
//! Only the leader has a core. The core runs ahead of the commit index: each batch of its events is
//! one entry, and replies wait behind [`gates`]. A follower feeds committed entries to a ledger,
//! and builds the indexes when it is elected.

mod catch_up;
mod config;
mod contacts;
mod founding;
mod gates;
mod handover;
mod lead;
mod log;
mod packet;
mod ready;
mod record;
mod replica;
mod roster;
mod steward;
mod stored;
mod view;

pub(crate) use catch_up::Transfer;
pub use config::{Cluster, ClusterError};
pub(crate) use packet::{Outgoing, Packet};
pub(crate) use record::describe;
pub(crate) use replica::{Halt, Replica};
pub(crate) use steward::Wish;
pub(crate) use stored::Stored;
