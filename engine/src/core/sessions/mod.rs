//! Connections, and the requests that they keep open.

mod cycle;
mod offers;
mod resends;
mod subscribe;
mod waiters;
mod watch;

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use headrace_wire::frame::{PUSH_ID, ReplyFrame};
use headrace_wire::view::Envelope;
use headrace_wire::{ChangeQuery, Refusal, Reply, WorkerSpec};

use self::cycle::KnownWorker;
use self::offers::OfferStreams;
use self::resends::SeenIds;
use self::subscribe::Subscribers;
use self::watch::Watches;
use super::collections::{KeyedTimers, Map, Owner, Shares};
use super::command::ClaimParams;
use super::scheduler::Claimant;
use super::state::{Slot, State};
use super::{Txn, full};

/// Never reused in a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ConnId(pub(crate) u64);

#[derive(Clone, Debug)]
pub(crate) struct Principal {
    pub(crate) session: u64,
    /// Replaces the group of every job that it enqueues.
    pub(crate) group: Option<String>,
}

/// Where the core writes. Nothing may leave before every event made so far is durable.
pub(crate) trait Replies {
    /// For appending whole frames that are within the limit, and that the client's version has.
    fn frames(&mut self, conn: ConnId) -> &mut Vec<u8>;

    fn send(&mut self, conn: ConnId, frame: &ReplyFrame);
}

/// Where a reply goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ReplyTo {
    pub(super) conn: ConnId,
    pub(super) request: u64,
}

impl ReplyTo {
    pub(super) fn send(self, state: &State, reply: Reply, out: &mut dyn Replies) {
        out.send(
            self.conn,
            &ReplyFrame { id: self.request, position: state.counters.position, reply },
        );
    }

    #[inline]
    fn envelope(self, state: &State) -> Envelope {
        Envelope { id: self.request, position: state.counters.position }
    }
}

/// An open request, ordered by when it was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WaiterId {
    number: u64,
    reply_to: ReplyTo,
}

enum OpenRequest {
    Claim(ClaimParams),
    Watch(Slot),
    Offers(Claimant),
    Changes(ChangeQuery),
}

pub(super) struct Client {
    principal: Principal,
    owner: Owner,
    last_worker: Option<KnownWorker>,
    seen: SeenIds,
}

impl Client {
    /// Finds or registers the worker that a request describes, and counts that as a heartbeat.
    fn identify(&self, tx: &mut Txn<'_>, mut spec: WorkerSpec) -> Result<Claimant, Refusal> {
        let mut name = std::mem::take(&mut spec.name);
        if name.is_empty() {
            // Scrambled and cut short, because whoever knows a session can displace its connection.
            let number = self.principal.session.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 24;
            name = format!("worker-{number:010x}");
        }
        let (state, scheduler, env) = tx.split();
        scheduler.matcher.identify(state, env, self.owner, &name, spec)
    }
}

#[derive(Default)]
pub(super) struct Sessions {
    clients: Map<ConnId, Client>,
    by_session: Map<u64, ConnId>,
    open: BTreeMap<ReplyTo, (WaiterId, Owner, OpenRequest)>,
    shares: Shares,
    last_waiter: u64,
    /// On the monotonic clock.
    pub(super) timeouts: KeyedTimers<ReplyTo>,
    watches: Watches,
    subscribers: Subscribers,
    offer_streams: OfferStreams,
    /// The jobs of the claim at hand. Reused, to save an allocation.
    granted: Vec<Slot>,
}

impl Sessions {
    #[inline]
    pub(super) fn client_mut(&mut self, conn: ConnId) -> Option<&mut Client> {
        self.clients.get_mut(&conn)
    }

    pub(super) fn connect(
        &mut self,
        tx: &mut Txn<'_>,
        conn: ConnId,
        principal: Principal,
    ) -> Option<ConnId> {
        let older = self.by_session.get(&principal.session).copied();
        older.into_iter().for_each(|older| self.disconnect(tx, older));
        self.by_session.insert(principal.session, conn);
        let of_group = principal.group.as_ref().map(|group| FixedState::default().hash_one(group));
        let owner = Owner(of_group.unwrap_or(principal.session));
        self.clients
            .insert(conn, Client { principal, owner, last_worker: None, seen: SeenIds::default() });
        older
    }

