//! The same clients and the same model against a cluster, whose network loses, repeats, delays and
//! partitions, whose nodes crash, pause and lose their disks, and whose members change.

mod fabric;
mod operator;
mod scenes;
mod site;
mod storm;
mod tests;
mod world;
