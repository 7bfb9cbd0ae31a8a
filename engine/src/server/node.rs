//! The server without its I/O: where connections, the core and the journal meet.
//!
//! A driver tells the node which streams are ready and what the log reported. Then, each turn, it
//! calls [`Node::advance`] once, and [`Node::serve`] and [`Node::send`] until the round is over,
//! passing the journal's operations on in between.

mod level;
mod member;

use headrace_access::Access;
use headrace_wire::frame::{Greeting, PUSH_ID, ReplyFrame};
use headrace_wire::version::Version;
use headrace_wire::{Refusal, RefusalKind, Reply, Request};

use super::connection::{Message, Phase, Stream};
use super::connections::{Connections, MAX_SLOTS};
use super::handshake::Admitted;
use super::peer_receiver::PeerReceiver;
use crate::cluster::Replica;
use crate::core::{ConnId, Core, Now};
use crate::policy::Policy;
use crate::storage::{DiskReport, Journal};

/// One connection's turn: a read of this size at most, and so many requests.
const READ_BYTES: usize = 64 << 10;
const SLICE_REQUESTS: usize = 256;
/// A batch is cut after about this many requests, so that replies which are due can leave.
const BATCH_REQUESTS: usize = 64;
/// A member's batch is an entry, which costs packets too.
const ENTRY_REQUESTS: usize = 192;
/// Or after this many connections: reading one costs as much as deciding several requests.
const BATCH_CONNECTIONS: usize = 8;
const MAX_BUFFERED_BYTES: usize = 1 << 30;
/// Connections past the cap that are kept long enough to be told why.
const MAX_REFUSED_CONNECTIONS: usize = 128;
const SWEEP_MS: u64 = 1000;

/// What one call of [`Node::serve`] did.
#[derive(Clone, Copy, Default)]
pub(crate) struct Served {
    pub connections: usize,
    pub requests: usize,
    /// Others are still waiting for their turn in this round.
    pub more: bool,
}

pub(crate) struct Node<S> {
    /// A member of a cluster has one only while it leads, and has no open connection otherwise.
    core: Option<Core>,
    pub replica: Option<Box<Replica>>,
    receivers: Vec<PeerReceiver<S>>,
    /// A member's new connections that have input.
    handshaking: Vec<ConnId>,
    pub journal: Journal,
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
    sweep_at_ms: u64,
    /// Connections yet to be served in this round.
    round: usize,
    sendable: Vec<ConnId>,
    scratch: Box<[u8]>,
    /// Requests to reload, for the driver to take and answer through [`Node::reloaded`].
    pub reloads: Vec<(ConnId, u64)>,
    pub disk_full: bool,
    pub live_bytes: u64,
    pub requests: u64,
}

impl<S: Stream> Node<S> {
    pub(crate) fn new(core: Core, journal: Journal, max_connections: usize, now: Now) -> Self {
        Self::with_parts(Some(core), None, journal, max_connections, now)
    }

    fn with_parts(
        core: Option<Core>,
        replica: Option<Box<Replica>>,
        journal: Journal,
        max_connections: usize,
        now: Now,
    ) -> Self {
        let mut node = Self {
            core,
            replica,
            receivers: Vec::new(),
            handshaking: Vec::new(),
            journal,
            connections: Connections::new(),
            max_connections: max_connections.min(MAX_SLOTS - MAX_REFUSED_CONNECTIONS),
            max_buffered_bytes: MAX_BUFFERED_BYTES,
            access: Access::default(),
            newest: Version::NEWEST,
            access_reloads: 0,
            now_ms: now.mono_ms,
            sweep_at_ms: now.mono_ms,
            round: 0,
            sendable: Vec::new(),
            scratch: vec![0; READ_BYTES].into(),
            reloads: Vec::new(),
            disk_full: false,
            live_bytes: 0,
            requests: 0,
        };
        node.cut_batch();
        node
    }

    pub(crate) fn connection_count(&self) -> usize {
        self.connections.len()
    }

    /// The id that the next stream accepted will get.
    pub(crate) fn next_conn(&self) -> ConnId {
        self.connections.next_id()
    }

    pub(crate) fn accept(&mut self, stream: S, now: Now) {
        let (open, cap) = (self.connections.len(), self.max_connections);
        if open >= cap + MAX_REFUSED_CONNECTIONS {
            return;
        }
        let conn = self.connections.insert(stream, now.mono_ms);
        // A member must first hear whether it is a peer, which no client may keep out.
        if open >= cap && self.replica.is_none() {
            self.turn_away(conn);
        }
    }

