//! One run: faults, a stretch without any in which all work must end, and then each member leads and
//! must show every job as the clients know it.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use headrace_wire::frame::VERSION;
use headrace_wire::{ClusterChange, Request};

use super::faults::ClusterFaults;
use super::host::Host;
use super::network::PeerNetwork;
use super::operator::Operator;
use crate::policy::Policy;
use crate::sim::auditor::{Audit, Auditor};
use crate::sim::client::Client;
use crate::sim::disk::SimDisk;
use crate::sim::model::Model;
use crate::sim::network::ClientSocket;
use crate::sim::probes::{Probes, View};
use crate::sim::workload::Workload;

const HOSTS: u16 = 5;
const MAX_AUDITORS: usize = 8;
const FAULTS_STEPS: u32 = 20_000;
const MAX_CALM_STEPS: u32 = 500_000;

/// How often each thing happened in a run. Equal for equal seeds.
pub(super) type Tally = BTreeMap<&'static str, u64>;

/// What the clients ask.
enum Task {
    Anything,
    Nothing,
    Drain,
    Read(Vec<String>),
}

pub(super) struct World {
    pub rng: Rng,
    policy: Policy,
    pub faults: ClusterFaults,
    pub network: PeerNetwork,
    /// By node number.
    pub hosts: Vec<Host>,
    /// The nodes that the operator wants in the cluster.
    pub members: BTreeSet<u16>,
    pub operator: Option<Operator>,
    pub clients: Vec<Client>,
    probes: Probes,
    auditors: Vec<Auditor>,
    /// Off once a test makes jobs that the model does not know.
    pub is_audited: bool,
    workload: Workload,
    task: Task,
    pub model: Model,
    work_is_over: bool,
    /// The node that served in each term.
    leaders: BTreeMap<u64, u16>,
    tally: Tally,
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (policy, model) = crate::sim::world::rules(&mut rng);
        Self {
            policy,
            model,
            faults: ClusterFaults::default(),
            network: PeerNetwork::new(&mut rng),
            hosts: (0..HOSTS).map(|node| Host::new(node, &mut rng)).collect(),
            members: (0..rng.choice([1, 2, 3, 3, 3, 3, 5, 5]).unwrap()).collect(),
            operator: None,
            clients: (0..rng.u8(2..6)).map(|_| Client::new(rng.u64(..1 << 32))).collect(),
            probes: Probes::default(),
            auditors: Vec::new(),
            is_audited: true,
            workload: Workload::new(rng.fork()),
            task: Task::Anything,
            work_is_over: false,
            leaders: BTreeMap::new(),
            tally: Tally::new(),
            rng,
        }
    }

    /// Three members on large disks, with no fault and no request.
    pub(super) fn quiet(seed: u64) -> Self {
        let mut world = Self { members: [0, 1, 2].into(), task: Task::Nothing, ..Self::new(seed) };
        world.stop_faults();
        world.policy = Policy::default();
        for node in 0..3 {
            world.host(node).disk = SimDisk::new(seed, 64 << 20);
            world.start_member(node);
        }
        world
    }

    /// Panics when the model finds a fault.
    pub(super) fn run(mut self) -> Tally {
        if self.rng.bool() {
            self.hosts.iter_mut().for_each(|host| host.version = 1);
        }
        if self.rng.u8(..4) == 0 {
            self.run_alone();
        }
        self.members.clone().into_iter().for_each(|node| self.start_member(node));
        self.faults = ClusterFaults::new(&mut self.rng);
        self.probes = Probes::new(&mut self.rng);
        for _ in 0..FAULTS_STEPS {
            self.misbehave();
            self.step();
        }
        self.stop_faults();
        self.task = Task::Nothing;
        (0..HOSTS).for_each(|node| self.install(node, VERSION));
        self.until("the cluster is whole", |it| it.operator.is_none() && it.is_whole());
        self.until("the feature level has risen", Self::is_upgraded);
        self.until("every request is answered", Self::all_answered);
        self.until("the probes are done", |world| world.probes.are_done());
        (self.auditors, self.work_is_over, self.task) = (Vec::new(), false, Task::Drain);
        self.until("all work has ended", |world| world.work_is_over);

        self.hosts.iter_mut().for_each(|host| host.crash(true));
        for node in self.members.clone() {
            self.operator = Some(Operator::new(ClusterChange::Transfer(node)));
            self.until("the lead has moved", |world| world.operator.is_none());
            self.task = Task::Read(self.model.jobs.keys().cloned().collect());
            self.until("every job is read back", |world| {
                matches!(&world.task, Task::Read(ids) if ids.is_empty()) && world.all_answered()
            });
        }
        self.into_tally()
    }

    /// One of the members-to-be first has a life as a lone engine.
    fn run_alone(&mut self) {
        let node = self.rng.choice(self.members.clone()).unwrap();
        self.host(node).is_wanted = true;
        (0..1000).for_each(|_| self.step());
        self.host(node).crash(true);
        self.count("clusters grown from a lone engine");
    }

    pub(super) fn start_member(&mut self, node: u16) {
        let peers = self.members.clone();
        let host = self.host(node);
        host.crash(false);
        (host.peers, host.is_wanted) = (peers, true);
    }

    fn into_tally(mut self) -> Tally {
        self.tally.extend([
            ("elections", self.leaders.len() as u64),
            ("crashes", self.hosts.iter().map(|host| host.crashes).sum()),
            ("leaders that rebuilt their state", self.hosts.iter().map(|it| it.rebuilds).sum()),
            (
                "recycled segments",
                self.hosts.iter().map(|it| it.disk.state().recycled_segments).sum(),
            ),
            ("snapshots sent", self.network.snapshots),
            ("packets", self.network.sent),
            ("resent requests", self.clients.iter().map(|client| client.session.resends).sum()),
            ("requests and replies", self.model.now.tick),
        ]);
        self.tally.extend(self.probes.checks());
        self.tally
    }

    pub(super) fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    pub(super) fn host(&mut self, node: u16) -> &mut Host {
        &mut self.hosts[usize::from(node)]
    }

    /// Whether there is a leader, and every member is up and knows every other as a voter.
    pub(super) fn is_whole(&self) -> bool {
        let hosts = || self.members.iter().map(|&node| &self.hosts[usize::from(node)]);
        let ids: Option<Vec<_>> = hosts().map(|host| Some(host.replica()?.id())).collect();
        hosts().any(Host::is_serving)
            && hosts().all(|host| ids.is_some() && host.replica().map(|it| it.voters()) == ids)
    }

    fn all_answered(&self) -> bool {
        self.clients.iter().all(Client::is_answered)
    }

    pub(super) fn until(&mut self, what: &str, done: impl Fn(&Self) -> bool) {
        let reached = (0..MAX_CALM_STEPS).any(|_| {
            self.step();
            done(self)
        });
        let views: Vec<_> = self.hosts.iter().map(|it| it.replica().map(|it| it.view())).collect();
        assert!(reached, "with no more faults, it never came about that {what}: {views:#?}");
    }

    fn step(&mut self) {
        self.model.now.ms += self.rng.u64(..4);
        (0..HOSTS).for_each(|node| self.step_host(node));
        match self.rng.u8(..16) {
            0..4 => self.step_client(),
            4 => self.step_auditors(),
            5 => self.step_operator(),
            6..10 if !self.probes.are_done() => self.step_probes(),
            _ => {}
        }
    }

    fn step_probes(&mut self) {
        let (now, node) = (self.model.now, self.some_node());
        let leaders = || self.hosts.iter().filter(|host| host.is_serving());
        let clocks = || leaders().map(|host| host.clock.read(now.ms));
        self.probes.step(View {
            now,
            wall_ms: clocks().min().zip(clocks().max()).unwrap_or((0, u64::MAX)),
            purges: self.model.purges,
            is_stalled: leaders().count() != 1
                || leaders().any(|host| now.ms < host.frozen_until_ms.max(host.stalled_until_ms)),
            is_ending: !matches!(self.task, Task::Anything),
        });
        if self.probes.wants_socket()
            && self.host(node).frozen_until_ms <= now.ms
            && let Some(socket) = self.connect(node)
        {
            self.probes.give_socket(socket);
        }
    }

    fn step_host(&mut self, node: u16) {
        let host = &mut self.hosts[usize::from(node)];
        let was_serving = host.is_serving();
        host.step(self.model.now.ms, &self.policy, &mut self.network, &mut self.rng);
        self.model.now.has_level_2 |= host.replica().is_some_and(|it| it.applied_level() >= 2);
        self.model.purges |= host.machine.as_ref().is_some_and(|it| it.node.is_disk_full());
        if !was_serving && host.is_serving() {
            // To a lease, a new leader is a restart, and on another clock.
            self.model.now.crashes += 1;
            self.model.now.clock_jumps += u64::from(self.faults.skews_clocks);
            if let Some(term) = host.replica().map(|replica| replica.view().term) {
                assert_eq!(self.leaders.insert(term, node), None, "term {term} has two leaders");
            }
            self.audit(node);
        }
    }

    pub(super) fn connect(&mut self, node: u16) -> Option<ClientSocket> {
        let (ms, window_bytes) = (self.model.now.ms, self.rng.choice([200, 4096, 1 << 20])?);
        let (now, host) = (self.host(node).now(ms), self.host(node));
        Some(host.machine.as_mut()?.accept(window_bytes, now))
    }

    /// Mostly a node that thinks that it leads, rightly or not.
    pub(super) fn some_node(&mut self) -> u16 {
        let serving = self.hosts.iter().filter(|host| host.is_serving()).map(|host| host.node);
        let leader = self.rng.choice(serving.collect::<Vec<_>>());
        leader.filter(|_| self.rng.bool()).unwrap_or(self.rng.u16(..HOSTS))
    }

    fn step_client(&mut self) {
        let (at, node) = (self.rng.usize(..self.clients.len()), self.some_node());
        self.clients[at].poll(&mut self.model);
        // A real client soon looks elsewhere when a node does not answer.
        let answers =
            self.host(node).frozen_until_ms <= self.model.now.ms || self.rng.u8(..50) == 0;
        let dials = answers && self.clients[at].session.needs_socket();
        if let Some(socket) = dials.then(|| self.connect(node)).flatten() {
            self.clients[at].session.connect(socket);
        }
        let client = &mut self.clients[at];
        while client.can_call() && self.rng.f64() < self.faults.eagerness {
            let request = match &mut self.task {
                Task::Anything => Some(self.workload.any(client, &self.model)),
                Task::Nothing => None,
                Task::Drain => Some(self.workload.drain(client)),
                Task::Read(ids) => ids.pop().map(Request::Show),
            };
            let Some(request) = request else { break };
            client.call(request, &mut self.model);
        }
        client.session.flush();
    }

    /// An auditor only reads, so nothing but the check of the quorum keeps its answer fresh.
    pub(super) fn audit(&mut self, node: u16) {
        if self.is_audited
            && let Some(socket) = self.connect(node)
        {
            self.auditors.drain(..self.auditors.len().saturating_sub(MAX_AUDITORS - 1));
            socket.connection.borrow_mut().window_bytes = 1 << 20;
            self.auditors.push(Auditor::new(socket, &mut self.model));
        }
    }

    fn step_auditors(&mut self) {
        if self.rng.u8(..16) == 0 {
            let node = self.some_node();
            self.audit(node);
        }
        for mut auditor in std::mem::take(&mut self.auditors) {
            match auditor.poll(&mut self.model) {
                Audit::Waiting => self.auditors.push(auditor),
                Audit::Broken => {}
                Audit::Passed { work_is_over } => {
                    self.work_is_over = work_is_over;
                    self.count("audits");
                }
            }
        }
    }

    fn step_operator(&mut self) {
        let (ms, node) = (self.model.now.ms, self.some_node());
        let Some(mut operator) = self.operator.take() else { return };
        if let Some(socket) = operator.needs_line().then(|| self.connect(node)).flatten() {
            operator.ask(socket, ms);
        }
        self.operator = (!operator.poll(ms)).then_some(operator);
    }
}
