//! The client commands.

pub(crate) mod bench;
pub(crate) mod claim;
pub(crate) mod cluster;
pub(crate) mod data;
pub(crate) mod enqueue;
pub(crate) mod events;
pub(crate) mod job_flags;
pub(crate) mod jobs;
pub(crate) mod lease;
pub(crate) mod listing;
pub(crate) mod ping;
pub(crate) mod queues;
pub(crate) mod rules;
pub(crate) mod schedule;
pub(crate) mod sets;
pub(crate) mod workers;
pub(crate) mod workflow;
