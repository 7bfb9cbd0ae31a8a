//! An engine process, with each of its threads as a step that the simulation takes when it likes.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;

use fastrand::Rng;

use super::network::{Line, SharedWire, Socket};
use crate::core::{ConnId, Now};
use crate::policy::Policy;
use crate::restore::restore_core;
use crate::server::node::Node;
use crate::storage::{Chore, Folder, Order, Report, StorageError, SyncMode, Writer};

pub(super) struct Machine {
    pub node: Node<Socket>,
    folder: Folder,
    /// Gone once it has failed. The loop runs on for a while before it hears.
    pub writer: Option<Box<Writer>>,
    /// A chore is done before the writer that started it takes its next step.
    pub quick_chores: bool,
    orders: VecDeque<Order>,
    chores: Vec<Chore>,
    reports: Vec<Report>,
    wires: Vec<(ConnId, SharedWire)>,
    /// The poll has something to say.
    woken: bool,
}

impl Machine {
    pub(super) fn boot(
        folder: Folder,
        mode: SyncMode,
        policy: Policy,
        seed: u64,
        now: Now,
    ) -> Result<Self, StorageError> {
        let (core, journal, writer) = restore_core(&folder, mode, policy, seed, || now)?;
        Ok(Self::new(Node::new(core, journal, 1000, now), folder, writer))
    }

    pub(super) fn new(node: Node<Socket>, folder: Folder, writer: Writer) -> Self {
        Self {
            node,
            folder,
            writer: Some(Box::new(writer)),
            quick_chores: false,
            orders: VecDeque::new(),
            chores: Vec::new(),
            reports: Vec::new(),
            wires: Vec::new(),
            woken: true,
        }
    }

    pub(super) fn accept(&mut self, window_bytes: usize, now: Now) -> Line {
        let line = Line::new(window_bytes);
        self.wires.push((self.node.next_conn(), line.wire.clone()));
        self.node.accept(Socket(line.wire.clone()), now);
        line
    }

    /// Moves the bytes that `count` allows of those travelling on each wire, also on wires that
    /// their clients have given up, and tells the node as an edge-triggered poll would.
    pub(super) fn deliver(&mut self, mut count: impl FnMut(usize) -> usize) {
        self.wires.retain(|(_, wire)| !wire.borrow().closed_by_engine);
        for (conn, wire) in &self.wires {
            let wire = &mut *wire.borrow_mut();
            let allowed = count(wire.travelling.len());
            let len = if wire.unbroken && allowed > 0 { wire.travelling.len() } else { allowed };
            wire.arrived.extend(wire.travelling.drain(..len));
            if len > 0 || wire.reset {
                self.node.readable(*conn, wire.reset);
                self.woken = true;
            }
            if std::mem::take(&mut wire.writable) {
                self.node.writable(*conn);
                self.woken = true;
            }
        }
    }

    /// Gives a member of a cluster what its peers have sent, at the start of a turn.
    #[cfg(test)]
    pub(super) fn hear(&mut self, packets: Vec<crate::cluster::Packet>, now: Now) {
        let Some(replica) = &mut self.node.replica else { return };
        self.woken |= !packets.is_empty();
        replica.set_time(now.mono_ms);
        packets.into_iter().for_each(|packet| replica.receive(packet, &mut self.node.journal));
    }

    /// One turn of the loop, if the real one would wake.
    pub(super) fn turn(&mut self, now: Now) {
        let woken = std::mem::take(&mut self.woken) || !self.reports.is_empty();
        if !woken && self.node.next_wake_ms() > now.mono_ms {
            return;
        }
        self.node.advance(now);
        self.reports.drain(..).for_each(|report| self.node.receive(report));
        let mut more = true;
        while more {
            self.node.send();
            more = self.node.serve().more;
            self.orders.extend(self.node.journal.take_orders());
        }
        self.node.send();
    }

    /// The log thread takes up to `max` orders as one group.
    pub(super) fn write_log(&mut self, max: usize) -> Result<(), StorageError> {
        let Some(writer) = self.writer.take_if(|_| !self.orders.is_empty()) else { return Ok(()) };
        let group = self.orders.drain(..max.min(self.orders.len()));
        let mut chore_reports = Vec::new();
        let start = |chore: Chore| match self.quick_chores {
            true => chore_reports.push(chore.run(&self.folder, &AtomicBool::new(false))),
            false => self.chores.push(chore),
        };
        self.writer = Some(writer.run(group, start, |report| self.reports.push(report))?);
        self.reports.extend(chore_reports);
        Ok(())
    }

    pub(super) fn do_chore(&mut self, rng: &mut Rng) {
        if !self.chores.is_empty() {
            let chore = self.chores.swap_remove(rng.usize(..self.chores.len()));
            self.reports.push(chore.run(&self.folder, &AtomicBool::new(false)));
        }
    }

    /// What a clean stop does before the process ends.
    pub(super) fn stop(&mut self) -> Result<(), StorageError> {
        self.write_log(usize::MAX)?;
        self.writer.take().map_or(Ok(()), Writer::close)?;
        self.reports.drain(..).for_each(|report| self.node.receive(report));
        self.node.send();
        Ok(())
    }
}
