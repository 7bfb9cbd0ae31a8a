//! Keeping the slots filled.

mod gateway;
mod probe;
mod pull;
mod refill;
mod reservations;

use std::sync::Arc;
use std::time::Duration;

use headrace_client::{Claim, Claimed, Error};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;

pub(crate) use self::gateway::{GatewayMonitor, GatewayState, Mark};
pub(crate) use self::refill::Refill;
use crate::Dispatch;
use crate::action::ActionRunner;
use crate::slot::Slots;

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// Renewals do not say what a busy executor offers, which an engine forgets when it restarts.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

pub(crate) struct Dispatcher {
    runner: Arc<ActionRunner>,
    slots: Arc<Slots>,
    running: JoinSet<()>,
}

impl Dispatcher {
    pub(crate) fn new(runner: Arc<ActionRunner>, slots: Arc<Slots>) -> Self {
        Self { runner, slots, running: JoinSet::new() }
    }

    /// Claims until dropped, which withdraws its open claims, or until the engine refuses for good.
    /// It claims nothing while it has no gateway to use.
    pub(crate) async fn serve(&mut self) -> Error {
        let runner = self.runner.clone();
        loop {
            tokio::select! {
                biased;
                () = runner.gateway.usable() => {}
                refusal = heartbeats(&runner, Duration::ZERO) => return refusal,
            }
            tokio::select! {
                biased;
                () = runner.gateway.unusable() => {}
                refusal = self.claim_actions() => return refusal,
            }
        }
    }

    async fn claim_actions(&mut self) -> Error {
        let Err(refusal) = match self.runner.config.dispatch {
            Dispatch::Pull => self.pull().await,
            Dispatch::Probe => self.probe().await,
        };
        refusal
    }

    /// Resolves when no action is running.
    pub(crate) async fn finished(&mut self) {
        while self.running.join_next().await.is_some() {}
    }

    fn claim(&self) -> Claim {
        Claim::default().worker(self.runner.spec.clone()).ttl(self.runner.config.lease_ttl)
    }

    fn start(&mut self, job: Claimed, vacancy: OwnedSemaphorePermit, refill: Option<Refill>) {
        while self.running.try_join_next().is_some() {}
        self.running.spawn(self.runner.clone().run_attempt(
            job,
            self.slots.occupy(vacancy),
            refill,
        ));
    }
}

/// Keeps the executor in the engine's registry, until the engine refuses for good.
async fn heartbeats(runner: &ActionRunner, mut delay: Duration) -> Error {
    loop {
        tokio::time::sleep(delay).await;
        if let Err(refusal) = outlasting(runner.client.heartbeat(runner.spec.clone())).await {
            return refusal;
        }
        delay = HEARTBEAT_INTERVAL;
    }
}

/// Turns an outage into `None`, after a pause that keeps the caller from spinning.
async fn outlasting<T>(
    request: impl Future<Output = Result<T, Error>>,
) -> Result<Option<T>, Error> {
    match request.await {
        Err(error) if error.is_transient() => {
            tracing::warn!(%error, "the engine does not answer the executor for now");
            tokio::time::sleep(RETRY_PAUSE).await;
            Ok(None)
        }
        answered => answered.map(Some),
    }
}
