//! One child process.

use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Seek, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::{PATIENCE, eventually, within};

/// The binary that is built from this checkout.
pub(crate) fn current_binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_headrace"))
}

/// The binary with these arguments, deaf to the `HEADRACE_*` variables of whoever runs the tests.
pub(crate) fn headrace(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
    headrace_at(current_binary(), args)
}

/// The same for another build of the binary.
pub(crate) fn headrace_at(
    binary: &Path,
    args: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("HEADRACE_") {
            command.env_remove(name);
        }
    }
    command.args(args).stdin(Stdio::null());
    command
}

/// A `PATH` on which `headrace` is the binary.
pub(crate) fn path_with_headrace() -> String {
    let (folder, _) = env!("CARGO_BIN_EXE_headrace").rsplit_once('/').unwrap();
    format!("{folder}:{}", std::env::var("PATH").unwrap())
}

/// Runs a command to its end, with `input` on its standard input.
#[track_caller]
pub(crate) fn run(command: &mut Command, input: impl AsRef<[u8]>) -> Finished {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
    Process::spawn(command.stdin(file)).finish()
}

/// A running program. Dropping it kills it, and prints its log if the test is failing.
pub(crate) struct Process {
    child: Child,
    name: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

/// What a program left behind.
#[derive(Debug)]
pub(crate) struct Finished {
    /// `None` if a signal ended it.
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let name = format!("{:?}", command.get_args().collect::<Vec<_>>());
        Self { child: command.spawn().expect(&name), name, stdout, stderr }
    }

    /// Starts `engine`, `gateway`, `executor` or `up`, and waits until it serves.
    #[track_caller]
    pub(crate) fn server(command: &mut Command) -> Self {
        let mut server = Self::spawn(command);
        server.await_output("Headrace is ready");
        server
    }

    /// The address that a server bound for `engine`, `grpc` or `http`.
    #[track_caller]
    pub(crate) fn address(&self, listener: &str) -> String {
        let prefix = format!("{listener} listening on ");
        let stdout = self.stdout();
        stdout.lines().find_map(|line| line.strip_prefix(&prefix)).expect(&prefix).into()
    }

    /// The whole response to a GET on a server's HTTP listener.
    pub(crate) fn http_get(&self, path: &str) -> String {
        let address = self.address("http");
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        write!(stream, "GET {path} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n")
            .unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    /// Waits until standard output or standard error holds `text`.
    #[track_caller]
    pub(crate) fn await_output(&mut self, text: &str) {
        eventually(text, || {
            let ended = self.child.try_wait().unwrap();
            let found = self.stdout().contains(text) || self.stderr().contains(text);
            assert!(found || ended.is_none(), "{} ended without {text:?}: {ended:?}", self.name);
            found.then_some(())
        });
    }

    pub(crate) fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into()
    }

    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into()
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn peak_resident_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        // Once the child is reaped, its id may be another process's.
        if self.child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    /// SIGKILL, and waits until the process is gone.
    pub(crate) fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    /// SIGTERM, and waits for the end.
    #[track_caller]
    pub(crate) fn terminate(&mut self) -> Finished {
        self.signal(Signal::TERM);
        self.finish()
    }

    /// Waits for the end.
    #[track_caller]
    pub(crate) fn finish(&mut self) -> Finished {
        self.finish_within(PATIENCE)
    }

    /// Waits for the end of something that takes minutes.
    #[track_caller]
    pub(crate) fn finish_within(&mut self, limit: Duration) -> Finished {
        let status = within(limit, &self.name, || self.child.try_wait().unwrap()).code();
        Finished { status, stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- {}\n{}{}", self.name, self.stdout(), self.stderr());
        }
    }
}

impl Finished {
    /// Asserts the exit status.
    #[track_caller]
    pub(crate) fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{self:#?}");
        self
    }

    /// Asserts that standard error holds `text`.
    #[track_caller]
    pub(crate) fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no {text:?} in {self:#?}");
        self
    }

    /// Standard output, which must be JSON Lines.
    #[track_caller]
    pub(crate) fn lines(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }

    /// The only object on standard output.
    #[track_caller]
    pub(crate) fn one(&self) -> Value {
        let [object] = &self.lines()[..] else { panic!("not one line: {self:#?}") };
        object.clone()
    }

    /// A text field of each line.
    #[track_caller]
    pub(crate) fn column(&self, key: &str) -> Vec<String> {
        self.lines().iter().map(|line| line[key].as_str().expect(key).into()).collect()
    }
}
