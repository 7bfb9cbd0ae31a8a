//! An engine in a scratch folder, and whatever is pointed at it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Finished, Process, current_binary, eventually, headrace_at, run};

const ANY_PORT: &str = "127.0.0.1:0";

/// Commands are given as one line, split as a shell would, and run in the scratch folder with
/// `HEADRACE_ENGINE` set. Every server reads `headrace.toml` there.
pub(crate) struct Farm {
    /// `engine`, or `up`.
    pub(crate) server: Process,
    /// The engine's address.
    pub(crate) address: String,
    binary: PathBuf,
    line: String,
    folder: TempDir,
}

impl Farm {
    /// A lone engine under this config.
    pub(crate) fn engine(config: &str) -> Self {
        Self::start(current_binary(), "engine", config)
    }

    /// Engine, gateway and executor in one process.
    pub(crate) fn up(config: &str, slots: u32) -> Self {
        Self::start(current_binary(), &format!("up --grpc {ANY_PORT} --slots {slots}"), config)
    }

    /// `line` is `engine` or `up`, with any flags.
    pub(crate) fn start(binary: &Path, line: &str, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("headrace.toml"), config).unwrap();
        let line = format!("{line} --data data --config headrace.toml --http {ANY_PORT}");
        let first = format!("{line} --listen {ANY_PORT}");
        let server = Process::server(&mut command_in(binary, folder.path(), &first));
        Self { address: server.address("engine"), server, binary: binary.into(), line, folder }
    }

    /// Whatever starts from now on runs this binary.
    pub(crate) fn switch_to(&mut self, binary: &Path) -> &mut Self {
        self.binary = binary.into();
        self
    }

    /// Kills the server if it runs, and starts it again with its data and its engine address.
    pub(crate) fn restart(&mut self) {
        self.server.kill();
        let line = format!("{} --listen {}", self.line, self.address);
        // Another test's outgoing connection may hold the port for a moment.
        eventually("the engine's port", || std::net::TcpListener::bind(&self.address).ok());
        self.server = Process::server(&mut command_in(&self.binary, self.folder.path(), &line));
    }

    /// Starts a gateway. Its `address("grpc")` is what Bazel and executors need.
    pub(crate) fn gateway(&self) -> Process {
        let line = format!("gateway --data gateway --config headrace.toml --grpc {ANY_PORT}");
        Process::server(&mut self.command(&line))
    }

    /// Starts an executor with a data folder of its own. `flags` may be empty.
    pub(crate) fn executor(&self, name: &str, gateway: &Process, flags: &str) -> Process {
        let cas = gateway.address("grpc");
        let line = format!("executor --name {name} --data {name} --cas grpc://{cas} {flags}");
        Process::server(self.command(&line).args(["--config", "headrace.toml"]))
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = command_in(&self.binary, self.folder.path(), line);
        command.env("HEADRACE_ENGINE", &self.address);
        command
    }

    /// Starts a client command with `--json`.
    pub(crate) fn spawn(&self, line: &str) -> Process {
        Process::spawn(&mut self.command(&format!("--json {line}")))
    }

    /// Runs a client command with `--json`.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> Finished {
        self.feed(line, "")
    }

    /// Runs a client command with `--json`, and `input` on its standard input.
    #[track_caller]
    pub(crate) fn feed(&self, line: &str, input: impl AsRef<[u8]>) -> Finished {
        run(&mut self.command(&format!("--json {line}")), input)
    }

    /// The one object that a successful client command prints.
    #[track_caller]
    pub(crate) fn one(&self, line: &str) -> Value {
        self.run(line).exits(0).one()
    }

    /// Waits until a job exists and is in `state`, and returns what `show` says.
    #[track_caller]
    pub(crate) fn await_state(&self, id: &str, state: &str) -> Value {
        eventually(&format!("{id} to be {state}"), || {
            self.run(&format!("show '{id}'")).lines().pop().filter(|job| job["state"] == state)
        })
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }
}

fn command_in(binary: &Path, folder: &Path, line: &str) -> Command {
    let mut command = headrace_at(binary, shlex::split(line).expect(line));
    command.current_dir(folder);
    command
}
