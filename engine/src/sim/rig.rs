//! A simulated machine that a test steps by hand.

use headrace_wire::frame::{Greeting, Hello, ReplyFrame, RequestFrame};
use headrace_wire::version::{Addition, Reach, Version};
use headrace_wire::{Reply, Request};

use super::disk::SimDisk;
use super::machine::Machine;
use super::network::ClientSocket;
use crate::cluster::{Cluster, Replica};
use crate::core::Now;
use crate::policy::Policy;
use crate::server::node::Node;
use crate::storage::SyncMode;

/// As if version 2 had brought a request that logs a new event, and a new reply.
pub(super) const WITH_NEW_REQUESTS: Version = Version::NEWEST.additions(&[
    Addition::new(2, "Request", 23, "Pause", Reach::Log),
    Addition::new(2, "Reply", 10, "Workers", Reach::Replies),
]);

pub(super) const START_MS: u64 = 1_800_000_000_000;

pub(super) struct Rig {
    pub disk: SimDisk,
    pub machine: Machine,
    pub now: Now,
}

impl Rig {
    pub(super) fn new() -> Self {
        Self::on(SimDisk::new(1, 1 << 40))
    }

    pub(super) fn on(disk: SimDisk) -> Self {
        Self::on_at(disk, START_MS)
    }

    pub(super) fn on_at(disk: SimDisk, wall_ms: u64) -> Self {
        let now = Now { wall_ms, mono_ms: 0 };
        let machine = Machine::boot(disk.folder(), SyncMode::Always, Policy::default(), 1, now);
        Self { disk, machine: machine.unwrap(), now }
    }

    /// A cluster of one, once it leads.
    pub(super) fn member_on(disk: SimDisk, max_connections: usize) -> Self {
        Self::member_on_at(disk, max_connections, START_MS)
    }

    pub(super) fn member_on_at(disk: SimDisk, max_connections: usize, wall_ms: u64) -> Self {
        let now = Now { wall_ms, mono_ms: 0 };
        let (folder, config) =
            (disk.folder(), Cluster::new(1, [(1, "node-1:7420".to_owned())]).unwrap());
        let (replica, journal, writer) =
            Replica::open(&folder, config, Policy::default(), 1, || 0).unwrap();
        let machine =
            Machine::new(Node::member(replica, journal, max_connections, now), folder, writer);
        let mut rig = Self { disk, machine, now };
        while !rig.machine.node.is_serving() {
            assert!(rig.now.mono_ms < 60_000, "it never leads");
            rig.now.mono_ms += 25;
            rig.sync();
        }
        rig
    }

    /// A turn of the loop with all input delivered, and none of the log thread.
    pub(super) fn turn(&mut self) {
        self.machine.deliver(|all| all);
        self.machine.turn(self.now);
    }

    pub(super) fn sync(&mut self) {
        self.turn();
        self.machine.quick_tasks = true;
        self.machine.write_log(usize::MAX).unwrap();
        self.turn();
    }

    /// One request, on a connection of its own.
    pub(super) fn call(&mut self, request: Request) -> Reply {
        let mut socket = self.connect(1 << 20);
        ask(&socket, request);
        self.sync();
        let reply = socket.receive::<ReplyFrame>().unwrap().reply;
        socket.connection.borrow_mut().reset = true;
        reply
    }

    pub(super) fn connect(&mut self, window_bytes: usize) -> ClientSocket {
        let mut socket = self.machine.accept(window_bytes, self.now);
        socket.send(&Hello::new(self.machine.node.next_conn().0, String::new()));
        self.sync();
        socket.receive::<Greeting>().unwrap();
        socket
    }

    /// The seconds until the engine closes `socket`, with `tick` called in each. At most 100.
    pub(super) fn lifetime(
        &mut self,
        socket: &ClientSocket,
        tick: impl Fn(&ClientSocket),
    ) -> Option<u64> {
        (1..=100).find(|_| {
            tick(socket);
            self.now.mono_ms += 1000;
            self.sync();
            socket.is_closed()
        })
    }
}

pub(super) fn ask(socket: &ClientSocket, request: Request) {
    socket.send(&RequestFrame { id: 1, resent_after: None, request });
}
