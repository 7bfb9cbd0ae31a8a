//! The engine as its users meet it: over real sockets, on real files.

mod access;
mod connections;
mod data;
mod durability;
mod lifecycle;
mod peers;
mod rig;
