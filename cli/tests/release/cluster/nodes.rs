//! Three engines on loopback, each of either version.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::Version;
use crate::harness::{Finished, Http, Process, eventually, headrace_at, run};

pub(super) const NODES: [usize; 3] = [0, 1, 2];

pub(super) struct Nodes {
    pub(super) engines: Vec<Process>,
    pub(super) addresses: Addresses,
    folder: TempDir,
}

/// The members' addresses, which is all that a client needs.
#[derive(Clone)]
pub(super) struct Addresses(pub(super) [String; 3]);

impl Addresses {
    /// A client command with `--json`.
    pub(super) fn command(&self, version: Version, line: &str) -> Command {
        let mut command = headrace_at(&version.binary(), shlex::split(line).expect(line));
        command.env("HEADRACE_ENGINE", self.0.join(",")).env("HEADRACE_JSON", "true");
        command
    }

    pub(super) fn run(&self, version: Version, line: &str) -> Finished {
        run(&mut self.command(version, line), "")
    }
}

impl Nodes {
    pub(super) fn start(versions: [Version; 3]) -> Self {
        // On loopback addresses of their own, no other test takes a port while an engine is down.
        let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), 1);
        let free = NODES.map(|_| TcpListener::bind((host, 0)).unwrap());
        let addresses = Addresses(free.map(|port| port.local_addr().unwrap().to_string()));
        let folder = tempfile::tempdir().unwrap();
        let mut nodes = Self { engines: Vec::new(), addresses, folder };
        nodes.engines = NODES.map(|node| nodes.engine(node, versions[node])).into();
        nodes.await_whole();
        nodes
    }

    /// The command that starts a node on its folder.
    pub(super) fn command(&self, node: usize, version: Version) -> Command {
        let own = &self.addresses.0[node];
        let line = format!("engine --data {node} --node {node} --listen {own} --http 127.0.0.1:0");
        let mut command = headrace_at(&version.binary(), line.split(' '));
        command.args(NODES.map(|peer| format!("--peer={peer}={}", self.addresses.0[peer])));
        command.current_dir(&self.folder);
        command
    }

    pub(super) fn engine(&self, node: usize, version: Version) -> Process {
        Process::server(&mut self.command(node, version))
    }

    /// Stops a node as an operator would, and starts this version on its folder.
    pub(super) fn restart_as(&mut self, node: usize, version: Version) {
        self.engines[node].terminate().exits(0);
        self.engines[node] = self.engine(node, version);
        self.await_whole();
    }

    /// Kills a node, and starts this version on an empty folder.
    pub(super) fn replace_disk(&mut self, node: usize, version: Version) {
        self.engines[node].kill();
        fs::remove_dir_all(self.folder_of(node)).unwrap();
        self.engines[node] = self.engine(node, version);
        self.await_whole();
    }

    pub(super) fn folder_of(&self, node: usize) -> PathBuf {
        self.folder.path().join(node.to_string())
    }

    /// Waits until a current leader reports this feature level.
    pub(super) fn await_level(&self, level: u32) {
        eventually(&format!("feature level {level}"), || {
            (self.await_whole()[0]["feature_level"] == level).then_some(())
        });
    }

    pub(super) fn http(&self, node: usize) -> Http {
        Http::of(&self.engines[node])
    }

    /// Waits until every node is up, votes and has caught up. Returns the lines of `cluster status`.
    pub(super) fn await_whole(&self) -> Vec<Value> {
        let is_well = |member: &Value| {
            let votes = member["role"] == "leader" || member["role"] == "follower";
            let has_caught_up = member["behind"].as_u64().is_some_and(|entries| entries < 50);
            member["reachable"] == true && votes && has_caught_up
        };
        eventually("the cluster to be whole", || {
            // For a moment the leader takes a restarted node for its old self, so ask each too.
            NODES
                .iter()
                .all(|&it| self.http(it).send("GET /readyz", "").status == 200)
                .then_some(())?;
            let members = self.addresses.run(Version::Current, "cluster status").lines();
            (members.len() == NODES.len() && members.iter().all(is_well)).then_some(members)
        })
    }

    pub(super) fn leader(&self) -> usize {
        self.await_whole().iter().position(|member| member["role"] == "leader").unwrap()
    }

    /// Hands the lead to a node. A loaded machine may hold an election at any moment, so it insists.
    pub(super) fn lead(&self, node: usize) {
        eventually(&format!("node {node} to lead"), || {
            self.addresses.run(Version::Released, &format!("cluster transfer {node}"));
            (self.leader() == node).then_some(())
        });
    }
}
