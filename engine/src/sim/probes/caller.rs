//! A probe's session, and the requests that several probes make.

use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use headrace_wire::codec::Batch;
use headrace_wire::{
    Claim, JobInfo, JobSpec, Lease, RefusalKind, Reply, Report, Request, WorkerSpec,
};

use super::{Probe, QUEUE_PREFIX, Shared};
use crate::sim::session::{Heard, Session};

/// Only the probes' workers offer it.
const PROPERTY: &str = "probe";

pub(super) fn queue(name: &str) -> String {
    format!("{QUEUE_PREFIX}{name}")
}

pub(super) fn job(name: &str, id: &str) -> JobSpec {
    JobSpec::default().id(id).queue(queue(name)).property(PROPERTY, "yes").attempts(10_000)
}

pub(super) fn claim(name: &str, ttl: Duration) -> Claim {
    let worker = WorkerSpec::default().name(queue(name)).queue(queue(name));
    Claim::default().worker(worker.property(PROPERTY, "yes")).ttl(ttl)
}

pub(super) fn complete(lease: Lease) -> Request {
    Request::Report(Report::default().lease(lease))
}

pub(super) fn is_refused(reply: &Reply, kind: RefusalKind) -> bool {
    matches!(reply, Reply::Refused(refusal) if refusal.kind == kind)
}

pub(super) struct Caller {
    shared: Rc<Shared>,
    session: Session,
}

impl Caller {
    pub(super) fn new(probe: &mut Probe) -> Self {
        let session = Session::new(probe.rng.u64(1 << 32..1 << 33));
        Self { shared: probe.shared.clone(), session }
    }

    /// Connects as often as it takes, until `done` has an answer.
    async fn drive<T>(&mut self, mut done: impl FnMut(&mut Session) -> Option<T>) -> T {
        std::future::poll_fn(|_| {
            if self.session.needs_socket() {
                match self.shared.socket.take() {
                    Some(socket) => self.session.connect(socket),
                    None => self.shared.wants_socket.set(true),
                }
            }
            done(&mut self.session).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    async fn send(&mut self, request: Request) {
        self.drive(|session| {
            while session.hear().is_some() {}
            session.is_open().then_some(())
        })
        .await;
        self.session.call(request, self.shared.view.get().now);
        self.session.flush();
    }

    /// Sends `request` and hangs up. Nothing more happens until [`Caller::reply`] resends it.
    pub(super) async fn lose_reply_to(&mut self, request: Request) {
        self.send(request).await;
        self.session.hang_up(false);
    }

    pub(super) async fn reply(&mut self) -> Reply {
        self.drive(|session| match session.hear()? {
            Heard::Answer(_, reply) => Some(reply),
            Heard::LeaseLost(_) => None,
        })
        .await
    }

    pub(super) async fn call(&mut self, request: Request) -> Reply {
        self.send(request).await;
        self.reply().await
    }

    /// `None` if it is refused, as on a full disk.
    pub(super) async fn enqueue(&mut self, jobs: Vec<JobSpec>) -> Option<()> {
        matches!(self.call(Request::Enqueue(Batch(jobs))).await, Reply::Enqueued(_)).then_some(())
    }

    pub(super) async fn claim(&mut self, claim: Claim) -> Option<Lease> {
        match self.call(Request::Claim(claim.into())).await {
            Reply::Claimed(mut jobs) => jobs.pop().map(|job| job.lease),
            reply if is_refused(&reply, RefusalKind::NotFound) => None,
            reply => panic!("a claim got {reply:?}"),
        }
    }

    /// `None` if there is no such job.
    pub(super) async fn show(&mut self, id: &str) -> Option<JobInfo> {
        match self.call(Request::Show(id.into())).await {
            Reply::Job(job) => Some(*job),
            reply if is_refused(&reply, RefusalKind::NotFound) => None,
            reply => panic!("showing {id} got {reply:?}"),
        }
    }
}
