//! What a worker's handler takes and gives.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use headrace_wire::{Claimed, IntoField, Outcome};

use super::leases::HeldLease;
use crate::Result;

/// A job in a [`Worker`](crate::Worker)'s slot. It has the fields of [`Claimed`].
#[derive(Clone, Debug)]
pub struct Job {
    pub(super) claimed: Claimed,
    pub(super) held: Arc<HeldLease>,
}

impl Job {
    /// The job's id.
    pub fn id(&self) -> &str {
        &self.claimed.lease.id
    }

    /// See [`LeaseGuard::progress`](crate::LeaseGuard::progress).
    pub fn progress(&self, progress: impl IntoField<Bytes>) -> Result<()> {
        self.held.set_progress(progress.into_field())
    }
}

impl Deref for Job {
    type Target = Claimed;

    fn deref(&self) -> &Claimed {
        &self.claimed
    }
}

/// Why a handler did not complete its job. `?` turns any error into a [`retry`](Self::retry).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// What becomes of the job.
    pub outcome: Outcome,
    /// The cause, for people.
    pub reason: String,
    /// Kept with the job if this failure ends it.
    pub result: Bytes,
    /// The wait before the job runs again, in place of its backoff.
    pub after: Option<Duration>,
}

impl Failure {
    /// The job runs again after a backoff, if it has attempts left.
    pub fn retry(reason: impl Into<String>) -> Self {
        Self::new(Outcome::Retry, reason.into())
    }

    /// The job runs again after this wait, if it has attempts left.
    pub fn retry_after(reason: impl Into<String>, wait: Duration) -> Self {
        Self { after: Some(wait), ..Self::retry(reason) }
    }

    /// The job runs again after this wait, with no attempt spent.
    pub fn snooze(wait: Duration) -> Self {
        Self { after: Some(wait), ..Self::new(Outcome::Release, "snoozed".into()) }
    }

    /// The job fails for good.
    pub fn fatal(reason: impl Into<String>) -> Self {
        Self::new(Outcome::Fail, reason.into())
    }

    /// Sets the [`result`](field@Self::result).
    #[must_use]
    pub fn result(mut self, result: impl IntoField<Bytes>) -> Self {
        self.result = result.into_field();
        self
    }

    pub(super) fn new(outcome: Outcome, reason: String) -> Self {
        Self { outcome, reason, result: Bytes::new(), after: None }
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::retry(error.to_string())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}
