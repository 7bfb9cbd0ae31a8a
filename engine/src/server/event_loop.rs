//! The thread that owns the node, and connects it to the clock, the sockets and the log threads.

use std::io::ErrorKind;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::Receiver;
use headrace_wire::{Refusal, Reply};
use mio::{Events, Poll, Token};

use super::group_commit::{CommitDecision, GroupCommit};
use super::handle::{Notice, Shared};
use super::listener::{LISTENER, Listener};
use super::log_threads::LogThreads;
use super::node::{Node, Served};
use super::peering::Peering;
use super::reload::ReloadRequester;
use super::socket::Socket;
use super::tls_handshakes::TlsHandshakes;
use super::{Error, Health};
use crate::core::{ConnId, Now};
use crate::policy::Policy;
use crate::storage::{DiskReport, WriteOp};

pub(super) const WAKER: Token = Token(1);
const EVENTS_PER_POLL: usize = 1024;

const _: () = assert!(usize::BITS == 64, "a connection's id is its token");

#[derive(Clone, Copy)]
pub(super) struct Clock(Instant);

impl Clock {
    pub(super) fn start() -> Self {
        Self(Instant::now())
    }

    pub(super) fn mono_ms(&self) -> u64 {
        self.0.elapsed().as_millis() as u64
    }

    pub(super) fn now(&self) -> Now {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now { wall_ms: wall.as_millis() as u64, mono_ms: self.mono_ms() }
    }
}

pub(super) struct EventLoop {
    pub node: Node<Socket>,
    pub clock: Clock,
    pub poll: Poll,
    pub listener: Listener,
    pub handshakes: TlsHandshakes,
    pub notices: Receiver<Notice>,
    pub shared: Arc<Shared>,
    pub peering: Option<Peering>,
    pub group_commit: GroupCommit,
    pub reports: Vec<DiskReport>,
}

impl EventLoop {
    /// Serves until told to stop or the log fails.
    pub(super) fn run(mut self, log: LogThreads) -> Result<(), Error> {
        let mut next = Some(log);
        while let Some(log) = next {
            let served = self.serve(&log);
            self.set_busy(None);
            served.and(log.close())?;
            while self.take_notices().is_break() {}
            self.node.send();
            next = self.reopen()?;
        }
        Ok(())
    }

    fn set_busy(&self, since_ms: Option<u64>) {
        self.peering.iter().for_each(|peering| peering.senders.set_busy(since_ms));
    }

    fn serve(&mut self, log: &LogThreads) -> Result<(), Error> {
        let mut events = Events::with_capacity(EVENTS_PER_POLL);
        while !self.is_done_peering() {
            self.set_busy(None);
            self.wait(&mut events)?;
            let now = self.clock.now();
            self.set_busy(Some(now.mono_ms));
            self.listener.accept(&mut self.node, &self.handshakes, self.poll.registry(), now);
            self.node.advance(now);
            self.pass_packets()?;
            let mut more = true;
            while more {
                if self.take_notices().is_break() {
                    if self.group_commit.is_gathering() {
                        log.submit(self.node.journal.take_ops());
                    }
                    return Ok(());
                }
                self.node.send();
                let served = self.node.serve();
                self.pass_packets()?;
                self.pass_ops(log, served)?;
                more = served.more;
            }
            self.node.send();
            self.start_reloads();
            self.publish_status();
        }
        Ok(())
    }

    fn poll(&mut self, events: &mut Events, timeout: Duration) -> Result<(), Error> {
        match self.poll.poll(events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => Err(Error::System(error)),
            _ => Ok(()),
        }
    }