    fn turn_away(&mut self, conn: ConnId) {
        let cause = format!("the engine is at its limit of {} connections", self.max_connections);
        self.close(conn, Some(Refusal::new(RefusalKind::Unavailable, cause)));
    }

    /// The stream has input. With `hung_up`, its end or an error may follow without more notice.
    pub(crate) fn readable(&mut self, conn: ConnId, hung_up: bool) {
        if let Some(connection) = self.connections.get(conn) {
            connection.set_readable(hung_up);
            if connection.phase == Phase::Greeting && self.replica.is_some() {
                self.handshaking.push(conn);
            }
            self.connections.review(conn);
        } else if let Some(receiver) =
            self.receivers.iter_mut().find(|receiver| receiver.id == conn)
        {
            receiver.readable = true;
        }
    }

    /// The stream has room again.
    pub(crate) fn writable(&mut self, conn: ConnId) {
        if self.connections.get(conn).is_some_and(|conn| conn.has_output()) {
            self.sendable.push(conn);
        }
    }

    pub(crate) fn receive(&mut self, report: DiskReport) {
        self.journal.receive(report, self.now_ms);
    }

    pub(crate) fn set_policy(&mut self, policy: Policy) {
        self.follow_access();
        self.replica.iter_mut().for_each(|replica| replica.policy = policy.clone());
        self.core.iter_mut().for_each(|core| core.set_policy(policy.clone()));
        self.deliver();
    }

    /// Answers one of [`Node::reloads`], and lets its connection go on.
    pub(crate) fn reloaded(&mut self, conn: ConnId, id: u64, reply: Reply) {
        let Some(connection) = self.connections.get(conn) else { return };
        if connection.phase == Phase::Reloading {
            connection.phase = Phase::Open;
            self.reply(conn, id, reply);
            self.close_if_revoked(conn);
        }
    }

    /// After a reload, closes the connections whose tokens are gone or allow something else now.
    /// Their clients come back, and are let in as what they are now.
    fn follow_access(&mut self) {
        let reloads = self.access.reloads();
        if std::mem::replace(&mut self.access_reloads, reloads) != reloads {
            let all: Vec<_> = self.connections.iter().map(|conn| conn.id).collect();
            all.into_iter().for_each(|conn| self.close_if_revoked(conn));
            self.receivers.retain(|receiver| self.access.is_current(&receiver.identity));
        }
    }

    /// One that waits for its own reload gets the answer first.
    fn close_if_revoked(&mut self, conn: ConnId) {
        let open = self.connections.get(conn).filter(|conn| conn.phase == Phase::Open);
        let identity = open.and_then(|conn| conn.identity.as_ref());
        if identity.is_some_and(|identity| !self.access.is_current(identity)) {
            let cause = "a reload changed or removed the access token";
            self.close(conn, Some(Refusal::new(RefusalKind::Unauthenticated, cause)));
        }
    }

    /// When the next turn is due, if no stream or report calls for one sooner.
    pub(crate) fn next_wake_ms(&mut self) -> u64 {
        let has_input = self.connections.queued() > 0 && self.log_has_room();
        let has_output = self.connections.has_new_replies() || self.pending_bytes() > 0;
        let replica = self.replica.as_deref();
        if has_input
            || self.has_peer_input()
            || (has_output && replica.is_none_or(Replica::can_propose))
        {
            return 0;
        }
        let core = self
            .core
            .as_ref()
            .filter(|_| !replica.is_some_and(Replica::is_transferring_leadership));
        let timers = [
            core.and_then(Core::next_wake_ms),
            self.journal.next_wake_ms(),
            replica.map(Replica::next_wake_ms),
        ];
        timers.into_iter().flatten().fold(self.sweep_at_ms, u64::min)
    }

    /// Starts a turn: runs timers, and opens a round of the connections that have input.
    pub(crate) fn advance(&mut self, now: Now) {
        self.now_ms = now.mono_ms;
        self.follow_access();
        self.serve_handshakes();
        self.receive_from_peers(now);
        self.raise_level();
        let is_transferring_leadership =
            self.replica.as_deref().is_some_and(Replica::is_transferring_leadership);
        if let Some(core) = self.core.as_mut().filter(|_| !is_transferring_leadership) {
            core.advance(now);
        }
        self.deliver();
        self.round = self.connections.queued();
    }

