//! Whether the executor can use its gateway, and which failed attempts were an outage's doing.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use headrace_cas::{Cas, Check, Digest, Error};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

const CHECK_INTERVAL: Duration = Duration::from_secs(2);
const OUTAGE_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// How long a transfer waits out an outage. A finished command is worth more than a restart takes.
const OUTAGE_GRACE: Duration = Duration::from_secs(10);
/// An action may itself be what brings a gateway down, so it must run out of attempts in the end.
const MAX_HAND_BACKS_PER_JOB: usize = 3;
const REMEMBERED_HAND_BACKS: usize = 16 << 10;

/// What the checks have found.
#[derive(Clone, Debug, Default)]
pub(crate) struct GatewayState {
    pub(crate) checked: bool,
    outage: Option<Outage>,
    failed_checks: u64,
}

#[derive(Clone, Debug)]
struct Outage {
    denied: bool,
    cause: String,
}

impl GatewayState {
    /// Anyone may read this, so it names no address. The log has the whole cause.
    pub(crate) fn why_unusable(&self) -> Option<&'static str> {
        match &self.outage {
            None if self.checked => None,
            Some(Outage { denied: true, .. }) => Some("the gateway refuses the executor's token"),
            _ => Some("the gateway does not answer"),
        }
    }
}

/// The moment at which an attempt began, as far as outages go.
pub(crate) struct Mark(u64);

pub(crate) struct GatewayMonitor {
    cas: Cas,
    state: watch::Sender<GatewayState>,
    /// A job's id for each time that it was handed back, oldest first.
    handed_back: Mutex<VecDeque<String>>,
}

impl GatewayMonitor {
    pub(crate) fn new(cas: Cas) -> Self {
        Self { cas, state: Default::default(), handed_back: Default::default() }
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<GatewayState> {
        self.state.subscribe()
    }

    /// Checks until dropped. The routine check spares the bucket, whose requests cost money.
    pub(crate) async fn run(&self) -> Infallible {
        loop {
            let in_outage = self.state.borrow().outage.is_some();
            self.check(if in_outage { Check::Store } else { Check::Gateway }).await;
            if self.state.borrow().outage.is_some() {
                sleep(OUTAGE_CHECK_INTERVAL).await;
            } else {
                let _ = timeout(CHECK_INTERVAL, self.unusable()).await;
            }
        }
    }

    async fn check(&self, depth: Check) {
        let outcome = self.cas.check(depth).await;
        self.state.send_modify(|state| {
            state.checked = true;
            match outcome {
                // An outage that was found meanwhile may be the store's.
                Ok(()) if depth == Check::Gateway => {}
                Ok(()) => {
                    if state.outage.take().is_some() {
                        tracing::info!("the gateway works, so the executor claims actions again");
                    }
                }
                Err(error) => {
                    let (denied, cause) = (matches!(error, Error::Denied(_)), error.to_string());
                    // A refusal reads the same each time, and the errors of a network do not.
                    let is_known = |old: &Outage| old.cause == cause || !(old.denied || denied);
                    if !state.outage.as_ref().is_some_and(is_known) {
                        tracing::warn!(
                            cause,
                            "the executor claims no actions until a gateway works"
                        );
                    }
                    state.outage = Some(Outage { denied, cause });
                    state.failed_checks += 1;
                }
            }
        });
    }

    pub(crate) async fn usable(&self) {
        let _ = self.subscribe().wait_for(|state| state.why_unusable().is_none()).await;
    }

    pub(crate) async fn unusable(&self) {
        let _ = self.subscribe().wait_for(|state| state.outage.is_some()).await;
    }

    /// Resolves once an outage has lasted too long for a transfer to go on waiting.
    pub(crate) async fn long_outage(&self) {
        loop {
            self.unusable().await;
            if timeout(OUTAGE_GRACE, self.usable()).await.is_err() {
                return;
            }
        }
    }

    pub(crate) fn mark(&self) -> Mark {
        Mark(self.state.borrow().failed_checks)
    }

    /// Whether an outage since `began` may have spoiled an attempt that has just failed.
    pub(crate) async fn had_outage(&self, began: Mark) -> bool {
        if self.state.borrow().outage.is_none() {
            self.check(Check::Store).await;
        }
        let state = self.state.borrow();
        state.outage.is_some() || state.failed_checks > began.0
    }

    /// Says what is wrong if the gateway in use is a fallback with another store than the client's.
    /// Its answers would then tell of missing inputs, and the client would never find the outputs.
    pub(crate) async fn wrong_store(&self, action: Digest) -> Option<String> {
        let url = self.cas.fallback()?;
        let missing = self.cas.missing(&[action]).await.ok()?;
        (!missing.is_empty()).then(|| {
            format!("{url} lacks the action {action}; an executor's gateways must share one store")
        })
    }

    /// Counts a hand-back of `job`, unless it has had its share.
    pub(crate) fn may_hand_back(&self, job: &str) -> bool {
        let mut jobs = self.handed_back.lock();
        if jobs.iter().filter(|id| *id == job).count() >= MAX_HAND_BACKS_PER_JOB {
            return false;
        }
        if jobs.len() == REMEMBERED_HAND_BACKS {
            jobs.pop_front();
        }
        jobs.push_back(job.into());
        true
    }
}
