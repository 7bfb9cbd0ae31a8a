//! Runs the real `headrace` binary: servers on free loopback ports, and client commands.
//!
//! Each test binary includes this module with `#[path = "../harness/mod.rs"] mod harness;`.

#![allow(dead_code, unused_imports, reason = "each test binary uses a part of the harness")]

mod build_tool;
mod farm;
mod http;
mod process;
mod secured;
mod terminal;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(crate) use build_tool::build;
pub(crate) use farm::Farm;
pub(crate) use http::Http;
pub(crate) use process::{Finished, Process, headrace, run};
pub(crate) use secured::Secured;
pub(crate) use terminal::Terminal;

/// How long anything may take on a heavily loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `check` gives a value.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// For secrets that must be hidden by name. Under `/tmp`, where the checkout too may be, an action
/// would miss them in any case.
pub(crate) fn folder_that_actions_see() -> tempfile::TempDir {
    // Root's actions run as nobody, who cannot enter root's home.
    let may_enter =
        |path: &Path| path.metadata().is_ok_and(|it| it.uid() != 0 || it.mode() & 1 != 0);
    [Some(env!("CARGO_TARGET_TMPDIR").into()), std::env::home_dir(), Some("/var/lib".into())]
        .into_iter()
        .flatten()
        .filter(|place| !place.starts_with("/tmp") && !place.starts_with("/var/tmp"))
        .filter(|place| place.ancestors().all(may_enter))
        .find_map(|place| tempfile::tempdir_in(place).ok())
        .expect("a writable folder outside /tmp")
}

/// A path from the root of the repository.
pub(crate) fn in_repository(path: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// A path in the folder of outside test data. For the external suite only.
pub(crate) fn shared(path: &str) -> PathBuf {
    let root = std::env::var_os("HEADRACE_SHARED").expect("HEADRACE_SHARED names the test data");
    let path = PathBuf::from(root).join(path);
    assert!(path.exists(), "{} is missing", path.display());
    path
}
