//! A copy of the example workspace, with a Bazel server of its own.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use tempfile::TempDir;

use crate::harness::{Finished, Process, in_repository, run, shared};

/// Dropping it shuts its server down.
pub(super) struct Workspace {
    folder: TempDir,
}

impl Workspace {
    /// Its builds run on the gateway that `server` has, and nowhere else.
    pub(super) fn new(server: &Process) -> Self {
        let workspace = Self { folder: tempfile::tempdir().unwrap() };
        for entry in fs::read_dir(in_repository("examples/bazel")).unwrap().map(Result::unwrap) {
            if entry.file_type().unwrap().is_file() {
                workspace
                    .write(entry.file_name().to_str().unwrap(), fs::read(entry.path()).unwrap());
            }
        }
        let offline = run(&mut Command::new(shared("bazel-offline/bazelrc")), "").exits(0).stdout;
        let (root, grpc) = (workspace.folder.path().display(), server.address("grpc"));
        // With no retry by Bazel, a build survives a fault only if the service hides it.
        let settings = format!(
            "startup --output_user_root={root}/output --max_idle_secs=120\n\
             startup --host_jvm_args=-XX:TieredStopAtLevel=1 --host_jvm_args=-XX:+UseSerialGC\n\
             build --remote_executor=grpc://{grpc} --spawn_strategy=remote --remote_retries=0\n\
             build --color=no --curses=no --jobs=4\n"
        );
        workspace.write(".bazelrc", offline + &settings);
        workspace
    }

    /// Makes its builds speak TLS, and trust `ca`.
    ///
    /// Debian's Bazel needs OpenSSL for that, and looks for the bridge to it under another name.
    pub(super) fn use_tls(&self, server: &Process, ca: &Path) {
        let (root, grpc) = (self.folder.path().display(), server.address("grpc"));
        let bridge = format!("/usr/lib/{}-linux-gnu/jni/libnetty-tcnative.so", env::consts::ARCH);
        fs::copy(bridge, format!("{root}/libnetty_tcnative.so")).expect("libnetty-tcnative-jni");
        let settings = format!(
            "startup --host_jvm_args=-Djava.library.path={root}:/usr/share/bazel\n\
             build --remote_executor=grpcs://{grpc} --tls_certificate={}\n",
            ca.display()
        );
        self.write(".bazelrc", self.read(".bazelrc") + &settings);
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("workspace").join(name)
    }

    pub(super) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Replaces the package `//rules` with these.
    pub(super) fn define(&self, rules: impl IntoIterator<Item = String>) {
        self.write("rules/BUILD", rules.into_iter().collect::<String>());
    }

    pub(super) fn spawn(&self, line: &str) -> Process {
        Process::spawn(&mut self.command(line))
    }

    /// Runs a command that must succeed.
    #[track_caller]
    pub(super) fn bazel(&self, line: &str) -> Finished {
        self.spawn(line).finish().exits(0)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new("bazel");
        command.arg("--nohome_rc").args(line.split(' ')).current_dir(self.path(""));
        command.stdin(Stdio::null());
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
pub(super) fn genrule(name: &str, inputs: &[&str], script: &str) -> String {
    format!(
        "genrule(name = {name:?}, srcs = {inputs:?}, outs = [\"{name}.out\"], cmd = {script:?})\n"
    )
}

/// How many actions ran in each way but inside Bazel, from a line such as
/// `INFO: 9 processes: 4 internal, 5 remote.`
#[track_caller]
pub(super) fn runners(build: &Finished) -> BTreeMap<&str, u32> {
    let summary = build.stderr.lines().find_map(|line| line.split_once(" processes: "));
    let counts = summary.expect(&build.stderr).1.trim_end_matches('.').split(", ");
    let counts = counts.map(|count| count.split_once(' ').unwrap());
    counts.filter(|(_, way)| *way != "internal").map(|(n, way)| (way, n.parse().unwrap())).collect()
}
