//! Following an operation's job to its end, for as long as a client listens.
//!
//! Dropping a follower withdraws its watch. The engine retires a job that nobody watches, so a
//! client that goes away needs no more cleanup than that.

use std::time::Duration;

use futures_util::{StreamExt, future, stream};
use headrace_cas::Digest;
use headrace_cas::proto::longrunning::Operation;
use headrace_cas::store::Hold;
use headrace_client::{JobInfo, JobSpec, RefusalKind, State, Watch};
use tokio::time::{Instant, sleep_until, timeout};
use tonic::Status;

use super::name::Subject;
use super::twins::is_twin;
use super::waiters::Waiter;
use super::{OperationName, Requester, engine_status, operation};
use crate::service::{Replies, Service};

/// A stream's updates must go on while the engine is away.
const REASON_WAIT: Duration = Duration::from_millis(250);

pub(super) struct Follower {
    pub(super) service: Service,
    pub(super) name: OperationName,
    requester: Requester,
    action: Digest,
    /// The latest state.
    pub(super) job: JobInfo,
    watch: Watch,
    /// Under the job that the operation began with, and under the one that it follows now.
    waiters: (Waiter, Option<Waiter>),
    hold: Option<Hold>,
    engine_seen_at: Instant,
}

impl Follower {
    /// Enqueues an action, whose job has an id, and follows it.
    pub(super) async fn start(
        service: Service,
        mut requester: Requester,
        instance: String,
        spec: JobSpec,
        hold: Hold,
    ) -> Result<Self, Status> {
        // Pipelined, so that the watch costs no round trip unless the job merges.
        let (enqueued, watched) = tokio::select! {
            both = future::join(service.enqueue(&spec), watch(&service, &spec.id)) => both,
            () = service.stopping.cancelled() => return Err(stopping()),
        };
        let id = enqueued?.id;
        let watched = match watched {
            Ok(watched) if id == spec.id => watched,
            _ => watch(&service, &id).await?,
        };
        let subject = if id == spec.id {
            Subject::Job(id)
        } else {
            Subject::Merged { twin: id, own: spec.id.clone() }
        };
        requester.spec = Some(spec);
        Self::open(service, requester, OperationName { instance, subject }, watched, Some(hold))
            .await
    }

    /// Follows an operation that this or another gateway began.
    pub(super) async fn attach(
        service: Service,
        requester: Requester,
        name: OperationName,
    ) -> Result<Self, Status> {
        let watched = watch(&service, name.first_job()?).await?;
        Self::open(service, requester, name, watched, None).await
    }

    async fn open(
        service: Service,
        requester: Requester,
        name: OperationName,
        (watch, job): (Watch, JobInfo),
        mut hold: Option<Hold>,
    ) -> Result<Self, Status> {
        let waiters = (service.waiters.enter(name.first_job()?, name.clone(), &requester), None);
        let action = operation::action_of(&name, &job)?;
        if hold.is_none() && !job.state.is_final() {
            // If inputs are gone already, the executor will say which.
            hold = service.hold_inputs(&action).await.ok();
        }
        let (action, engine_seen_at) = (action.action, Instant::now());
        let mut follower =
            Self { service, name, requester, action, job, watch, waiters, hold, engine_seen_at };
        follower.outlive_cancelled_twin().await?;
        Ok(follower)
    }

    /// The operation now, at each change of stage, and at each update interval, until it is done.
    pub(super) fn into_stream(self) -> Replies<Operation> {
        let updates = stream::try_unfold((Some(self), false), |(follower, begun)| async move {
            let Some(mut follower) = follower else { return Ok(None) };
            if begun {
                follower.await_update().await?;
            }
            let Self { service, name, action, job, .. } = &follower;
            let operation = operation::describe(service, name, *action, job).await;
            if job.state == State::Failed {
                tracing::warn!(job = job.spec.id, cause = job.reason, "an action has failed");
            }
            let follower = (!operation.done).then_some(follower);
            Ok(Some((operation, (follower, true))))
        });
        updates.boxed()
    }

