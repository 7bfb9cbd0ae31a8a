//! A gateway and a real engine, driven over gRPC. The tests play the executor.

mod access;
mod action_cache;
mod actions;
mod assets;
mod bytestream;
mod compression;
mod downloads;
mod execute;
mod farm;
mod lookalikes;
mod memory;
mod merging;
mod operations;
mod origin;
mod outages;
mod output;
mod platform;
mod scheduling;
mod server;
mod shared;
mod storage;
mod store_limit;
mod transfers;
