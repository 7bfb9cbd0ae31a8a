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
        if self == Self::Current {
            return harness::current_binary().into();
        }
        let path = std::env::var_os("HEADRACE_RELEASED_BINARY")
            .expect("HEADRACE_RELEASED_BINARY names the binary that .ci/build-release prints");
        let path = harness::in_repository("").join(path);
        assert!(path.is_file(), "{} is missing", path.display());
        path
    }
}
