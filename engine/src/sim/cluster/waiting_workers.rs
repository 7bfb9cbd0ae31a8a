//! A farm of idle workers on three nodes: what they cost the leader, and how soon they wait at the
//! next one. A node takes one turn each millisecond, and nothing else takes any time.

use std::time::Duration;

use fastrand::Rng;
use headrace_wire::codec::Batch;
use headrace_wire::frame::{
    Greeting, Hello, MAGIC, ReplyFrame, RequestFrame, STANDBY_MAGIC, VERSION,
};
use headrace_wire::{Claim, JobSpec, Reply, Request, WorkerSpec};
use serde::Serialize;

use super::network::{PeerNetwork, address_of};
use crate::cluster::{Cluster, Replica};
use crate::core::{ConnId, Now};
use crate::policy::Policy;
use crate::server::node::Node;
use crate::sim::disk::SimDisk;
use crate::sim::machine::Machine;
use crate::sim::network::ClientSocket;

const NODES: usize = 3;
/// As that of the client's `Worker`.
const CLAIM_WAIT_MS: u64 = 20_000;
/// Each worker looks at its sockets this often, which adds to the times that are measured.
const POLL_MS: usize = 50;

struct Link {
    node: usize,
    conn: ConnId,
    socket: ClientSocket,
}

/// It has a connection to every node, and claims at the last one that has welcomed it.
struct Worker {
    standbys: Vec<Link>,
    leader: Option<Link>,
    claim: RequestFrame,
    position: u64,
    jobs: usize,
}

struct Farm {
    machines: Vec<Machine>,
    network: PeerNetwork,
    workers: Vec<Worker>,
    frozen: Option<usize>,
    now: Now,
    rng: Rng,
}

impl Link {
    fn open(machines: &mut [Machine], node: usize, hello: &Hello, now: Now) -> Self {
        let conn = machines[node].node.next_conn();
        let link = Self { node, conn, socket: machines[node].accept(1 << 20, now) };
        link.send(machines, hello);
        link
    }

    fn send(&self, machines: &mut [Machine], message: &impl Serialize) {
        self.socket.send(message);
        let connection = &mut *self.socket.connection.borrow_mut();
        connection.arrived.append(&mut connection.travelling);
        machines[self.node].node.readable(self.conn, false);
    }
}

impl Worker {
    fn poll(&mut self, machines: &mut [Machine]) {
        let welcomed = self.standbys.iter_mut().position(|link| {
            assert!(!link.socket.is_closed(), "node {} dropped a standby connection", link.node);
            std::iter::from_fn(|| link.socket.receive()).any(|greeting| match greeting {
                Greeting::Leader { .. } => true,
                Greeting::NotLeader(_) => false,
                other => panic!("{other:?}"),
            })
        });
        if let Some(link) = welcomed.map(|at| self.standbys.remove(at)) {
            self.claim.resent_after = self.leader.is_some().then_some(self.position);
            link.send(machines, &self.claim);
            self.leader = Some(link);
        }
        let Some(link) = &mut self.leader else { return };
        assert!(!link.socket.is_closed(), "the leader dropped a waiting worker");
        let Some(ReplyFrame { position, reply, .. }) = link.socket.receive() else { return };
        let Reply::Claimed(jobs) = reply else { panic!("{reply:?}") };
        (self.position, self.jobs) = (position, self.jobs + jobs.len());
        if jobs.is_empty() {
            (self.claim.id, self.claim.resent_after) = (self.claim.id + 1, None);
            link.send(machines, &self.claim);
        }
    }
}

impl Farm {
    fn new(seed: u64, max_connections: usize) -> Self {
        let (mut rng, now) = (Rng::with_seed(seed), Now { wall_ms: 1_800_000_000_000, mono_ms: 0 });
        let boot = |node| {
            let folder = SimDisk::new(rng.u64(..), 1 << 32).folder();
            let config = Cluster::new(node, (0..NODES as u16).map(|it| (it, address_of(it))));
            let (replica, journal, writer) =
                Replica::open(&folder, config.unwrap(), Policy::default(), rng.u64(..), || 0)
                    .unwrap();
            let mut machine =
                Machine::new(Node::member(replica, journal, max_connections, now), folder, writer);
            machine.quick_tasks = true;
            machine
        };
        let machines = (0..NODES as u16).map(boot).collect();
        Self {
            machines,
            network: PeerNetwork::default(),
            workers: Vec::new(),
            frozen: None,
            now,
            rng,
        }
    }

    fn leader(&self) -> Option<usize> {
        (0..NODES).find(|&node| self.frozen != Some(node) && self.machines[node].node.is_serving())
    }

    fn add_worker(&mut self, leader: usize) {
        let number = self.workers.len() as u64;
        let standbys = (0..NODES).map(|node| {
            let magic = if node == leader { MAGIC } else { STANDBY_MAGIC };
            let hello = Hello { magic, ..Hello::new(number, String::new()) };
            Link::open(&mut self.machines, node, &hello, self.now)
        });
        let spec = WorkerSpec::default().name(format!("worker-{number}")).queue("q");
        let claim = Claim::default().worker(spec).wait(Duration::from_millis(CLAIM_WAIT_MS));
        let claim =
            RequestFrame { id: 1, resent_after: None, request: Request::Claim(claim.into()) };
        let standbys = standbys.collect();
        self.workers.push(Worker { standbys, leader: None, claim, position: 0, jobs: 0 });
    }

