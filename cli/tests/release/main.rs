//! A released binary beside the current one: its data opens, and the two work with each other.
//!
//! ```sh
//! HEADRACE_RELEASED_BINARY=$(.ci/build-release) cargo test --workspace --test release
//! ```

#[path = "../harness/mod.rs"]
mod harness;

#[path = "../names/collector/mod.rs"]
mod collector;

mod caches;
mod cluster;
mod contents;
mod engine_data;
mod mixed;
mod recorded;

use std::path::PathBuf;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Version {
    Released,
    Current,
}

impl Version {
    const BOTH: [Self; 2] = [Self::Released, Self::Current];

    fn binary(self) -> PathBuf {
        match self {
            Self::Released => harness::released_binary(),
            Self::Current => harness::current_binary().into(),
        }
    }
}
