//! The server without its I/O: where connections, the core and the journal meet.
//!
//! A driver tells the node which streams are ready and what the log reported. Then, each turn, it
//! calls [`Node::advance`] once, and [`Node::serve`] and [`Node::send`] until the round is over,
//! passing the journal's operations on in between.

mod access;
mod admission;
mod batches;
mod closing;
mod level;
mod log;
mod member;
mod outboxes;
mod requests;
mod role;
mod stalls;
mod standby;
mod sweep;
mod turn;

use headrace_access::Access;
use headrace_wire::version::Version;

use self::admission::MAX_REFUSED_CONNECTIONS;
use self::log::{Log, Member};
use self::role::Role;
use self::stalls::Stalls;
use self::sweep::Sweep;
pub(crate) use self::turn::Served;
use super::connection::Stream;
use super::connections::{Connections, MAX_SLOTS};
use crate::cluster::Replica;
use crate::core::{ConnId, Core, Now};
use crate::storage::Journal;

/// The most that one connection's turn reads.
const READ_BYTES: usize = 64 << 10;
const MAX_BUFFERED_BYTES: usize = 1 << 30;

pub(crate) struct Node<S> {
    role: Role,
    log: Log<S>,
    pub journal: Journal,
    /// Since when the log has had no room for another request.
    log_full_since_ms: Option<u64>,
    connections: Connections<S>,
    max_connections: usize,
    /// Past this total in all connections' buffers, the connection that holds most is dropped.
    pub max_buffered_bytes: usize,
    pub access: Access,
    /// Tests put additions of their own in it.
    pub newest: Version,
    /// The [`Access::reloads`] that the connections were last checked against.
    access_reloads: u64,
    now_ms: u64,
    stalls: Stalls,
    sweep: Sweep,
    /// Connections yet to be served in this round.
    round: usize,
    sendable: Vec<ConnId>,
    scratch: Box<[u8]>,
    /// Requests to reload, for the driver to take and answer through [`Node::reloaded`].
    pub reloads: Vec<(ConnId, u64)>,
    pub live_bytes: u64,
    pub requests: u64,
}

impl<S: Stream> Node<S> {
    pub(crate) fn new(core: Core, journal: Journal, max_connections: usize, now: Now) -> Self {
        Self::with_parts(Role::leading(core), Log::Alone, journal, max_connections, now)
    }

    pub(crate) fn member(
        replica: Replica,
        journal: Journal,
        max_connections: usize,
        now: Now,
    ) -> Self {
        let log = Log::Cluster(Member::new(replica).into());
        Self::with_parts(Role::Following, log, journal, max_connections, now)
    }

    fn with_parts(
        role: Role,
        log: Log<S>,
        journal: Journal,
        max_connections: usize,
        now: Now,
    ) -> Self {
        let mut node = Self {
            role,
            log,
            journal,
            log_full_since_ms: None,
            connections: Connections::new(),
            max_connections: max_connections.min(MAX_SLOTS - MAX_REFUSED_CONNECTIONS),
            max_buffered_bytes: MAX_BUFFERED_BYTES,
            access: Access::default(),
            newest: Version::NEWEST,
            access_reloads: 0,
            now_ms: now.mono_ms,
            stalls: Stalls::new(now.mono_ms),
            sweep: Sweep::new(now.mono_ms),
            round: 0,
            sendable: Vec::new(),
            scratch: vec![0; READ_BYTES].into(),
            reloads: Vec::new(),
            live_bytes: 0,
            requests: 0,
        };
        node.cut_batch();
        node
    }

    pub(crate) fn connection_count(&self) -> usize {
        self.connections.len()
    }

    pub(crate) fn is_serving(&self) -> bool {
        matches!(self.role, Role::Leading { .. })
    }

    /// Whether it leads, and refuses new jobs for lack of space.
    pub(crate) fn is_disk_full(&self) -> bool {
        matches!(self.role, Role::Leading { disk_full: true, .. })
    }

    pub(crate) fn replica(&self) -> Option<&Replica> {
        self.log.replica()
    }

    pub(crate) fn replica_mut(&mut self) -> Option<&mut Replica> {
        self.log.replica_mut()
    }
}
