//! A turn of the loop: what is ready, the timers, and a round of the connections that have input.

use super::Node;
use super::log::Log;
use super::outboxes::Outboxes;
use crate::cluster::Replica;
use crate::core::{ConnId, Core, Now};
use crate::server::Stream;
use crate::server::connection::Phase;

/// A batch is cut after this many connections: reading one costs as much as several requests.
const BATCH_CONNECTIONS: usize = 8;

/// What one call of [`Node::serve`] did.
#[derive(Clone, Copy, Default)]
pub(crate) struct Served {
    pub connections: usize,
    pub requests: usize,
    /// What deciding them took, in steps that are each about as long as one enqueue.
    pub steps: usize,
    /// Others are still waiting for their turn in this round.
    pub more: bool,
}

impl<S: Stream> Node<S> {
    /// The stream has input. With `hung_up`, its end or an error may follow without more notice.
    pub(crate) fn readable(&mut self, conn: ConnId, hung_up: bool) {
        let connection = self.connections.get(conn);
        if let Log::Cluster(member) = &mut self.log {
            match &connection {
                Some(it) if it.phase == Phase::Greeting => member.handshaking.push(conn),
                Some(_) => {}
                None => member.set_readable(conn),
            }
        }
        if let Some(connection) = connection {
            connection.set_readable(hung_up);
            if connection.phase == Phase::Standby {
                self.check_standby(conn);
            }
            self.connections.review(conn);
        }
    }

    /// The stream has room again.
    pub(crate) fn writable(&mut self, conn: ConnId) {
        if self.connections.get(conn).is_some_and(|conn| conn.has_output()) {
            self.sendable.push(conn);
        }
    }

    /// When the next turn is due, if no stream or report calls for one sooner.
    pub(crate) fn next_wake_ms(&mut self) -> u64 {
        let (wake_ms, waiting_since_ms) = (self.next_due_ms(), self.waiting_since_ms());
        self.stalls.plan_turn(wake_ms, waiting_since_ms);
        wake_ms
    }

    /// For a driver whose turns take time.
    pub(crate) fn end_turn(&mut self, now_ms: u64) {
        self.stalls.end_turn(now_ms);
    }

    fn next_due_ms(&mut self) -> u64 {
        let has_input = self.connections.queued() > 0 && self.log_has_room();
        let has_output = self.connections.has_new_replies() || self.role.pending_bytes() > 0;
        if has_input
            || self.has_peer_input()
            || self.is_announcing()
            || (has_output && self.log.takes_batches())
        {
            return 0;
        }
        let timers = [
            self.role.core().filter(|_| self.log.runs_timers()).map(Core::next_wake_ms),
            self.journal.next_wake_ms(),
            self.log.replica().map(Replica::next_wake_ms),
        ];
        timers.into_iter().flatten().fold(self.sweep.at_ms, u64::min)
    }

    /// Starts a turn: runs timers, and opens a round of the connections that have input.
    pub(crate) fn advance(&mut self, now: Now) {
        self.now_ms = now.mono_ms;
        let stalled_ms = self.stalls.start_turn(now.mono_ms);
        self.follow_access();
        self.serve_handshakes();
        self.receive_from_peers(now);
        self.raise_level();
        self.announce_leader();
        if let Some(core) = self.role.core_mut().filter(|_| self.log.runs_timers()) {
            let mut out = Outboxes::new(&mut self.connections, None, self.max_buffered_bytes);
            core.advance(now, stalled_ms, &mut out);
            out.finish().into_iter().for_each(|unserved| self.drop_connection(unserved));
        }
        self.round = self.connections.queued();
    }

    /// Handles requests until the round is over or they are worth a batch, and cuts that batch.
    pub(crate) fn serve(&mut self) -> Served {
        let mut served = Served::default();
        let max_steps = self.log.batch_steps();
        while self.round > 0
            && served.steps < max_steps
            && served.connections < BATCH_CONNECTIONS
            && self.log_has_room()
        {
            self.round -= 1;
            let Some(conn) = self.connections.dequeue() else { break };
            served.connections += 1;
            self.serve_connection(conn, &mut served);
            self.connections.review(conn);
            self.shed_buffers();
        }
        self.requests += served.requests as u64;
        served.more = self.round > 0 && self.log_has_room();
        // After the round, when what had arrived has been read.
        if !served.more {
            self.sweep_if_due();
        }
        self.cut_batch();
        self.shed_buffers();
        served
    }
}
