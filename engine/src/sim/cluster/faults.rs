//! What goes wrong in a cluster's run, and how often.

use fastrand::Rng;
use headrace_wire::ClusterChange;
use headrace_wire::frame::VERSION;

use super::host::new_disk;
use super::network::address_of;
use super::operator::Operator;
use super::world::World;
use crate::sim::client::Client;
use crate::sim::faults::standstill_ms;
use crate::sim::workload::some_rate;
use crate::storage::identity;

/// A cluster survives the loss of one disk at a time. This is how long it must have been whole.
const WHOLE_MS: u64 = 300;

/// Chances, for each step of a run unless said otherwise.
pub(super) struct ClusterFaults {
    crash: f64,
    blackout: f64,
    /// That a step of a disk fails.
    disk_error: f64,
    partition: f64,
    pause: f64,
    stalled_disk: f64,
    /// That everything stands still, the clients too.
    standstill: f64,
    /// That a member comes, goes, loses its disk or is asked to lead, if the cluster is whole.
    change: f64,
    /// That a node is restarted as another release, more often the newer one.
    install: f64,
    snapshot: f64,
    broken_connection: f64,
    client_death: f64,
    pub skews_clocks: bool,
    /// That a client makes one more request.
    pub eagerness: f64,
    heal_at_ms: u64,
    whole_since_ms: Option<u64>,
}

impl Default for ClusterFaults {
    fn default() -> Self {
        Self {
            crash: 0.0,
            blackout: 0.0,
            disk_error: 0.0,
            partition: 0.0,
            pause: 0.0,
            stalled_disk: 0.0,
            standstill: 0.0,
            change: 0.0,
            install: 0.0,
            snapshot: 0.0,
            broken_connection: 0.0,
            client_death: 0.0,
            skews_clocks: false,
            eagerness: 0.7,
            heal_at_ms: 0,
            whole_since_ms: None,
        }
    }
}

impl ClusterFaults {
    pub(super) fn new(rng: &mut Rng) -> Self {
        Self {
            crash: some_rate(rng, 0.002),
            blackout: some_rate(rng, 0.0003),
            disk_error: some_rate(rng, 0.002),
            partition: some_rate(rng, 0.002),
            pause: some_rate(rng, 0.001),
            stalled_disk: some_rate(rng, 0.0005),
            standstill: some_rate(rng, 0.0001),
            change: some_rate(rng, 0.02),
            install: some_rate(rng, 0.003),
            snapshot: some_rate(rng, 0.01),
            broken_connection: 0.001 + some_rate(rng, 0.005),
            client_death: some_rate(rng, 0.0005),
            skews_clocks: rng.u8(..3) == 0,
            eagerness: 0.1 + rng.f64() * 0.5,
            ..Self::default()
        }
    }
}

impl World {
    fn chance(&mut self, rate: fn(&ClusterFaults) -> f64) -> bool {
        self.rng.f64() < rate(&self.faults)
    }

    pub(super) fn stop_faults(&mut self) {
        self.faults =
            ClusterFaults { skews_clocks: self.faults.skews_clocks, ..ClusterFaults::default() };
        self.network.stop_faults();
        for host in &mut self.hosts {
            self.model.now.clock_jumps += u64::from(host.clock.correct(self.model.now.ms, true));
            (host.unnoticed_ms, host.stalled_until_ms) = (0, 0);
            let mut disk = host.disk.state();
            (disk.error_rate, disk.steps_to_crash, host.frozen_until_ms) = (0.0, None, 0);
        }
    }

