//! Network namespaces: one for each node, and a hub that routes between them and holds the test.
//!
//! Each lives as long as a process of the test, so none outlasts it or touches the machine's
//! network. Making them needs root, `unshare`, `nsenter` and `ip`.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::harness::{Process, eventually, run};

struct Namespace(Process);

impl Namespace {
    fn new() -> Self {
        // `cat` ends when the test does, however that ends.
        let mut command = Command::new("unshare");
        let holder = Self(Process::spawn(command.args(["--net", "cat"]).stdin(Stdio::piped())));
        let own = fs::read_link("/proc/thread-self/ns/net").unwrap();
        eventually("a network namespace", || {
            let its = fs::read_link(holder.path()).expect("`unshare --net` needs root");
            (its != own).then_some(())
        });
        holder
    }

    fn path(&self) -> String {
        format!("/proc/{}/ns/net", self.0.id())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.path())).arg(program);
        command
    }

    fn ip(&self, lines: &str) {
        run(self.command("ip").args(["-batch", "-"]), lines).exits(0);
    }
}

pub(super) struct Network {
    hub: Namespace,
    nodes: Vec<Namespace>,
}

pub(super) fn host(node: usize) -> String {
    format!("10.77.{node}.2")
}

impl Network {
    /// Moves this thread into the hub, and with it the threads and processes that it then starts.
    pub(super) fn enter(count: usize) -> Self {
        let (hub, nodes) = (Namespace::new(), Vec::from_iter((0..count).map(|_| Namespace::new())));
        let file = File::open(hub.path()).unwrap();
        move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        for (node, namespace) in nodes.iter().enumerate() {
            let (pid, router) = (namespace.0.id(), format!("10.77.{node}.1"));
            hub.ip(&format!(
                "link add to{node} type veth peer name hub netns {pid}\n\
                 address add {router}/24 dev to{node}\n\
                 link set to{node} up\n"
            ));
            namespace.ip(&format!(
                "link set lo up\n\
                 address add {}/24 dev hub\n\
                 link set hub up\n\
                 route add default via {router}\n",
                host(node)
            ));
        }
        Self { hub, nodes }
    }

    pub(super) fn command(&self, node: usize, program: &str) -> Command {
        self.nodes[node].command(program)
    }

    /// Drops every packet between two nodes without a word, or stops that. Clients reach both.
    pub(super) fn set_cut(&self, one: usize, other: usize, is_cut: bool) {
        let (verb, one, other) = (if is_cut { "add" } else { "del" }, host(one), host(other));
        self.hub.ip(&format!(
            "rule {verb} from {one} to {other} blackhole\n\
             rule {verb} from {other} to {one} blackhole\n"
        ));
    }

    /// Pulls a node's cable, or puts it back.
    pub(super) fn set_unplugged(&self, node: usize, is_unplugged: bool) {
        self.hub.ip(&format!("link set to{node} {}\n", if is_unplugged { "down" } else { "up" }));
    }
}
