//! A client that tells the model all that it sends and hears.

use headrace_wire::{Lease, Reply, Request};

use super::model::Model;
use super::session::{Heard, Session};

const MAX_IN_FLIGHT: usize = 6;

pub(super) struct Client {
    pub session: Session,
    /// Leases that it still means to use, whether or not they are live.
    pub leases: Vec<Lease>,
}

impl Client {
    pub(super) fn new(session: u64) -> Self {
        Self { session: Session::new(session), leases: Vec::new() }
    }

    pub(super) fn can_call(&self) -> bool {
        self.session.is_open() && self.session.requests().len() < MAX_IN_FLIGHT
    }

    pub(super) fn is_watching(&self) -> bool {
        self.session.requests().any(|request| matches!(request, Request::Watch(_)))
    }

    /// Whether every request has had its answer. A watch may go on for ever.
    pub(super) fn is_answered(&self) -> bool {
        self.session.requests().len() == usize::from(self.is_watching())
    }

    /// The session sends it with its next flush.
    pub(super) fn call(&mut self, request: Request, model: &mut Model) {
        let sent = model.sent(&request);
        self.session.call(request, sent);
    }

    pub(super) fn poll(&mut self, model: &mut Model) {
        while let Some(heard) = self.session.hear() {
            match heard {
                Heard::LeaseLost(lease) => {
                    let now = model.tick();
                    model.leases.lost(lease.token, 0, now);
                }
                Heard::Answer(call, reply) => {
                    model.answered(call.sent, &call.request, call.resent, &reply);
                    if let Reply::Claimed(jobs) = reply {
                        self.leases.extend(jobs.into_iter().map(|job| job.lease));
                    }
                }
            }
        }
    }
}
