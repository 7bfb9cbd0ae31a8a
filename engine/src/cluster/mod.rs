//! Replicating the log with Raft. The `raft` crate decides; this module stores, sends and applies.
//!
//! A [`Replica`] has no clock, socket or thread. It takes [`Packet`]s from peers, writes what Raft
//! must remember as records in the ordinary journal, and leaves [`Outgoing`] packets for a driver.
//!
//! Only the leader has a core. The core runs ahead of the commit index: each batch of its events is
//! one entry, and replies wait in [`reply_batches`]. A follower feeds committed entries to a
//! database, and builds the indexes when it is elected.

mod bootstrap;
mod config;
#[cfg(test)]
pub(crate) mod formats;
mod known_peers;
mod leader;
mod leader_transfer;
mod level;
mod log;
mod membership;
mod packet;
mod ready;
mod reconfiguration;
mod record;
mod replica;
mod reply_batches;
mod snapshots;
mod stored;
mod view;

pub use config::{Cluster, ClusterError};
pub(crate) use packet::{Outgoing, Packet};
pub(crate) use reconfiguration::ChangeRequest;
pub(crate) use record::describe;
pub(crate) use replica::{Halt, Replica};
pub(crate) use snapshots::SnapshotTransfer;
pub(crate) use stored::Stored;
