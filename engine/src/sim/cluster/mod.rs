//! The same clients and the same model against a cluster, whose network loses, repeats, delays and
//! partitions, whose nodes crash, pause and lose their disks, and whose members change.

mod faults;
mod host;
mod network;
mod operator;
mod scenarios;
mod tests;
mod upgrades;
mod waiting_workers;
mod world;
