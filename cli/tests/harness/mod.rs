//! Runs the real `headrace` binary: servers on free loopback ports, and client commands.
//!
//! Each test binary includes this module with `#[path = "../harness/mod.rs"] mod harness;`.

#![allow(dead_code, unused_imports, reason = "each test binary uses a part of the harness")]

pub(crate) mod bazel;
mod build_tool;
mod cache_farm;
mod farm;
#[path = "../../../executor/tests/executor/rig/folders.rs"]
mod folders;
pub(crate) mod guide;
mod http;
pub(crate) mod images;
pub(crate) mod markdown;
mod process;
mod relay;
mod s3;
mod secured;
mod terminal;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub(crate) use build_tool::build;
pub(crate) use cache_farm::{CacheFarm, Machine, Storage};
pub(crate) use farm::Farm;
pub(crate) use folders::visible_folder;
pub(crate) use http::Http;
pub(crate) use process::{
    Finished, Process, current_binary, headrace, headrace_at, path_with_headrace, run,
};
pub(crate) use relay::{Passage, Relay};
pub(crate) use s3::S3;
pub(crate) use secured::Secured;
pub(crate) use terminal::Terminal;

/// How long anything may take on a heavily loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `check` gives a value.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, check: impl FnMut() -> Option<T>) -> T {
    within(PATIENCE, what, check)
}

#[track_caller]
fn within<T>(limit: Duration, what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < limit, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A path from the root of the repository.
pub(crate) fn in_repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The binary of a release. For the suites of `.ci/full` only.
pub(crate) fn released_binary() -> PathBuf {
    let path = std::env::var_os("HEADRACE_RELEASED_BINARY")
        .expect("HEADRACE_RELEASED_BINARY names the binary that .ci/build-release prints");
    let path = in_repository("").join(path);
    assert!(path.is_file(), "{} is missing", path.display());
    path
}

/// A path in the folder of outside test data. For the external suite only.
pub(crate) fn shared(path: &str) -> PathBuf {
    let root = std::env::var_os("HEADRACE_SHARED").expect("HEADRACE_SHARED names the test data");
    let path = PathBuf::from(root).join(path);
    assert!(path.exists(), "{} is missing", path.display());
    path
}
