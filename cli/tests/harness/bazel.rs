//! Bazel workspaces, each with a Bazel server of its own.
//!
//! The client is `.ci/bin/bazel`, which needs outside test data. A test that runs it has `bazel` in
//! its path, by which `.ci/run` knows to skip it when that data is missing.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Finished, Process, in_repository};

/// Dropping it shuts its server down.
pub(crate) struct Workspace {
    folder: TempDir,
}

impl Workspace {
    /// A copy of `examples/bazel`, whose builds run on the gateway that `server` has.
    pub(crate) fn new(server: &Process) -> Self {
        let workspace = Self::empty(server);
        for entry in fs::read_dir(in_repository("examples/bazel")).unwrap().map(Result::unwrap) {
            if entry.file_type().unwrap().is_file() {
                workspace
                    .write(entry.file_name().to_str().unwrap(), fs::read(entry.path()).unwrap());
            }
        }
        workspace
    }

    /// Has only the settings that make builds run on the gateway of `server`, and nowhere else.
    pub(crate) fn empty(server: &Process) -> Self {
        let workspace = Self { folder: tempfile::tempdir().unwrap() };
        let (root, grpc) = (workspace.folder.path().display(), server.address("grpc"));
        // With no retry by Bazel, a build survives a fault only if the service hides it.
        let settings = format!(
            "startup --output_user_root={root}/output\n\
             startup --host_jvm_args=-XX:TieredStopAtLevel=1 --host_jvm_args=-XX:+UseSerialGC\n\
             build --remote_executor=grpc://{grpc} --spawn_strategy=remote --remote_retries=0\n\
             build --color=no --curses=no --jobs=4\n"
        );
        workspace.write(".bazelrc", settings);
        workspace
    }

    /// Adds flags to every later build and test.
    pub(crate) fn configure(&self, flags: &str) {
        self.write(".bazelrc", format!("{}build {flags}\n", self.read(".bazelrc")));
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("workspace").join(name)
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Replaces the package `//rules` with these.
    pub(crate) fn define(&self, rules: impl IntoIterator<Item = String>) {
        self.write("rules/BUILD", rules.into_iter().collect::<String>());
    }

    pub(crate) fn spawn(&self, line: &str) -> Process {
        Process::spawn(&mut self.command(line))
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub(crate) fn bazel(&self, line: &str) -> Finished {
        self.spawn(line).finish().exits(0)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(in_repository(".ci/bin/bazel"));
        command.args(line.split(' ')).current_dir(self.path("")).stdin(Stdio::null());
        command
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        // This also shuts the server down, and removes outputs that Bazel made read-only.
        _ = self.command("clean --expunge").output();
    }
}

/// A rule whose one output is `NAME.out`.
pub(crate) fn genrule(name: &str, inputs: &[&str], script: &str) -> String {
    format!(
        "genrule(name = {name:?}, srcs = {inputs:?}, outs = [\"{name}.out\"], cmd = {script:?})\n"
    )
}

/// How many actions ran in each way but inside Bazel, from a line such as
/// `INFO: 9 processes: 4 internal, 5 remote.`
#[track_caller]
pub(crate) fn runners(build: &Finished) -> BTreeMap<&str, u32> {
    let summary = build.stderr.lines().find_map(|line| line.split_once(" processes: "));
    let counts = summary.expect(&build.stderr).1.trim_end_matches('.').split(", ");
    let counts = counts.map(|count| count.split_once(' ').unwrap());
    counts.filter(|(_, way)| *way != "internal").map(|(n, way)| (way, n.parse().unwrap())).collect()
}