    fn step(&mut self) {
        self.now = Now { wall_ms: self.now.wall_ms + 1, mono_ms: self.now.mono_ms + 1 };
        let ms = self.now.mono_ms;
        for (node, machine) in (0..).zip(&mut self.machines) {
            if self.frozen == Some(node.into()) {
                continue;
            }
            machine.hear(self.network.arrivals(node, VERSION, ms), self.now);
            machine.turn(self.now);
            machine.write_log(usize::MAX).unwrap();
            let replica = machine.node.replica_mut().unwrap();
            for outgoing in std::mem::take(&mut replica.outgoing) {
                let transfer = self.network.send(node, &(1..=VERSION), outgoing, ms, &mut self.rng);
                transfer.into_iter().for_each(|number| replica.transfer_ended(number, true));
            }
        }
        let due = self.workers.iter_mut().skip(ms as usize % POLL_MS).step_by(POLL_MS);
        due.for_each(|worker| worker.poll(&mut self.machines));
    }

    /// Returns the milliseconds that it took.
    fn until(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> u64 {
        let took_ms = (1..30_000).find(|_| {
            self.step();
            done(self)
        });
        took_ms.unwrap_or_else(|| panic!("it never came about that {what}"))
    }

    /// Returns the leader.
    fn form_cluster(&mut self) -> usize {
        let voters = |machine: &Machine| machine.node.replica().unwrap().voters().len();
        self.until("all nodes vote, and one leads", |farm| {
            farm.machines.iter().all(|it| voters(it) == NODES) && farm.leader().is_some()
        });
        self.leader().unwrap()
    }

    /// The leader's requests, and the packets of all nodes, in each second of one wait.
    fn rates(&mut self, leader: usize) -> [u64; 2] {
        let counts = |farm: &Self| [farm.machines[leader].node.requests, farm.network.sent];
        let before = counts(self);
        (0..CLAIM_WAIT_MS).for_each(|_| self.step());
        [0, 1].map(|at| (counts(self)[at] - before[at]) * 1000 / CLAIM_WAIT_MS)
    }
}

fn wait_and_fail_over(seed: u64, workers: u64) {
    let mut farm = Farm::new(seed, workers as usize + 1);
    let leader = farm.form_cluster();
    // They come evenly, so that their claims end evenly, which is the worst case for the leader.
    for ms in 1..=CLAIM_WAIT_MS {
        (farm.workers.len() as u64..workers * ms / CLAIM_WAIT_MS)
            .for_each(|_| farm.add_worker(leader));
        farm.step();
    }
    // By the end, the first have been connected for longer than the engine lets a client be silent.
    let [requests, packets] = farm.rates(leader);
    assert!(requests <= workers * 1000 / CLAIM_WAIT_MS, "{requests} requests a second");
    // At most 100 shared rounds of four packets, and under 100 for Raft's heartbeats and statuses.
    assert!(packets <= 500, "{packets} packets a second");

    farm.frozen = Some(leader);
    let elected_ms = farm.until("another node leads", |farm| farm.leader().is_some());
    let next = farm.leader().unwrap();
    let has_all_claims = |farm: &Farm| farm.machines[next].node.requests >= workers;
    let failover_ms = elected_ms + farm.until("every worker waits again", has_all_claims);
    println!(
        "{workers} workers: {requests} requests and {packets} packets a second, \
         a new leader after {elected_ms} ms, all waiting after {failover_ms} ms"
    );
    assert!(failover_ms <= 2000, "{failover_ms} ms");
    assert!(farm.workers.iter().all(|it| it.leader.as_ref().is_some_and(|it| it.node == next)));

    let hello = Hello::new(u64::MAX, String::new());
    let producer = Link::open(&mut farm.machines, next, &hello, farm.now);
    for id in 1..=workers / 100 {
        let jobs = (0..100).map(|nth| JobSpec::default().id(format!("{id}-{nth}")).queue("q"));
        let request = Request::Enqueue(Batch(jobs.collect()));
        producer.send(&mut farm.machines, &RequestFrame { id, resent_after: None, request });
    }
    farm.until("every worker has a job", |farm| farm.workers.iter().all(|it| it.jobs == 1));
}

/// A second election would leave the workers no time.
#[test]
fn two_followers_do_not_split_the_vote() {
    for seed in 0..60 {
        let mut farm = Farm::new(seed, 1);
        let leader = farm.form_cluster();
        (0..1000).for_each(|_| farm.step());
        farm.frozen = Some(leader);
        let elected_ms = farm.until("another node leads", |farm| farm.leader().is_some());
        assert!(elected_ms <= 1050, "seed {seed}: {elected_ms} ms");
    }
}

#[test]
fn five_thousand_workers() {
    wait_and_fail_over(1, 5000);
}

#[test]
#[ignore = "takes minutes; .ci/full runs it"]
fn a_hundred_thousand_workers() {
    wait_and_fail_over(1, 100_000);
}
