//! The task that keeps one lease alive.

use std::time::Duration;

use bytes::Bytes;
use headrace_wire::limits::{DEFAULT_TTL, MAX_DURATION};
use headrace_wire::{Claimed, Lease, Renew};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::Client;

/// Two renewals in a row may then be late without harm.
const RENEWALS_PER_TTL: u32 = 3;
/// Renewals also keep the worker in the registry, so a long lease has them no further apart.
const MAX_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Why a worker no longer holds its lease. It should stop working on the job.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LeaseLoss {
    /// The engine ended it: the job was cancelled, say, or the lease expired.
    #[error("the lease was lost: {0}")]
    Ended(String),
    /// No renewal got through for so long that the job has probably gone to another worker.
    #[error("the lease could not be renewed: {0}")]
    Unrenewed(String),
}

pub(super) struct Renewal {
    client: Client,
    lease: Lease,
    interval: Duration,
    /// How long after its last renewal the lease is given up. Its end alone proves nothing: an
    /// engine that was down grants every live lease one more ttl when it is back.
    pub(super) total_timeout: Duration,
    renewed: Instant,
    progress: watch::Receiver<Bytes>,
    connected: watch::Receiver<bool>,
}

impl Renewal {
    pub(super) fn new(client: &Client, job: &Claimed, progress: watch::Receiver<Bytes>) -> Self {
        let ttl = if job.ttl.is_zero() { DEFAULT_TTL } else { job.ttl.min(MAX_DURATION) };
        Self {
            client: client.clone(),
            lease: job.lease.clone(),
            interval: (ttl / RENEWALS_PER_TTL).min(MAX_INTERVAL),
            total_timeout: ttl + ttl.max(client.session().options.outage_grace),
            renewed: Instant::now(),
            progress,
            connected: client.session().connection_changes(),
        }
    }

    /// Renews until the lease is lost.
    pub(super) async fn run(mut self) -> LeaseLoss {
        loop {
            // Progress is not durable, so a restarted engine needs to hear it again. A renewal
            // made while the connection is down goes out as soon as there is a new one.
            let tell_progress = tokio::select! {
                biased;
                Ok(()) = self.progress.changed() => true,
                Ok(()) = self.connected.changed() => true,
                () = sleep_until(self.renewed + self.interval) => false,
            };
            let progress = if tell_progress {
                self.progress.borrow_and_update().clone()
            } else {
                Bytes::new()
            };
            if let Err(loss) = self.renew(progress).await {
                return loss;
            }
        }
    }

    async fn renew(&mut self, progress: Bytes) -> Result<(), LeaseLoss> {
        let renew = Renew::default().lease(self.lease.clone()).progress(progress);
        // Even a process that was suspended for long gives the engine a chance to answer.
        let give_up = (self.renewed + self.total_timeout).max(Instant::now() + self.interval);
        loop {
            let asked = Instant::now();
            let client = self.client.with_timeout(give_up.saturating_duration_since(asked));
            match client.renew(renew.clone()).await {
                Ok(_) => {
                    self.renewed = asked;
                    return Ok(());
                }
                Err(error) if !error.is_transient() => {
                    return Err(LeaseLoss::Ended(error.to_string()));
                }
                Err(error) if Instant::now() >= give_up => {
                    return Err(LeaseLoss::Unrenewed(error.to_string()));
                }
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }
}
