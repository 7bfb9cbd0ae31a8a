//! One node's disk and clock, and its process while that runs.

use std::collections::BTreeSet;

use fastrand::Rng;
use headrace_wire::frame::VERSION;

use super::network::{PeerNetwork, address_of};
use crate::cluster::{Cluster, Halt, Replica};
use crate::core::Now;
use crate::policy::Policy;
use crate::server::node::Node;
use crate::sim::disk::SimDisk;
use crate::sim::machine::Machine;
use crate::sim::wall_clock::WallClock;
use crate::storage::{StorageError, SyncMode};

pub(super) struct Host {
    pub node: u16,
    /// What its command line says. Empty for an engine that runs alone.
    pub peers: BTreeSet<u16>,
    /// That of the release which is installed.
    pub version: u32,
    pub disk: SimDisk,
    pub machine: Option<Machine>,
    /// It is started again after a crash.
    pub is_wanted: bool,
    /// Until then it is paused or, without a process, down.
    pub frozen_until_ms: u64,
    /// Until then no write to its log ends.
    pub stalled_until_ms: u64,
    /// The part of that pause which its monotonic clock misses.
    pub unnoticed_ms: u64,
    pub clock: WallClock,
    pub crashes: u64,
    pub rebuilds: u64,
    booted_ms: u64,
}

pub(super) fn new_disk(rng: &mut Rng) -> SimDisk {
    let total_bytes = 96 << rng.u8(14..16);
    SimDisk::random(rng, total_bytes)
}

/// A node may fail for a fault of its disk, and for nothing else.
fn check_excused(error: &StorageError) {
    assert!(matches!(error, StorageError::Io { .. }), "{error}");
}

impl Host {
    pub(super) fn new(node: u16, rng: &mut Rng) -> Self {
        Self {
            node,
            peers: BTreeSet::new(),
            version: VERSION,
            disk: new_disk(rng),
            machine: None,
            is_wanted: false,
            frozen_until_ms: 0,
            stalled_until_ms: 0,
            unnoticed_ms: 0,
            clock: WallClock::default(),
            crashes: 0,
            rebuilds: 0,
            booted_ms: 0,
        }
    }

    pub(super) fn now(&self, ms: u64) -> Now {
        Now { wall_ms: self.clock.read(ms), mono_ms: ms - self.booted_ms }
    }

    pub(super) fn replica(&self) -> Option<&Replica> {
        self.machine.as_ref()?.node.replica()
    }

    pub(super) fn is_serving(&self) -> bool {
        self.machine.as_ref().is_some_and(|machine| machine.node.is_serving())
    }

    pub(super) fn crash(&mut self, power_cut: bool) {
        self.crashes += u64::from(self.machine.take().is_some());
        if power_cut { self.disk.state().cut_power() } else { self.disk.state().kill() }
    }

    pub(super) fn step(
        &mut self,
        ms: u64,
        policy: &Policy,
        network: &mut PeerNetwork,
        rng: &mut Rng,
    ) {
        if self.machine.is_none() {
            network.arrivals(self.node, self.version, ms);
        }
        if ms < self.frozen_until_ms || !self.is_wanted {
            return;
        }
        self.booted_ms += std::mem::take(&mut self.unnoticed_ms);
        let outcome = match self.machine {
            None => self.boot(ms, policy.clone().with_max_feature_level(self.version), rng),
            Some(_) => self.run(ms, network, rng),
        };
        outcome.as_ref().err().inspect(|error| check_excused(error));
        // The loop runs on for a while before it hears that the log has failed.
        let has_failed = self
            .machine
            .as_ref()
            .map_or(outcome.is_err(), |machine| machine.writer.is_none() && rng.u8(..8) == 0);
        if has_failed || self.disk.state().crashed {
            self.crash(rng.bool());
            self.frozen_until_ms = ms + (rng.u64(..4000) >> rng.u8(..8));
        }
    }

    fn boot(&mut self, ms: u64, policy: Policy, rng: &mut Rng) -> Result<(), StorageError> {
        self.booted_ms = ms;
        let (folder, seed, now) = (self.disk.folder(), rng.u64(..), self.now(ms));
        self.machine = Some(if self.peers.is_empty() {
            Machine::boot(folder, SyncMode::Always, policy, seed, now)?
        } else {
            let peers = self.peers.iter().map(|&node| (node, address_of(node)));
            let config = Cluster::new(self.node, peers).unwrap();
            let (mut replica, journal, writer) =
                Replica::open(&folder, config, policy, seed, || 0)?;
            replica.kept_bytes = 1 << rng.u8(8..18);
            Machine::new(Node::member(replica, journal, 1000, now), folder, writer)
        });
        // The real release would refuse the folder, and its operator would have to upgrade again.
        if self.machine.take_if(|it| it.node.journal.format() > self.version).is_some() {
            self.version = VERSION;
        }
        Ok(())
    }

    fn run(
        &mut self,
        ms: u64,
        network: &mut PeerNetwork,
        rng: &mut Rng,
    ) -> Result<(), StorageError> {
        let (now, Some(machine)) = (self.now(ms), &mut self.machine) else { return Ok(()) };
        match rng.u8(..10) {
            0..2 => machine.deliver(|len| rng.usize(..=4 * len).saturating_sub(len).min(len)),
            2..7 => {
                machine.hear(network.arrivals(self.node, self.version, ms), now);
                machine.turn(now);
            }
            7..9 if ms < self.stalled_until_ms => {}
            7..9 => machine.write_log(rng.usize(1..8))?,
            _ => machine.do_task(rng),
        }
        let format = machine.node.journal.format();
        assert!(format <= self.version, "node {} was sent what it cannot read", self.node);
        let Some(replica) = machine.node.replica_mut() else { return Ok(()) };
        assert!(replica.applied_level() <= format, "an older release would misread this folder");
        let versions = replica.level()..=self.version;
        for outgoing in std::mem::take(&mut replica.outgoing) {
            if let Some(number) = network.send(self.node, &versions, outgoing, ms, rng) {
                replica.transfer_ended(number, true);
            }
        }
        match &replica.halt {
            None => Ok(()),
            Some(Halt::Rebuild) => {
                self.rebuilds += 1;
                let has_failed = machine.writer.is_none();
                let stopped = machine.stop();
                if !has_failed && stopped.is_ok() {
                    self.machine = None;
                }
                stopped
            }
            Some(halt) => panic!("node {} halted: {halt:?}", self.node),
        }
    }
}