    /// Handles requests until the round is over or they are worth a batch, and cuts that batch.
    pub(crate) fn serve(&mut self) -> Served {
        let mut served = Served::default();
        let max_requests = if self.replica.is_some() { ENTRY_REQUESTS } else { BATCH_REQUESTS };
        while self.round > 0
            && served.requests < max_requests
            && served.connections < BATCH_CONNECTIONS
            && self.log_has_room()
        {
            self.round -= 1;
            let Some(conn) = self.connections.dequeue() else { break };
            served.connections += 1;
            served.requests += self.serve_connection(conn);
            self.connections.review(conn);
            self.shed_buffers();
        }
        self.requests += served.requests as u64;
        served.more = self.round > 0 && self.log_has_room();
        // After the round, when what had arrived has been read.
        if !served.more && self.now_ms >= self.sweep_at_ms {
            self.sweep_at_ms = self.now_ms + SWEEP_MS;
            self.sweep();
        }
        self.cut_batch();
        self.shed_buffers();
        served
    }

    /// Writes the replies whose batches are durable or, in a cluster, committed.
    pub(crate) fn send(&mut self) {
        let durable = self.journal.durable_index();
        let released = self.replica.as_deref().map_or(durable, Replica::released_batch);
        self.connections.release(released, self.now_ms, &mut self.sendable);
        for at in 0..self.sendable.len() {
            let conn = self.sendable[at];
            let Some(connection) = self.connections.get(conn) else { continue };
            if connection.send(self.now_ms).is_err() || connection.is_finished() {
                self.drop_connection(conn);
            }
            self.connections.review(conn);
        }
        self.sendable.clear();
    }

    /// Hands the events so far to the journal, and makes the replies so far wait for them.
    fn cut_batch(&mut self) {
        let full = match (&mut self.core, &self.replica) {
            (Some(core), None) => {
                self.journal.raise_format(core.logged_level());
                self.journal.append(core.events(), self.now_ms);
                self.connections.hold_until(self.journal.last_index());
                self.live_bytes = core.live_bytes();
                self.journal.maintain(self.now_ms, self.live_bytes, || {
                    let image = core.image();
                    Some(Box::new(move |sink| image.write_chunks(sink)))
                })
            }
            _ => self.cut_entry(),
        };
        if std::mem::replace(&mut self.disk_full, full) != full {
            self.core.iter_mut().for_each(|core| core.set_disk_full(full));
        }
    }

    /// The size of the events that are in no batch yet.
    fn pending_bytes(&mut self) -> usize {
        self.core.as_mut().map_or(0, |core| core.events().len())
    }

    fn log_has_room(&mut self) -> bool {
        let bytes = self.pending_bytes();
        self.journal.has_room(bytes) && self.replica.as_ref().is_none_or(|it| it.has_room(bytes))
    }

    fn position(&self) -> u64 {
        self.core.as_ref().map_or(0, Core::position)
    }

    fn disconnect(&mut self, conn: ConnId) {
        self.core.iter_mut().for_each(|core| core.disconnect(conn));
        self.deliver();
    }

    /// Gives one connection its turn, and returns the number of its requests.
    fn serve_connection(&mut self, conn: ConnId) -> usize {
        let Some(connection) = self.connections.get(conn) else { return 0 };
        if connection.receive(&mut self.scratch, self.now_ms).is_err() || connection.is_finished() {
            self.drop_connection(conn);
        }
        let mut requests = 0;
        while requests < SLICE_REQUESTS {
            if self.serve_frequent(conn) {
                requests += 1;
                continue;
            }
            let (has_room, version) = (self.log_has_room(), self.version());
            let connection = self.connections.get(conn);
            let Some(connection) = connection.filter(|it| has_room || it.phase == Phase::Greeting)
            else {
                break;
            };
            let Some(message) = connection.next_message(&self.access, version, self.now_ms) else {
                break;
            };
            requests += usize::from(matches!(
                message,
                Message::Request(_) | Message::Refused(..) | Message::NeedsLevel(..)
            ));
            match message {
                Message::Request(frame) if matches!(frame.request, Request::Reload) => {
                    connection.phase = Phase::Reloading;
                    self.reloads.push((conn, frame.id));
                }
                Message::Request(frame) => match (&frame.request, &mut self.core) {
                    (Request::Cluster | Request::ChangeCluster(_), _) | (_, None) => {
                        self.handle_cluster(conn, frame);
                    }
                    (_, Some(core)) => core.handle(conn, frame),
                },
                Message::PeerHello(identity, version) => self.welcome_peer(conn, identity, version),
                Message::Hello(_) if self.core.is_none() => self.redirect(conn),
                Message::Hello(_)
                    if self.replica.is_some() && self.connections.len() > self.max_connections =>
                {
                    self.turn_away(conn)
                }
                Message::Hello(admitted) => self.welcome(conn, *admitted),
                Message::Refused(id, refusal) => self.reply(conn, id, Reply::Refused(refusal)),
                Message::NeedsLevel(id, addition) => {
                    self.reply(conn, id, Reply::Refused(self.level_too_low(addition)));
                }
                Message::Fatal(refusal) => self.close(conn, Some(refusal)),
                Message::End => self.close(conn, None),
            }
            self.deliver();
        }
        requests
    }

