//! Stand-ins for the world around the engine.

pub(crate) mod disk;
mod file;