    pub(super) fn disconnect(&mut self, tx: &mut Txn<'_>, conn: ConnId) {
        let Some(mut client) = self.clients.remove(&conn) else { return };
        client.log_decided(tx);
        self.by_session.remove(&client.principal.session);
        let all = ReplyTo { conn, request: 0 }..=ReplyTo { conn, request: u64::MAX };
        while let Some((&reply_to, _)) = self.open.range(all.clone()).next() {
            self.close_request(tx, reply_to);
        }
    }

    pub(super) fn identify(
        &self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        spec: WorkerSpec,
    ) -> Result<Claimant, Refusal> {
        self.clients[&reply_to.conn].identify(tx, spec)
    }

    /// Tells the holders of leases that the engine has ended, if they are connected.
    pub(super) fn push_revoked(&self, tx: &mut Txn<'_>, out: &mut dyn Replies) {
        let (state, scheduler, _) = tx.split();
        for (session, lease, reason) in scheduler.news.revoked.drain(..) {
            if let Some(&conn) = self.by_session.get(&session) {
                ReplyTo { conn, request: PUSH_ID }.send(
                    state,
                    Reply::LeaseLost(lease, reason),
                    out,
                );
            }
        }
    }

    /// Keeps a request open, for at most `wait_ms` if that is given.
    fn open_request(
        &mut self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        open: OpenRequest,
        wait_ms: Option<u64>,
    ) -> Result<(), Refusal> {
        let (owner, limit) =
            (self.clients[&reply_to.conn].owner, tx.env.policy.tuning().max_waiters);
        if !self.shares.allows(owner, 1, limit) {
            return Err(full(self.shares.explain(owner, limit, "waiting requests")));
        }
        if self.open.contains_key(&reply_to) {
            return Err(Refusal::invalid(format!("request {} is still open", reply_to.request)));
        }
        self.shares.take(owner, 1);
        self.last_waiter += 1;
        let waiter = WaiterId { number: self.last_waiter, reply_to };
        match &open {
            OpenRequest::Claim(params) => tx.scheduler.matcher.add_waiter(waiter, params.claimant),
            OpenRequest::Watch(slot) => self.watches.add(tx, waiter, *slot),
            OpenRequest::Offers(claimant) => self.offer_streams.add(tx, waiter, *claimant),
            OpenRequest::Changes(query) => self.subscribers.add(waiter, &query.filter),
        }
        if let Some(wait_ms) = wait_ms {
            self.timeouts.set(reply_to, tx.env.clock.mono_ms + wait_ms);
        }
        self.open.insert(reply_to, (waiter, owner, open));
        Ok(())
    }

    fn close_request(&mut self, tx: &mut Txn<'_>, reply_to: ReplyTo) -> Option<OpenRequest> {
        let (waiter, owner, open) = self.open.remove(&reply_to)?;
        self.shares.give_back(owner, 1);
        self.timeouts.clear(reply_to);
        match &open {
            OpenRequest::Claim(params) => {
                tx.scheduler.matcher.remove_waiter(tx.env, waiter, params.claimant)
            }
            OpenRequest::Watch(slot) => self.watches.remove(tx, waiter, *slot),
            OpenRequest::Offers(claimant) => self.offer_streams.remove(tx, waiter, *claimant),
            OpenRequest::Changes(query) => self.subscribers.remove(waiter, &query.filter),
        }
        Some(open)
    }

    /// Gives an open request its last reply, as when its wait is over.
    pub(super) fn end_request(
        &mut self,
        tx: &mut Txn<'_>,
        reply_to: ReplyTo,
        out: &mut dyn Replies,
    ) {
        let reply = match self.close_request(tx, reply_to) {
            Some(OpenRequest::Claim(_)) => Reply::Claimed(Vec::new()),
            Some(OpenRequest::Changes(query)) => {
                Reply::Changes(self.subscribers.resume(tx.state(), query))
            }
            Some(OpenRequest::Watch(_) | OpenRequest::Offers(_)) => Reply::Done,
            None => return,
        };
        reply_to.send(tx.state(), reply, out);
    }
}