    #[inline]
    fn serve_frequent(&mut self, conn: ConnId) -> bool {
        let has_room = self.log_has_room();
        let (true, Some(core), Some(connection)) =
            (has_room, &mut self.core, self.connections.get(conn))
        else {
            return false;
        };
        let end = connection.outbox.end();
        if !connection.serve_frequent(core, self.now_ms) {
            return false;
        }
        if !connection.touched && connection.outbox.end() > end {
            self.connections.touch(conn);
        }
        if core.may_have_outputs() {
            self.deliver();
        }
        true
    }

    fn welcome(&mut self, conn: ConnId, Admitted { identity, principal, version }: Admitted) {
        let Some(connection) = self.connections.get(conn) else { return };
        (connection.phase, connection.identity) = (Phase::Open, Some(identity));
        if let Some(older) = self.core.as_mut().and_then(|core| core.connect(conn, principal)) {
            self.connections.remove(older);
        }
        let position = self.position();
        let greeting = match self.replica {
            None => Greeting::Welcome { version, position },
            Some(_) => Greeting::Leader { version, position, cluster: self.cluster() },
        };
        if let Some(outbox) = self.connections.outbox(conn) {
            outbox.greet(&greeting);
        }
    }

    /// Moves the core's replies to their outboxes.
    fn deliver(&mut self) {
        let Some(core) = &mut self.core else { return };
        let position = core.position();
        let (mut bytes, mut unserved) = (0, Vec::new());
        for output in core.outputs() {
            // One large result may be owed to thousands, who ask again when they are back.
            if bytes > self.max_buffered_bytes / 4 {
                unserved.push(output.conn);
            } else if let Some(outbox) = self.connections.outbox(output.conn) {
                bytes += outbox.push(&ReplyFrame { id: output.id, position, reply: output.reply });
            }
        }
        unserved.into_iter().for_each(|conn| self.drop_connection(conn));
    }

    fn reply(&mut self, conn: ConnId, id: u64, reply: Reply) {
        let position = self.position();
        if let Some(outbox) = self.connections.outbox(conn) {
            outbox.push(&ReplyFrame { id, position, reply });
        }
    }

    /// Takes no more requests from `conn`, but lets its replies leave, and then the `reason`.
    fn close(&mut self, conn: ConnId, reason: Option<Refusal>) {
        let Some(connection) = self.connections.get(conn) else { return };
        let greeted = connection.phase != Phase::Greeting;
        connection.begin_closing(self.now_ms);
        if greeted {
            self.disconnect(conn);
        }
        if let Some(reason) = &reason {
            tracing::debug!(conn = conn.0, %reason, "closing a connection");
        }
        match (reason, self.connections.outbox(conn)) {
            (Some(reason), _) if greeted => self.reply(conn, PUSH_ID, Reply::Refused(reason)),
            (Some(reason), Some(outbox)) => outbox.greet(&Greeting::Refused(reason)),
            _ => {}
        }
    }

    /// Ends `conn` at once. Its client resends what has had no reply.
    fn drop_connection(&mut self, conn: ConnId) {
        let phase = self.connections.remove(conn).map(|connection| connection.phase);
        if matches!(phase, Some(Phase::Open | Phase::Reloading)) {
            self.disconnect(conn);
        }
    }

    fn shed_buffers(&mut self) {
        while self.connections.buffered_bytes() > self.max_buffered_bytes {
            let largest = self.connections.iter().max_by_key(|conn| conn.counted_bytes);
            let Some((conn, bytes)) = largest.map(|conn| (conn.id, conn.counted_bytes)) else {
                break;
            };
            tracing::warn!(conn = conn.0, bytes, "buffers are full: dropping the largest");
            self.drop_connection(conn);
        }
    }

    fn sweep(&mut self) {
        let mut overdue = Vec::new();
        for connection in self.connections.iter() {
            connection.shrink_if_idle(self.now_ms);
            overdue.extend(connection.overdue(self.now_ms).map(|why| (connection.id, why)));
        }
        for (conn, why) in overdue {
            tracing::debug!(conn = conn.0, why, "dropping a connection");
            self.drop_connection(conn);
        }
    }
}