    async fn await_update(&mut self) -> Result<(), Status> {
        let (stage, due) = (operation::stage(&self.job), self.next_update_at());
        while !self.job.state.is_final()
            && operation::stage(&self.job) == stage
            && Instant::now() < due
        {
            self.await_change(due).await?;
        }
        // Why a job waits changes as executors come and go, which is no news to a watch.
        if self.job.state == State::Pending
            && self.service.engine.is_connected()
            && let Ok(Ok(job)) =
                timeout(REASON_WAIT, self.service.engine.show(&self.job.spec.id)).await
            && job.state == State::Pending
        {
            self.job.reason = job.reason;
        }
        Ok(())
    }

    pub(super) fn next_update_at(&self) -> Instant {
        Instant::now() + self.service.config.update_interval
    }

    /// Waits for the job's next state, but not past `until`. The job must not be final.
    pub(super) async fn await_change(&mut self, until: Instant) -> Result<(), Status> {
        let change = tokio::select! {
            biased;
            () = self.waiters.0.cancelled() => {
                (self.job.state, self.job.reason) = (State::Cancelled, "by CancelOperation".into());
                return Ok(());
            }
            change = self.watch.next() => change,
            () = self.service.stopping.cancelled() => return Err(stopping()),
            () = sleep_until(until) => return self.check_engine(),
        };
        self.engine_seen_at = Instant::now();
        match change {
            Ok(job) => {
                let job = job.ok_or_else(|| self.name.unknown())?;
                // A watch is renewed after a break, by when another job may have the id.
                if job.spec.payload != self.job.spec.payload && !is_twin(&self.job.spec, &job.spec)
                {
                    return Err(self.name.unknown());
                }
                self.job = job;
            }
            // An engine that runs without syncing has lost the job in a crash.
            Err(error) if error.refusal_kind() == Some(RefusalKind::NotFound) => {
                if !self.enqueue_again().await? {
                    return Err(self.name.unknown());
                }
            }
            Err(error) => return Err(engine_status(error)),
        }
        self.outlive_cancelled_twin().await?;
        self.service.await_output(&self.job).await;
        Ok(())
    }

    fn check_engine(&mut self) -> Result<(), Status> {
        if self.service.engine.is_connected() {
            self.engine_seen_at = Instant::now();
        } else if self.engine_seen_at.elapsed() >= self.service.config.engine_grace {
            return Err(Status::unavailable("the gateway cannot reach the engine"));
        }
        Ok(())
    }

    /// Whoever cancelled a twin, perhaps through another gateway, did not speak for this client.
    async fn outlive_cancelled_twin(&mut self) -> Result<(), Status> {
        while self.job.state == State::Cancelled
            && self.job.spec.id != self.name.own_job()?
            && self.enqueue_again().await?
        {}
        if self.job.state.is_final() {
            self.hold = None;
        }
        Ok(())
    }

    /// Returns `false` if the operation has no job of its own, and the caller may not give it one.
    async fn enqueue_again(&mut self) -> Result<bool, Status> {
        let own = self.name.own_job()?;
        let id = match self.service.find_job(own).await? {
            Some(job) if is_twin(&self.job.spec, &job.spec) => job.spec.id,
            other => {
                let Some(spec) = self.requester.own_spec(&self.job.spec) else { return Ok(false) };
                let id = other.map_or_else(|| own.into(), |_| self.service.new_job_id(self.action));
                self.service.enqueue(&spec.id(id)).await?.id
            }
        };
        self.waiters.1 = Some(self.service.waiters.enter(&id, self.name.clone(), &self.requester));
        (self.watch, self.job) = watch(&self.service, &id).await?;
        operation::action_of(&self.name, &self.job).map(|_| true)
    }
}

fn stopping() -> Status {
    Status::unavailable("the gateway is stopping; the operation goes on")
}

async fn watch(service: &Service, id: &str) -> Result<(Watch, JobInfo), Status> {
    let mut watch = service.patient_engine().watch(id).await.map_err(engine_status)?;
    let job = watch.next().await.map_err(engine_status)?;
    Ok((watch, job.ok_or_else(|| Status::internal("the engine's watch began empty"))?))
}
