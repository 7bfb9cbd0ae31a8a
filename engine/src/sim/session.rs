//! A client's session: it outlasts its connections, and resends by the protocol's rules.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use headrace_wire::frame::{Greeting, Hello, PUSH_ID, ReplyFrame, RequestFrame};
use headrace_wire::{Lease, Reply, Request, Work};

use super::model::Moment;
use super::network::ClientSocket;

#[derive(Clone)]
pub(super) struct Call {
    pub request: Request,
    pub sent: Moment,
    pub resent: bool,
    /// The highest position seen when it was first sent.
    position: u64,
}

pub(super) enum Heard {
    Answer(Box<Call>, Reply),
    LeaseLost(Lease),
}

pub(super) struct Session {
    pub id: u64,
    pub resends: u64,
    pub work_frames: u64,
    /// Decides which requests share a frame, anew for each copy.
    rng: Rng,
    socket: Option<ClientSocket>,
    welcomed: bool,
    position: u64,
    /// The position when a request that was sent at level 2 was first answered.
    level_2_position: Option<u64>,
    last_id: u64,
    calls: BTreeMap<u64, Call>,
    /// The calls up to this id have been sent on this connection.
    sent_id: u64,
    heard: VecDeque<Heard>,
}

/// Adds `request` to `work`, if it can follow the parts that are there.
fn add_part(work: &mut Work, request: &Request) -> bool {
    match request {
        _ if work.claim.is_some() => return false,
        Request::Report(report) if work.renewals.0.is_empty() => {
            work.reports.0.push(report.clone());
        }
        Request::Renew(renew) => work.renewals.0.push(renew.clone()),
        Request::Claim(claim) => work.claim = Some((**claim).clone()),
        _ => return false,
    }
    true
}

impl Session {
    pub(super) fn new(id: u64) -> Self {
        Self {
            id,
            resends: 0,
            work_frames: 0,
            rng: Rng::with_seed(id),
            socket: None,
            welcomed: false,
            position: 0,
            level_2_position: None,
            last_id: 0,
            calls: BTreeMap::new(),
            sent_id: 0,
            heard: VecDeque::new(),
        }
    }

    pub(super) fn needs_socket(&self) -> bool {
        self.socket.is_none()
    }

    pub(super) fn connect(&mut self, socket: ClientSocket) {
        socket.send(&Hello::new(self.id, String::new()));
        (self.socket, self.welcomed) = (Some(socket), false);
    }

    /// Without a `reset`, the engine may still get what was sent, and answer in vain.
    pub(super) fn hang_up(&mut self, reset: bool) {
        if let Some(socket) = self.socket.take() {
            socket.connection.borrow_mut().reset = reset;
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.welcomed && self.socket.is_some()
    }

    /// Those that have not had their last reply.
    pub(super) fn requests(&self) -> impl ExactSizeIterator<Item = &Request> {
        self.calls.values().map(|call| &call.request)
    }

    /// The next [`Session::flush`] sends it. The session must be open.
    pub(super) fn call(&mut self, request: Request, mut sent: Moment) {
        // No job shows whether a cancel arrived, so the engine must know that it was sent at level 2.
        let has_moved_on = self.level_2_position.is_some_and(|first| self.position > first);
        sent.has_level_2 &= has_moved_on || !matches!(request, Request::Cancel(_));
        self.last_id += 1;
        let call = Call { request, sent, resent: false, position: self.position };
        self.calls.insert(self.last_id, call);
    }

    /// Sends what this connection has not carried yet, some of it in [`Work`] frames.
    pub(super) fn flush(&mut self) {
        let Some(socket) = self.socket.as_ref().filter(|_| self.welcomed) else { return };
        while let Some((&id, first)) = self.calls.range(self.sent_id + 1..).next() {
            let (mut work, merges) = (Work::default(), self.rng.bool());
            let parts = (id..).map_while(|id| self.calls.get(&id)).take_while(|call| {
                merges && call.position == first.position && add_part(&mut work, &call.request)
            });
            let parts = parts.count() as u64;
            let request =
                if parts > 0 { Request::Work(work.into()) } else { first.request.clone() };
            let resent_after = first.resent.then_some(first.position);
            socket.send(&RequestFrame { id, resent_after, request });
            self.sent_id = id + parts.max(1) - 1;
            self.work_frames += u64::from(parts > 0);
        }
    }

    /// Takes the next thing that has arrived, and gives up the connection if it is closed.
    pub(super) fn hear(&mut self) -> Option<Heard> {
        if self.heard.is_empty() {
            self.receive();
        }
        self.heard.pop_front()
    }

    fn receive(&mut self) {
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
            (self.position, self.welcomed, self.sent_id) = (position, true, 0);
            self.calls.values_mut().for_each(|call| call.resent = true);
            self.resends += self.calls.len() as u64;
        }
        while let Some(frame) = self.welcomed.then(|| socket.receive()).flatten() {
            self.take(frame);
        }
        self.socket = Some(socket).filter(|socket| !socket.is_closed());
        self.flush();
    }

    fn take(&mut self, ReplyFrame { id, position, reply }: ReplyFrame) {
        self.position = self.position.max(position);
        match reply {
            Reply::LeaseLost(lease, _) if id == PUSH_ID => {
                self.heard.push_back(Heard::LeaseLost(lease));
            }
            Reply::Statuses(statuses) => (id..).zip(statuses).for_each(|(id, status)| {
                self.answer(id, status.map_or_else(Reply::Refused, Reply::Status));
            }),
            reply => self.answer(id, reply),
        }
    }

    fn answer(&mut self, id: u64, reply: Reply) {
        let call = self.calls.remove(&id).unwrap_or_else(|| panic!("a stray reply: {reply:?}"));
        self.level_2_position =
            self.level_2_position.or(call.sent.has_level_2.then_some(self.position));
        if matches!((&call.request, &reply), (Request::Watch(_), Reply::Job(job)) if !job.state.is_final())
        {
            self.calls.insert(id, call.clone());
        }
        self.heard.push_back(Heard::Answer(call.into(), reply));
    }
}