    pub(super) fn misbehave(&mut self) {
        let (ms, node) = (self.model.now.ms, self.some_node());
        self.host(node).disk.state().error_rate = self.faults.disk_error;
        if self.chance(|it| it.crash) {
            self.host(node).disk.state().steps_to_crash = Some(self.rng.u32(..6));
        }
        if self.chance(|it| it.blackout) {
            self.hosts.iter_mut().for_each(|host| host.crash(true));
            self.count("power cuts of every node");
        }
        if ms >= self.faults.heal_at_ms {
            self.network.cuts.clear();
        }
        if self.chance(|it| it.partition) {
            self.partition(node, 0);
        }
        if self.chance(|it| it.pause) {
            self.pause(node);
        }
        if self.chance(|it| it.stalled_disk) {
            self.host(node).stalled_until_ms = ms + self.rng.u64(..10_000);
            self.model.now.stalls += 1;
            self.count("stalled disks");
        }
        for node in 0..self.hosts.len() as u16 {
            if (ms + 1..ms + 5).contains(&self.host(node).frozen_until_ms) {
                self.audit(node);
            }
        }
        if self.chance(|it| it.install) {
            let version = if self.rng.u8(..4) == 0 { 1 } else { VERSION };
            self.install(node, version);
        }
        if self.chance(|it| it.snapshot) {
            self.host(node).machine.iter_mut().for_each(|it| it.node.journal.hasten_snapshot());
        }
        if self.faults.skews_clocks && self.chance(|_| 0.0005) {
            self.hosts[usize::from(node)].clock.jump(ms, &mut self.rng);
            self.model.now.clock_jumps += 1;
        }
        for host in &mut self.hosts {
            self.model.now.clock_jumps += u64::from(host.clock.correct(ms, false));
        }
        self.trouble_a_client();
        let is_whole = self.operator.is_none() && self.is_whole();
        let since_ms = is_whole.then(|| self.faults.whole_since_ms.unwrap_or(ms));
        self.faults.whole_since_ms = since_ms;
        if since_ms.is_some_and(|since| ms > since + WHOLE_MS) && self.chance(|it| it.change) {
            self.change_a_member();
        }
        if self.chance(|it| it.standstill) {
            self.model.now.ms += standstill_ms(&mut self.rng);
            self.model.now.stalls += 1;
        }
    }

    /// Cuts `node` off in one direction or both, or splits the nodes, or cuts links at random.
    fn partition(&mut self, node: u16, least_ms: u64) {
        let (kind, side) = (self.rng.u8(..if least_ms > 0 { 2 } else { 6 }), self.rng.u16(..));
        let count = self.hosts.len() as u16;
        for (from, to) in (0..count).flat_map(|from| (0..count).map(move |to| (from, to))) {
            let is_cut = match kind {
                0 | 1 => from == node || to == node,
                2 => from == node,
                3 => to == node,
                4 => side >> from & 1 != side >> to & 1,
                _ => self.rng.u8(..3) == 0,
            };
            self.network.cuts.extend(is_cut.then_some((from, to)));
        }
        self.faults.heal_at_ms = self.model.now.ms + least_ms + self.rng.u64(..3000);
        self.model.now.stalls += 1;
        self.count("partitions");
    }

    /// A leader that wakes up cut off has no way to know that it is one no more.
    fn pause(&mut self, node: u16) {
        if self.host(node).frozen_until_ms > self.model.now.ms {
            return;
        }
        let pause_ms = self.rng.u64(..4000);
        self.host(node).frozen_until_ms = self.model.now.ms + pause_ms;
        if self.rng.bool() {
            self.partition(node, pause_ms);
            self.clients.iter_mut().for_each(|client| client.session.hang_up(true));
        }
        // A suspended machine's monotonic clock stands still, so no timer is due when it wakes.
        self.host(node).unnoticed_ms = if self.rng.bool() { pause_ms } else { 0 };
        self.model.now.stalls += 1;
        self.count("pauses");
    }

    fn trouble_a_client(&mut self) {
        let victim = self.rng.usize(..self.clients.len());
        if self.chance(|it| it.broken_connection) {
            self.clients[victim].session.hang_up(self.rng.bool());
        }
        if self.chance(|it| it.client_death) {
            self.clients[victim] = Client::new(self.rng.u64(..1 << 32));
        }
    }

    fn change_a_member(&mut self) {
        let node = self.some_node();
        let change = match self.rng.u8(..4) {
            _ if self.members.insert(node) => {
                // It may have been a member before, and comes with that data or with none.
                if self.rng.bool() {
                    self.wipe(node);
                }
                self.start_member(node);
                self.count("members added");
                ClusterChange::Add(node, address_of(node))
            }
            0 if self.members.len() > 1 => {
                // It is left running, and must do no harm.
                self.members.remove(&node);
                self.count("members removed");
                ClusterChange::Remove(node)
            }
            1 if self.members.len() > 2 => {
                self.wipe(node);
                self.start_member(node);
                return self.count("disks lost");
            }
            2 if self.members.len() > 2 => {
                self.start_member(node);
                let disk = &self.host(node).disk;
                disk.state().error_rate = 0.0;
                identity::forget(&disk.folder()).unwrap();
                return self.count("folders repaired");
            }
            _ => {
                self.count("leads handed over");
                ClusterChange::Transfer(node)
            }
        };
        self.operator = Some(Operator::new(change));
    }

    pub(super) fn wipe(&mut self, node: u16) {
        self.host(node).disk = new_disk(&mut self.rng);
    }
}
