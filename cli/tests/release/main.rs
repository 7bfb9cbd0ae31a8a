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
mod platform;
mod recorded;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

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

/// A command of the release names the newer format of `folder`, and changes nothing there.
#[track_caller]
fn assert_refused_as_newer(command: &mut Command, folder: &Path) {
    let contents = || -> BTreeMap<_, _> {
        let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
    };
    let before = contents();
    harness::run(command, "").exits(1).says("which needs a newer Headrace");
    assert!(contents() == before, "{command:?} changed the folder");
}
