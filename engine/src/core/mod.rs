//! The state machine. It has no clock, socket or file, and no result depends on unseeded
//! randomness: time and seeds are inputs, and events and replies are outputs.
//!
//! It has three parts. The [`state`] is durable, and changes only by events. The [`scheduler`] is
//! derived from it. The [`sessions`] are the connections and their open requests. A [`command`] gets
//! a [`View`] to read the first two, or a [`Txn`] to commit events to them, and never sees a session.

mod background;
mod clock;
mod collections;
mod command;
mod level;
mod requests;
mod restore;
mod retention;
mod scheduler;
mod sessions;
mod state;
#[cfg(test)]
mod tests;
mod txn;

use headrace_wire::codec::DecodeError;
use headrace_wire::{Refusal, RefusalKind};

pub(crate) use self::clock::Now;
pub(crate) use self::level::level_raised_by;
pub(crate) use self::restore::{Restorer, describe_events};
pub(crate) use self::sessions::{ConnId, Principal, Replies};
#[cfg(test)]
pub(crate) use self::state::formats;
pub(crate) use self::state::{Corrupt, Image};

use self::clock::Clock;
use self::scheduler::Scheduler;
use self::sessions::Sessions;
use self::state::State;
use self::txn::{Txn, View};
use crate::policy::Policy;

/// What the core is told from outside. Commands only read it.
struct Env {
    policy: Policy,
    clock: Clock,
    disk_full: bool,
    /// The feature level. The state's lags it until there is something to log.
    level: u32,
}

pub(crate) struct Core {
    env: Env,
    state: State,
    scheduler: Scheduler,
    sessions: Sessions,
}

impl Core {
    #[inline]
    fn parts(&mut self) -> (Txn<'_>, &mut Sessions) {
        (Txn::new(&mut self.state, &mut self.scheduler, &self.env), &mut self.sessions)
    }

    fn view(&self) -> View<'_> {
        View { state: &self.state, scheduler: &self.scheduler, env: &self.env }
    }

    /// Returns the session's older connection, which must be closed unread: its requests are being
    /// resent on the new one.
    pub(crate) fn connect(&mut self, conn: ConnId, principal: Principal) -> Option<ConnId> {
        let (mut tx, sessions) = self.parts();
        sessions.connect(&mut tx, conn, principal)
    }

    /// Drops a connection's open requests. Its leases run on, for the session may come back.
    pub(crate) fn disconnect(&mut self, conn: ConnId) {
        let (mut tx, sessions) = self.parts();
        sessions.disconnect(&mut tx, conn);
    }

    /// Encoded events, for the log to take whole. They end on a command's boundary, except between
    /// [`Self::handle`] and [`Self::end_run`].
    pub(crate) fn events(&mut self) -> &mut Vec<u8> {
        &mut self.state.log
    }

    pub(crate) fn position(&self) -> u64 {
        self.state.counters.position
    }

    /// The state after every event made so far.
    pub(crate) fn image(&self) -> Image {
        self.state.image()
    }

    /// An estimate of a snapshot's size.
    pub(crate) fn live_bytes(&self) -> u64 {
        self.state.stored_bytes()
    }

    pub(crate) fn set_policy(&mut self, policy: Policy) {
        let old = std::mem::replace(&mut self.env.policy, policy);
        if !old.has_attributes_of(&self.env.policy) {
            self.scheduler.reshape_jobs(&self.state, &self.env);
        }
        self.scheduler.matcher.rematch(&self.state, &self.env);
        self.parts().0.follow_all_queues();
    }

    /// While the disk is full, new work is refused, workers still drain, and finished jobs go.
    pub(crate) fn set_disk_full(&mut self, full: bool) {
        self.env.disk_full = full;
    }
}

fn full(message: String) -> Refusal {
    Refusal::new(RefusalKind::Full, message)
}

/// The refusal of a request that cannot be decoded.
pub(crate) fn unreadable(error: &DecodeError) -> Refusal {
    if error.is_too_new() {
        let cause = format!("the engine does not know this request; it may be too old ({error})");
        return Refusal::new(RefusalKind::Unsupported, cause);
    }
    Refusal::invalid(format!("the request cannot be read: {error}"))
}
