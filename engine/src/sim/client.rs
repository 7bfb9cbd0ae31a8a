//! A client that keeps its session across connections and resends by the protocol's rules.

use std::collections::BTreeMap;

use headrace_wire::frame::{Greeting, Hello, PUSH_ID, ReplyFrame, RequestFrame};
use headrace_wire::{Lease, Reply, Request};

use super::model::{Model, Moment};
use super::network::ClientSocket;

const MAX_IN_FLIGHT: usize = 6;

struct Call {
    request: Request,
    sent: Moment,
    /// The highest position seen when it was first sent.
    position: u64,
    resent: bool,
}

#[derive(Default)]
pub(super) struct Client {
    pub session: u64,
    pub socket: Option<ClientSocket>,
    /// Leases that it still means to use, whether or not they are live.
    pub leases: Vec<Lease>,
    pub resends: u64,
    welcomed: bool,
    position: u64,
    last_id: u64,
    calls: BTreeMap<u64, Call>,
}

impl Client {
    pub(super) fn new(session: u64) -> Self {
        Self { session, ..Self::default() }
    }

    pub(super) fn connect(&mut self, socket: ClientSocket) {
        socket.send(&Hello::new(self.session, String::new()));
        (self.socket, self.welcomed) = (Some(socket), false);
    }

    /// Without a `reset`, the engine may still get what was sent, and answer in vain.
    pub(super) fn hang_up(&mut self, reset: bool) {
        if let Some(socket) = self.socket.take() {
            socket.connection.borrow_mut().reset = reset;
        }
    }

    pub(super) fn can_call(&self) -> bool {
        self.welcomed && self.socket.is_some() && self.calls.len() < MAX_IN_FLIGHT
    }

    pub(super) fn is_watching(&self) -> bool {
        self.calls.values().any(|call| matches!(call.request, Request::Watch(_)))
    }

    /// Whether every request has had its answer. A watch may go on for ever.
    pub(super) fn is_answered(&self) -> bool {
        self.calls.len() == usize::from(self.is_watching())
    }

    pub(super) fn call(&mut self, request: Request, model: &mut Model) {
        self.last_id += 1;
        let (id, sent) = (self.last_id, model.sent(&request));
        let frame = RequestFrame { id, resent_after: None, request };
        self.socket.as_ref().unwrap().send(&frame);
        let call = Call { request: frame.request, sent, position: self.position, resent: false };
        self.calls.insert(id, call);
    }

    /// Takes what has arrived, and gives up the connection if it is closed.
    pub(super) fn poll(&mut self, model: &mut Model) {
        let Some(mut socket) = self.socket.take() else { return };
        if !self.welcomed
            && let Some(greeting) = socket.receive()
        {
            let position = match greeting {
                Greeting::Welcome { position, .. } | Greeting::Leader { position, .. } => position,
                Greeting::NotLeader(_) => return socket.connection.borrow_mut().reset = true,
                other => panic!("{other:?}"),
            };
            assert!(position >= self.position, "the position fell from {}", self.position);
            (self.position, self.welcomed) = (position, true);
            for (&id, call) in &mut self.calls {
                call.resent = true;
                let (resent_after, request) = (Some(call.position), call.request.clone());
                socket.send(&RequestFrame { id, resent_after, request });
                self.resends += 1;
            }
        }
        while let Some(frame) = self.welcomed.then(|| socket.receive()).flatten() {
            self.take(frame, model);
        }
        self.socket = Some(socket).filter(|socket| !socket.is_closed());
    }

    fn take(&mut self, ReplyFrame { id, position, reply }: ReplyFrame, model: &mut Model) {
        self.position = self.position.max(position);
        if id == PUSH_ID {
            let Reply::LeaseLost(lease, _) = reply else { panic!("{reply:?}") };
            let now = model.tick();
            return model.leases.lost(lease.token, 0, now);
        }
        let call = self.calls.remove(&id).unwrap_or_else(|| panic!("a stray reply: {reply:?}"));
        model.answered(call.sent, &call.request, call.resent, &reply);
        match (&call.request, reply) {
            (_, Reply::Claimed(jobs)) => self.leases.extend(jobs.into_iter().map(|job| job.lease)),
            (Request::Watch(_), Reply::Job(job)) if !job.state.is_final() => {
                self.calls.insert(id, call);
            }
            _ => {}
        }
    }
}
