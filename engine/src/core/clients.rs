//! Connections, and the requests that they keep open.

use std::collections::BTreeMap;

use headrace_wire::frame::PUSH_ID;
use headrace_wire::{ChangeQuery, Refusal, Reply};

use super::command::{LastClaim, Order};
use super::index::Taker;
use super::ledger::Slot;
use super::store::{Alarms, Map};
use super::{Core, full};

/// Never reused in a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ConnId(pub(crate) u64);

#[derive(Clone, Debug)]
pub(crate) struct Peer {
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
pub(crate) struct Asker {
    pub(crate) conn: ConnId,
    pub(crate) request: u64,
}

/// An open request, ordered by when it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    number: u64,
    pub(crate) asker: Asker,
}

pub(super) enum Open {
    Claim(Order),
    Watch(Slot),
    Offers(Taker),
    Changes(ChangeQuery),
}

pub(super) struct Client {
    pub(super) peer: Peer,
    /// The name of its worker, for requests that give none.
    default_worker: String,
    pub(super) last_claim: Option<LastClaim>,
}

#[derive(Default)]
pub(super) struct Clients {
    connected: Map<ConnId, Client>,
    sessions: BTreeMap<u64, ConnId>,
    open: BTreeMap<Asker, (Ticket, Open)>,
    tickets: u64,
    /// On the monotonic clock.
    pub(super) timeouts: Alarms<Asker>,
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

    pub(super) fn peer(&self, asker: Asker) -> &Peer {
        &self.connected[&asker.conn].peer
    }

    pub(super) fn default_worker(&self, asker: Asker) -> &str {
        &self.connected[&asker.conn].default_worker
    }

    pub(super) fn get(&self, asker: Asker) -> Option<&Open> {
        self.open.get(&asker).map(|(_, open)| open)
    }

    pub(super) fn send(&mut self, asker: Asker, reply: Reply) {
        self.outputs.push(Output { conn: asker.conn, id: asker.request, reply });
    }

    /// Tells a session something, if it is connected.
    pub(super) fn push(&mut self, session: u64, reply: Reply) {
        if let Some(&conn) = self.sessions.get(&session) {
            self.send(Asker { conn, request: PUSH_ID }, reply);
        }
    }
}

impl Core {
    /// Returns the session's older connection, which must be closed unread: its requests are being
    /// resent on the new one.
    pub(crate) fn connect(&mut self, conn: ConnId, peer: Peer) -> Option<ConnId> {
        let older = self.clients.sessions.get(&peer.session).copied();
        older.into_iter().for_each(|older| self.disconnect(older));
        self.clients.sessions.insert(peer.session, conn);
        // Scrambled and cut short, because whoever knows a session can displace its connection.
        let default_worker =
            format!("worker-{:010x}", peer.session.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24);
        self.clients.connected.insert(conn, Client { peer, default_worker, last_claim: None });
        older
    }

    /// Drops a connection's open requests. Its leases run on, for the session may come back.
    pub(crate) fn disconnect(&mut self, conn: ConnId) {
        let Some(Client { peer, .. }) = self.clients.connected.remove(&conn) else { return };
        self.clients.sessions.remove(&peer.session);
        let all = Asker { conn, request: 0 }..=Asker { conn, request: u64::MAX };
        while let Some((&asker, _)) = self.clients.open.range(all.clone()).next() {
            self.close_request(asker);
        }
    }

    /// Keeps a request open, for at most `wait_ms` if that is given.
    pub(super) fn open_request(
        &mut self,
        asker: Asker,
        open: Open,
        wait_ms: Option<u64>,
    ) -> Result<(), Refusal> {
        let limit = self.policy.tuning().max_waiters;
        if self.clients.open.len() as u64 >= limit {
            return Err(full(format!("the engine has its limit of {limit} waiting requests")));
        }
        if self.clients.open.contains_key(&asker) {
            return Err(Refusal::invalid(format!("request {} is still open", asker.request)));
        }
        self.clients.tickets += 1;
        let ticket = Ticket { number: self.clients.tickets, asker };
        match &open {
            Open::Claim(order) => self.add_waiter(ticket, order.taker),
            Open::Watch(slot) => self.add_watch(ticket, *slot),
            Open::Offers(taker) => self.add_offer_stream(ticket, *taker),
            Open::Changes(query) => self.subscribers.add(ticket, &query.filter),
        }
        if let Some(wait_ms) = wait_ms {
            self.clients.timeouts.set(asker, self.clock.mono_ms + wait_ms);
        }
        self.clients.open.insert(asker, (ticket, open));
        Ok(())
    }

    pub(super) fn close_request(&mut self, asker: Asker) -> Option<Open> {
        let (ticket, open) = self.clients.open.remove(&asker)?;
        self.clients.timeouts.clear(asker);
        match &open {
            Open::Claim(order) => self.remove_waiter(ticket, order.taker),
            Open::Watch(slot) => self.remove_watch(ticket, *slot),
            Open::Offers(taker) => self.remove_offer_stream(ticket, *taker),
            Open::Changes(query) => self.subscribers.remove(ticket, &query.filter),
        }
        Some(open)
    }

    /// Gives an open request its last reply, as when its wait is over.
    pub(super) fn end_request(&mut self, asker: Asker) {
        let reply = match self.close_request(asker) {
            Some(Open::Claim(_)) => Reply::Claimed(Vec::new()),
            Some(Open::Changes(query)) => Reply::Changes(self.resume_changes(query)),
            Some(Open::Watch(_) | Open::Offers(_)) => Reply::Done,
            None => return,
        };
        self.clients.send(asker, reply);
    }

    pub(super) fn withdraw(&mut self, asker: Asker) -> Reply {
        self.end_request(asker);
        Reply::Done
    }
}
