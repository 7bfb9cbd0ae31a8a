//! Three engines on loopback, started with nothing but their numbers and addresses.

use std::net::{Ipv4Addr, TcpListener};

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Farm, Finished, Http, Process, eventually, headrace, run};

struct Nodes {
    addresses: Vec<String>,
    folder: TempDir,
}

impl Nodes {
    /// On loopback addresses of their own, no other test takes a port while an engine is down.
    fn new() -> Self {
        let host = |last| Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), last);
        let free = |last| TcpListener::bind((host(last), 0)).unwrap().local_addr().unwrap();
        let addresses = (1..=3).map(|last| free(last).to_string()).collect();
        Self { addresses, folder: tempfile::tempdir().unwrap() }
    }

    fn start(&self, node: usize, more: &[&str]) -> Process {
        let (number, address) = (node.to_string(), &self.addresses[node]);
        let mut command =
            headrace(["engine", "--data", &number, "--listen", address, "--node", &number]);
        for (peer, address) in self.addresses.iter().enumerate() {
            command.args(["--peer", &format!("{peer}={address}")]);
        }
        Process::server(command.args(more).current_dir(&self.folder))
    }

    fn run(&self, line: &str) -> Finished {
        let mut command = headrace(line.split(' '));
        command.args(["--json", "--engine", &self.addresses.join(",")]);
        run(command.current_dir(&self.folder), "")
    }

    /// A loaded machine may hold an election at any moment.
    fn insist(&self, line: &str) -> Finished {
        eventually(line, || Some(self.run(line)).filter(|it| it.status == Some(0)))
    }
}

fn leader(status: &Finished) -> usize {
    status.column("role").iter().position(|role| role == "leader").unwrap()
}

#[test]
fn a_lease_outlives_a_killed_leader_and_status_explains_a_lost_majority() {
    let nodes = Nodes::new();
    let mut engines: Vec<_> = (0..3).map(|node| nodes.start(node, &[])).collect();
    nodes.insist("enqueue --id a --payload hello");
    let lease = nodes.insist("claim --ttl 1h").one()["lease"].as_str().unwrap().to_owned();
    assert_eq!(leader(&nodes.insist("cluster transfer 2")), 2);
    let next = leader(&nodes.insist("cluster transfer"));
    assert_ne!(next, 2);
    assert!(engines[2].http_get("/api/v1/cluster").contains(&nodes.addresses[0]));
    assert!(engines[2].http_get("/metrics").contains("headrace_cluster_term"));

    engines[next].kill();
    assert_eq!(nodes.insist(&format!("complete a --lease {lease}")).one()["state"], "completed");
    assert_eq!(nodes.insist(&format!("cluster remove {next}")).lines().len(), 2);
    let added = nodes.insist(&format!("cluster add {next}={}", nodes.addresses[next]));
    assert_eq!(added.column("role")[next], "awaited");

    engines[2].kill();
    let status = eventually("the lead to be lost", || {
        let status = nodes.run("cluster status");
        (status.status == Some(1) && status.stderr.contains("reach a majority")).then_some(status)
    });
    let is_up = |member: &&Value| member["reachable"] == true;
    assert_eq!(status.lines().iter().filter(is_up).count(), 1);
}

#[test]
fn peers_that_make_no_cluster_are_refused_with_the_cause() {
    let farm = Farm::engine("");
    let engine = |flags: &str| {
        farm.run(&format!("engine --data other --listen 127.0.0.1:0 --http 127.0.0.1:0 {flags}"))
    };
    engine("--node 1").exits(2).says("--peer");
    engine("--node 1 --peer 127.0.0.1:1").exits(2).says("N=HOST:PORT");
    engine("--node 1 --peer 2=127.0.0.1:1").exits(1).says("must include this node");
    engine("--node 1 --peer 1=127.0.0.1:1 --peer 1=127.0.0.1:2").exits(1).says("stands twice");
    engine("--node 1 --peer 1=0.0.0.0:1").exits(1).says("others can reach");
    assert_eq!(farm.run("cluster status").exits(0).lines().len(), 0);
    farm.run("cluster remove 1").exits(1).says("runs alone");
}

#[test]
fn with_tokens_every_member_is_ready_and_a_stopped_one_tells_how_far_its_log_goes() {
    let nodes = Nodes::new();
    let config = "token = [{name = 'peers', roles = ['peer'], secret = 'the-secret-of-the-peers'}]";
    std::fs::write(nodes.folder.path().join("tokens.toml"), config).unwrap();
    let flags = ["--config", "tokens.toml", "--http", "127.0.0.1:0"];
    let mut engines: Vec<_> = (0..3).map(|node| nodes.start(node, &flags)).collect();
    for http in engines.iter().map(Http::of) {
        eventually("a member to be ready", || {
            (http.send("GET /readyz", "").status == 200).then_some(())
        });
        assert_eq!(http.send("GET queues", "").status, 401);
    }
    let committed =
        nodes.insist("cluster status --token the-secret-of-the-peers").lines()[0]["committed"]
            .as_u64();
    engines.iter_mut().for_each(Process::kill);
    let ends = ["0", "1", "2"].map(|data| {
        let mut verify = headrace(["log", "verify", "--json", "--data", data]);
        run(verify.current_dir(&nodes.folder), "").exits(0).one()["last_entry"].as_u64()
    });
    assert!(committed > Some(0) && ends.into_iter().max().unwrap() >= committed, "{ends:?}");
}
