//! Holding one lease.

use std::time::Duration;

use bytes::Bytes;
use headrace_wire::limits::MAX_TEXT_BYTES;
use headrace_wire::{Claimed, IntoField, JobStatus, Lease, Outcome, Renew, Report};
use tokio::sync::watch;
use tokio::task::AbortHandle;

use super::renewal::{LeaseLoss, Renewal};
use crate::{Client, Result};

impl Client {
    /// Keeps the lease of a job that was just claimed alive, until the guard reports or is dropped.
    pub fn hold(&self, job: &Claimed) -> LeaseGuard {
        let (progress, progress_receiver) = watch::channel(Bytes::new());
        let (loss_sender, loss) = watch::channel(None);
        let renewal = Renewal::new(self, job, progress_receiver);
        let total_timeout = renewal.total_timeout;
        let pushed = self.session().losses().listen(&job.lease);
        let task = self.session().runtime.spawn(async move {
            loss_sender.send_replace(Some(tokio::select! {
                biased;
                Ok(reason) = pushed => LeaseLoss::Ended(reason),
                loss = renewal.run() => loss,
            }));
        });
        LeaseGuard {
            client: self.clone(),
            lease: job.lease.clone(),
            total_timeout,
            progress: Progress(progress),
            loss,
            renewal: task.abort_handle(),
            unreported: Some("the worker dropped the job without a report".into()),
        }
    }
}

/// Renews a lease in the background and signals its loss. Made by [`Client::hold`].
///
/// Dropping it without a report fails the attempt at once, as the lease's expiry would later.
///
/// ```
/// use headrace_client::{Claim, Client, JobSpec, WorkerSpec};
///
#[doc = include_str!("../example_start.md")]
/// let client = Client::connect(address).await?;
/// client.enqueue(JobSpec::default().id("film").queue("render")).await?;
///
/// let claim = Claim::default().worker(WorkerSpec::default().queue("render")).id("film");
/// let guard = client.hold(&client.claim(&claim).await?[0]);
/// guard.progress("frame 1")?;
/// # let render = async { "film.mp4" };
/// tokio::select! {
///     file = render => drop(guard.complete(file).await?),
///     loss = guard.lost() => eprintln!("stopped: {loss}"),
/// }
/// assert_eq!(client.show("film").await?.result, "film.mp4");
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
#[must_use = "dropping the guard fails the attempt"]
pub struct LeaseGuard {
    client: Client,
    lease: Lease,
    total_timeout: Duration,
    pub(super) progress: Progress,
    loss: watch::Receiver<Option<LeaseLoss>>,
    renewal: AbortHandle,
    /// The reason to give if the guard is dropped now.
    unreported: Option<std::borrow::Cow<'static, str>>,
}

impl LeaseGuard {
    /// The lease.
    pub fn lease(&self) -> &Lease {
        &self.lease
    }

    /// Why the lease is lost, if it is.
    pub fn loss(&self) -> Option<LeaseLoss> {
        self.loss.borrow().clone()
    }

    /// Resolves when the lease is lost, and never once the guard has reported. The future does not
    /// borrow the guard.
    pub fn lost(&self) -> impl Future<Output = LeaseLoss> + Send + use<> {
        let mut loss = self.loss.clone();
        async move {
            let lost = loss.wait_for(Option::is_some).await.ok().and_then(|loss| loss.clone());
            match lost {
                Some(lost) => lost,
                None => std::future::pending().await,
            }
        }
    }

    /// Shows `progress` to those who watch the job, without waiting. Of several in quick
    /// succession only the latest may arrive. It fails only if `progress` is too long.
    pub fn progress(&self, progress: impl IntoField<Bytes>) -> Result<()> {
        self.progress.set(progress.into_field())
    }

    /// Completes the job with a result, which may be empty.
    pub async fn complete(self, result: impl IntoField<Bytes>) -> Result<JobStatus> {
        self.report(Report::default().result(result)).await
    }

    /// Fails the job for good.
    pub async fn fail(self, reason: impl Into<String>) -> Result<JobStatus> {
        self.report(Report::default().outcome(Outcome::Fail).reason(reason.into())).await
    }

    /// Fails this attempt. The job runs again after a backoff, if it has attempts left.
    pub async fn retry(self, reason: impl Into<String>) -> Result<JobStatus> {
        self.report(Report::default().outcome(Outcome::Retry).reason(reason.into())).await
    }

    /// Puts the job back in its place in the queue, with no attempt spent.
    pub async fn release(self) -> Result<JobStatus> {
        self.report(Report::default().outcome(Outcome::Release)).await
    }

    /// Ends the lease with any report. It fills in the lease, cuts an overlong reason, and waits
    /// for an absent engine as long as a renewal would.
    pub async fn report(mut self, mut report: Report) -> Result<JobStatus> {
        report.lease = self.lease.clone();
        report.reason.truncate(report.reason.floor_char_boundary(MAX_TEXT_BYTES));
        if let Err(refusal) = report.validate() {
            self.unreported = Some(refusal.message.clone().into());
            return Err(refusal.into());
        }
        self.unreported = None;
        // A renewal that followed the report would be refused, and taken for a loss.
        self.renewal.abort();
        self.client.with_timeout(self.client.timeout.max(self.total_timeout)).report(report).await
    }
}

impl Drop for LeaseGuard {
    fn drop(&mut self) {
        self.renewal.abort();
        let session = self.client.session();
        session.losses().forget(&self.lease);
        if let Some(reason) = self.unreported.take()
            && !matches!(self.loss(), Some(LeaseLoss::Ended(_)))
        {
            let report = Report::default().lease(self.lease.clone()).outcome(Outcome::Retry);
            session.calls().report_in_background(&report.reason(&*reason), self.total_timeout);
        }
    }
}

/// The latest progress of a job, for its next renewal.
#[derive(Clone, Debug)]
pub(super) struct Progress(watch::Sender<Bytes>);

impl Progress {
    pub(super) fn set(&self, progress: Bytes) -> Result<()> {
        let renew = Renew::default().progress(progress);
        renew.validate()?;
        self.0.send_replace(renew.progress);
        Ok(())
    }
}
