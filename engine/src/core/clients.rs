//! Connections, and the requests that they keep open.

use std::collections::BTreeMap;

use headrace_wire::frame::PUSH_ID;
use headrace_wire::{ChangeQuery, Refusal, Reply};

use super::collections::{KeyedTimers, Map};
use super::command::{ClaimParams, LastClaim};
use super::db::Slot;
use super::index::Claimant;
use super::{Core, full};

/// Never reused in a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ConnId(pub(crate) u64);

#[derive(Clone, Debug)]
pub(crate) struct Principal {
    pub(crate) session: u64,
    /// Replaces the group of every job that it enqueues.
    pub(crate) group: Option<String>,
}

#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) conn: ConnId,
    pub(crate) id: u64,
    pub(crate) reply: Reply,
}

/// Where a reply goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ReplyTo {
    pub(crate) conn: ConnId,
    pub(crate) request: u64,
}

/// An open request, ordered by when it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WaiterId {
    number: u64,
    pub(crate) reply_to: ReplyTo,
}

pub(super) enum OpenRequest {
    Claim(ClaimParams),
    Watch(Slot),
    Offers(Claimant),
    Changes(ChangeQuery),
}

pub(super) struct Client {
    pub(super) principal: Principal,
    /// The name of its worker, for requests that give none.
    default_worker: String,
    pub(super) last_claim: Option<LastClaim>,
}

#[derive(Default)]
pub(super) struct Clients {
    connected: Map<ConnId, Client>,
    sessions: BTreeMap<u64, ConnId>,
    open: BTreeMap<ReplyTo, (WaiterId, OpenRequest)>,
    last_waiter: u64,
    /// On the monotonic clock.
    pub(super) timeouts: KeyedTimers<ReplyTo>,
    pub(super) outputs: Vec<Output>,
}

impl Clients {
    #[inline]
    pub(super) fn client(&self, conn: ConnId) -> Option<&Client> {
        self.connected.get(&conn)
    }

    pub(super) fn client_mut(&mut self, conn: ConnId) -> Option<&mut Client> {
        self.connected.get_mut(&conn)
    }

    pub(super) fn principal(&self, reply_to: ReplyTo) -> &Principal {
        &self.connected[&reply_to.conn].principal
    }

    pub(super) fn default_worker(&self, reply_to: ReplyTo) -> &str {
        &self.connected[&reply_to.conn].default_worker
    }

    pub(super) fn get(&self, reply_to: ReplyTo) -> Option<&OpenRequest> {
        self.open.get(&reply_to).map(|(_, open)| open)
    }

    pub(super) fn send(&mut self, reply_to: ReplyTo, reply: Reply) {
        self.outputs.push(Output { conn: reply_to.conn, id: reply_to.request, reply });
    }

    /// Tells a session something, if it is connected.
    pub(super) fn push(&mut self, session: u64, reply: Reply) {
        if let Some(&conn) = self.sessions.get(&session) {
            self.send(ReplyTo { conn, request: PUSH_ID }, reply);
        }
    }
}

impl Core {
    /// Returns the session's older connection, which must be closed unread: its requests are being
    /// resent on the new one.
    pub(crate) fn connect(&mut self, conn: ConnId, principal: Principal) -> Option<ConnId> {
        let older = self.clients.sessions.get(&principal.session).copied();
        older.into_iter().for_each(|older| self.disconnect(older));
        self.clients.sessions.insert(principal.session, conn);
        // Scrambled and cut short, because whoever knows a session can displace its connection.
        let default_worker =
            format!("worker-{:010x}", principal.session.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24);
        self.clients.connected.insert(conn, Client { principal, default_worker, last_claim: None });
        older
    }

    /// Drops a connection's open requests. Its leases run on, for the session may come back.
    pub(crate) fn disconnect(&mut self, conn: ConnId) {
        let Some(Client { principal, .. }) = self.clients.connected.remove(&conn) else { return };
        self.clients.sessions.remove(&principal.session);
        let all = ReplyTo { conn, request: 0 }..=ReplyTo { conn, request: u64::MAX };
        while let Some((&reply_to, _)) = self.clients.open.range(all.clone()).next() {
            self.close_request(reply_to);
        }
    }

    /// Keeps a request open, for at most `wait_ms` if that is given.
    pub(super) fn open_request(
        &mut self,
        reply_to: ReplyTo,
        open: OpenRequest,
        wait_ms: Option<u64>,
    ) -> Result<(), Refusal> {
        let limit = self.policy.tuning().max_waiters;
        if self.clients.open.len() as u64 >= limit {
            return Err(full(format!("the engine has its limit of {limit} waiting requests")));
        }
        if self.clients.open.contains_key(&reply_to) {
            return Err(Refusal::invalid(format!("request {} is still open", reply_to.request)));
        }
        self.clients.last_waiter += 1;
        let waiter = WaiterId { number: self.clients.last_waiter, reply_to };
        match &open {
            OpenRequest::Claim(params) => self.add_waiter(waiter, params.claimant),
            OpenRequest::Watch(slot) => self.add_watch(waiter, *slot),
            OpenRequest::Offers(claimant) => self.add_offer_stream(waiter, *claimant),
            OpenRequest::Changes(query) => self.subscribers.add(waiter, &query.filter),
        }
        if let Some(wait_ms) = wait_ms {
            self.clients.timeouts.set(reply_to, self.clock.mono_ms + wait_ms);
        }
        self.clients.open.insert(reply_to, (waiter, open));
        Ok(())
    }

    pub(super) fn close_request(&mut self, reply_to: ReplyTo) -> Option<OpenRequest> {
        let (waiter, open) = self.clients.open.remove(&reply_to)?;
        self.clients.timeouts.clear(reply_to);
        match &open {
            OpenRequest::Claim(params) => self.remove_waiter(waiter, params.claimant),
            OpenRequest::Watch(slot) => self.remove_watch(waiter, *slot),
            OpenRequest::Offers(claimant) => self.remove_offer_stream(waiter, *claimant),
            OpenRequest::Changes(query) => self.subscribers.remove(waiter, &query.filter),
        }
        Some(open)
    }

    /// Gives an open request its last reply, as when its wait is over.
    pub(super) fn end_request(&mut self, reply_to: ReplyTo) {
        let reply = match self.close_request(reply_to) {
            Some(OpenRequest::Claim(_)) => Reply::Claimed(Vec::new()),
            Some(OpenRequest::Changes(query)) => Reply::Changes(self.resume_changes(query)),
            Some(OpenRequest::Watch(_) | OpenRequest::Offers(_)) => Reply::Done,
            None => return,
        };
        self.clients.send(reply_to, reply);
    }

    pub(super) fn withdraw(&mut self, reply_to: ReplyTo) -> Reply {
        self.end_request(reply_to);
        Reply::Done
    }
}
