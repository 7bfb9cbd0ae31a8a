//! Real build tools other than Bazel, against `headrace up`.
//!
//! `.ci/full pants moon gradle` installs them and runs this. Each test has a network namespace of its own
//! with nothing but loopback, so that no tool can download anything or report on its use.

#[path = "../harness/mod.rs"]
mod harness;

mod gradle;
mod moon;
mod pants;

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};

use harness::{Farm, Http, Process, eventually, in_repository, run};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// Moves the calling thread, and so all that it starts, into a new network namespace.
fn leave_the_network() {
    let holder =
        Process::spawn(Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()));
    let path = format!("/proc/{}/ns/net", holder.id());
    let own = fs::read_link("/proc/thread-self/ns/net").unwrap();
    eventually("a network namespace", || {
        (fs::read_link(&path).expect("`unshare --net` needs root") != own).then_some(())
    });
    let namespace = File::open(path).unwrap();
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    run(Command::new("ip").args(["link", "set", "lo", "up"]), "").exits(0);
}

/// A server, and a project in its scratch folder.
struct Project {
    farm: Farm,
}

impl Project {
    fn new() -> Self {
        leave_the_network();
        Self { farm: Farm::up("", 2) }
    }

    fn url(&self) -> String {
        format!("grpc://{}", self.farm.server.address("grpc"))
    }

    fn write(&self, name: &str, content: &str) {
        let path = self.farm.path("project").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.farm.path("project").join(name)).expect(name)
    }

    /// Removes these folders and the home folder, so that only the server can spare any work.
    fn forget(&self, folders: &[&str]) {
        let folders = folders.iter().map(|name| self.farm.path("project").join(name));
        for folder in folders.chain([self.farm.path("home")]).filter(|it| it.exists()) {
            fs::remove_dir_all(folder).unwrap();
        }
    }

    /// A program in `target/tools`, as [`Self::command`] runs it.
    fn tool(&self, path: &str) -> Command {
        let path = in_repository("target/tools").join(path);
        assert!(path.exists(), "{} is missing; .ci/full installs it", path.display());
        self.command(path.to_str().unwrap())
    }

    /// Runs in the project, with none of the settings of whoever runs the test.
    fn command(&self, program: &str) -> Command {
        let (mut command, home) = (Command::new(program), self.farm.path("home"));
        fs::create_dir_all(&home).unwrap();
        command.env_clear().env("HOME", home).env("LANG", "C.UTF-8");
        command.env("PATH", std::env::var_os("PATH").unwrap());
        command.current_dir(self.farm.path("project"));
        command
    }

    fn cache_hits(&self) -> u64 {
        self.metric("gateway_cache_lookups_total{result=\"hit\"}")
    }

    fn metric(&self, series: &str) -> u64 {
        Http::of(&self.farm.server).metric(series).expect(series) as u64
    }
}
