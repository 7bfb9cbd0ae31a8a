//! An engine process, with each of its threads as a step that the simulation takes when it likes.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;

use fastrand::Rng;

use super::network::{ClientSocket, ServerSocket, SharedConnection};
use crate::core::{ConnId, Now};
use crate::policy::Policy;
use crate::restore::restore_core;
use crate::server::node::Node;
use crate::storage::{DiskReport, DiskTask, Folder, StorageError, SyncMode, WriteOp, Writer};

pub(super) struct Machine {
    pub node: Node<ServerSocket>,
    folder: Folder,
    /// Gone once it has failed. The loop runs on for a while before it hears.
    pub writer: Option<Box<Writer>>,
    /// A disk task is done before the writer that started it takes its next step.
    pub quick_tasks: bool,
    ops: VecDeque<WriteOp>,
    tasks: Vec<DiskTask>,
    reports: Vec<DiskReport>,
    connections: Vec<(ConnId, SharedConnection)>,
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

    pub(super) fn new(node: Node<ServerSocket>, folder: Folder, writer: Writer) -> Self {
        Self {
            node,
            folder,
            writer: Some(Box::new(writer)),
            quick_tasks: false,
            ops: VecDeque::new(),
            tasks: Vec::new(),
            reports: Vec::new(),
            connections: Vec::new(),
            woken: true,
        }
    }

    pub(super) fn accept(&mut self, window_bytes: usize, now: Now) -> ClientSocket {
        let socket = ClientSocket::new(window_bytes);
        self.connections.push((self.node.next_conn(), socket.connection.clone()));
        self.node.accept(ServerSocket(socket.connection.clone()), now);
        socket
    }

    /// Moves the bytes that `count` allows of those travelling on each connection, also on
    /// connections that their clients have given up, and tells the node as an edge-triggered poll
    /// would.
    pub(super) fn deliver(&mut self, mut count: impl FnMut(usize) -> usize) {
        self.connections.retain(|(_, connection)| !connection.borrow().closed_by_engine);
        for (conn, connection) in &self.connections {
            let connection = &mut *connection.borrow_mut();
            let allowed = count(connection.travelling.len());
            let len = if connection.unbroken && allowed > 0 {
                connection.travelling.len()
            } else {
                allowed
            };
            connection.arrived.extend(connection.travelling.drain(..len));
            if len > 0 || connection.reset {
                self.node.readable(*conn, connection.reset);
                self.woken = true;
            }
            if std::mem::take(&mut connection.writable) {
                self.node.writable(*conn);
                self.woken = true;
            }
        }
    }

    /// Gives a member of a cluster what its peers have sent, at the start of a turn.
    #[cfg(test)]
    pub(super) fn hear(&mut self, packets: Vec<(crate::cluster::Packet, u32)>, now: Now) {
        self.woken |= !packets.is_empty();
        for (packet, version) in packets {
            self.node.hear(packet, version, now);
        }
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
            self.ops.extend(self.node.journal.take_ops());
        }
        self.node.send();
        // As the real loop does before it sleeps, which tells the node what a late turn would be.
        self.node.next_wake_ms();
    }

    /// The log thread takes up to `max` operations as one group.
    pub(super) fn write_log(&mut self, max: usize) -> Result<(), StorageError> {
        let Some(writer) = self.writer.take_if(|_| !self.ops.is_empty()) else { return Ok(()) };
        let group = self.ops.drain(..max.min(self.ops.len()));
        let mut task_reports = Vec::new();
        let start = |task: DiskTask| match self.quick_tasks {
            true => task_reports.push(task.run(&self.folder, &AtomicBool::new(false))),
            false => self.tasks.push(task),
        };
        self.writer = Some(writer.run(group, start, |report| self.reports.push(report))?);
        self.reports.extend(task_reports);
        Ok(())
    }

    pub(super) fn do_task(&mut self, rng: &mut Rng) {
        if !self.tasks.is_empty() {
            let task = self.tasks.swap_remove(rng.usize(..self.tasks.len()));
            self.reports.push(task.run(&self.folder, &AtomicBool::new(false)));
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
