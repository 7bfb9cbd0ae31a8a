//! The protocol's bytes.

mod garbage;
mod golden;
mod samples;