    fn wait(&mut self, events: &mut Events) -> Result<(), Error> {
        let now_ms = self.clock.mono_ms();
        self.node.end_turn(now_ms);
        let wake_ms = self.node.next_wake_ms().min(self.listener.due_ms.unwrap_or(u64::MAX));
        let timeout = Duration::from_millis(wake_ms.saturating_sub(now_ms));
        events.clear();
        if !timeout.is_zero() {
            self.group_commit.resume(Instant::now());
            while events.is_empty() && self.group_commit.may_poll(Instant::now()) {
                self.poll(events, Duration::ZERO)?;
            }
        }
        if events.is_empty() {
            self.poll(events, timeout)?;
        }
        // A peer's event may be far back in the kernel's queue, behind those of clients.
        if events.iter().count() == EVENTS_PER_POLL {
            self.node.assume_peer_input();
        }
        for event in &*events {
            match event.token() {
                WAKER => {}
                LISTENER => _ = self.listener.due_ms.get_or_insert(0),
                Token(token) => {
                    let conn = ConnId(token as u64);
                    let hung_up = event.is_read_closed() || event.is_error();
                    if event.is_readable() || hung_up {
                        self.node.readable(conn, hung_up);
                    }
                    if event.is_writable() || hung_up {
                        self.node.writable(conn);
                    }
                }
            }
        }
        Ok(())
    }

    /// Breaks when the loop must end.
    fn take_notices(&mut self) -> ControlFlow<()> {
        while let Ok(notice) = self.notices.try_recv() {
            match notice {
                Notice::DiskReport(report) => self.node.receive(report),
                Notice::Reloaded(requester, policy) => self.finish_reload(requester, policy),
                Notice::TransferEnded { number, sent } => {
                    if let Some(replica) = self.node.replica_mut() {
                        replica.transfer_ended(number, sent);
                    }
                }
                Notice::Stop if self.begin_leader_shutdown() => {}
                Notice::LogEnded | Notice::Stop => return Break(()),
            }
        }
        Continue(())
    }

    fn pass_ops(&mut self, log: &LogThreads, served: Served) -> Result<(), Error> {
        let journal = &mut self.node.journal;
        let decision = match &self.peering {
            _ if !journal.has_ops() => return Ok(()),
            // A member must hear its peers while its own disk works, and their pace is its own.
            Some(_) => CommitDecision::Submit,
            None => {
                let (bytes, is_idle) = (journal.queued_bytes(), journal.writer_is_idle());
                self.group_commit.decide(served, bytes, is_idle, Instant::now())
            }
        };
        if decision == CommitDecision::Gather {
            return Ok(());
        }
        let ops = journal.take_ops();
        if decision == CommitDecision::SyncHere && matches!(ops.as_slice(), [WriteOp::Append(_)]) {
            log.run_here(ops, &mut self.reports)?;
            self.reports.drain(..).for_each(|report| self.node.receive(report));
        } else {
            log.submit(ops);
        }
        Ok(())
    }

    fn start_reloads(&mut self) {
        for (conn, id) in std::mem::take(&mut self.node.reloads) {
            if let Err(refusal) = self.shared.reloader.ask(ReloadRequester::Client { conn, id }) {
                self.node.reloaded(conn, id, Reply::Refused(refusal));
            }
        }
    }

    fn finish_reload(&mut self, requester: ReloadRequester, policy: Result<Policy, String>) {
        let outcome = policy.map(|policy| {
            let warnings = policy.warnings().to_vec();
            self.node.set_policy(policy);
            warnings
        });
        match requester {
            ReloadRequester::Handle(answer) => drop(answer.send(outcome)),
            ReloadRequester::Client { conn, id } => {
                let refused = |cause| Reply::Refused(Refusal::invalid(cause));
                self.node.reloaded(conn, id, outcome.map_or_else(refused, Reply::Warnings));
            }
        }
    }

    pub(super) fn publish_status(&mut self) {
        self.publish_cluster();
        let (node, mut status) = (&self.node, self.shared.status());
        let (health, stats) = &mut *status;
        *health = match node.is_serving() {
            true if node.is_disk_full() => Health::DiskFull,
            true => Health::Serving,
            false if self.shared.cluster().leader().is_some() => Health::Following,
            false => Health::Leaderless,
        };
        stats.connections = node.connection_count() as u64;
        stats.requests = node.requests;
        stats.log_batches = node.journal.batches;
        stats.log_written_bytes = node.journal.logged_bytes;
        stats.snapshots = node.journal.snapshots;
        stats.live_bytes = node.live_bytes;
    }
}
