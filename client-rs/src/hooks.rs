//! Code that runs around each enqueue and each job performed.

use bytes::Bytes;
use headrace_wire::{Claimed, Enqueued, JobSpec};

use crate::{Error, Failure};

/// Runs around each enqueue of a [`Client`](crate::Client), and around each job of a
/// [`Worker`](crate::Worker) that uses it. Add one with [`Options::hook`](crate::Options::hook).
///
/// Before hooks run in the order added, up to the first veto; after hooks run in reverse, and not
/// at all after a veto. They run on the caller's task, so they must not block.
///
/// ```
/// use headrace_client::{Error, Hook, JobSpec, Options, Veto};
///
/// struct NeedsPayload;
///
/// impl Hook for NeedsPayload {
///     fn before_enqueue(&self, job: &mut JobSpec) -> Result<(), Veto> {
///         if job.payload.is_empty() { Err(Veto::new("the job has no payload")) } else { Ok(()) }
///     }
/// }
///
#[doc = include_str!("example_start.md")]
/// let client = Options::new(address).hook(NeedsPayload).connect().await?;
/// assert!(matches!(client.enqueue(JobSpec::default()).await, Err(Error::Vetoed(_))));
/// # Ok(())
/// # }
/// ```
#[allow(unused_variables)]
pub trait Hook: Send + Sync + 'static {
    /// May change or veto a job, which has its id by now. A veto stops the whole batch.
    fn before_enqueue(&self, job: &mut JobSpec) -> Result<(), Veto> {
        Ok(())
    }

    /// Sees what became of a job. Resends do not run it again.
    fn after_enqueue(&self, job: &JobSpec, outcome: Result<&Enqueued, &Error>) {}

    /// May veto a claimed job, which then fails for good with the veto's reason.
    fn before_perform(&self, job: &Claimed) -> Result<(), Veto> {
        Ok(())
    }

    /// Sees what the handler returned, before it is reported. A handler that was stopped, by the
    /// loss of its lease or the end of a drain, shows as a failure with that reason.
    fn after_perform(&self, job: &Claimed, outcome: Result<&Bytes, &Failure>) {}
}

/// A before hook's refusal.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("vetoed by a hook: {reason}")]
#[non_exhaustive]
pub struct Veto {
    /// Why the hook said no.
    pub reason: String,
}

impl Veto {
    /// A veto for this reason.
    pub fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into() }
    }
}
