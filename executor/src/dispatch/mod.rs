//! Keeping the slots filled.

mod probe;
mod pull;
mod reservations;

use std::sync::Arc;
use std::time::Duration;

use headrace_client::{Claim, Claimed, Error};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;

use crate::Dispatch;
use crate::action::ActionRunner;
use crate::slot::Slots;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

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
    pub(crate) async fn serve(&mut self) -> Error {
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

    fn start(&mut self, job: Claimed, vacancy: OwnedSemaphorePermit) {
        while self.running.try_join_next().is_some() {}
        self.running.spawn(self.runner.clone().run_attempt(job, self.slots.occupy(vacancy)));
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
