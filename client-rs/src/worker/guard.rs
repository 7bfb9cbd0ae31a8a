//! Holding one lease.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use headrace_wire::{Claim, Claimed, IntoField, JobStatus, Lease, Outcome, Report};
use tokio::time::Instant;

use super::leases::{HeldLease, LeaseLoss};
use super::renewal;
use crate::session::{Encoded, Message, Session, shorten_reason};
use crate::{Client, Result};

impl Client {
    /// Keeps the lease of a job that was just claimed alive, until the guard reports or is dropped.
    pub fn hold(&self, job: &Claimed) -> LeaseGuard {
        self.hold_since(job, Instant::now())
    }

    pub(super) fn hold_since(&self, job: &Claimed, now: Instant) -> LeaseGuard {
        let session = self.session();
        let (held, needs_renewer) = session.leases.hold(job, session.options.outage_grace, now);
        if needs_renewer {
            session.runtime.spawn(renewal::run(Arc::clone(session), session.connection_changes()));
        }
        let unreported = Some("the worker dropped the job without a report".into());
        LeaseGuard { client: self.clone(), held, unreported }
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
    pub(super) client: Client,
    pub(super) held: Arc<HeldLease>,
    /// The reason to give if the guard is dropped now.
    unreported: Option<Cow<'static, str>>,
}

impl LeaseGuard {
    /// The lease.
    pub fn lease(&self) -> &Lease {
        &self.held.lease
    }

    /// Why the lease is lost, if it is.
    pub fn loss(&self) -> Option<LeaseLoss> {
        self.held.loss().cloned()
    }

    /// Resolves when the lease is lost, and never once the guard has reported. The future does not
    /// borrow the guard.
    pub fn lost(&self) -> impl Future<Output = LeaseLoss> + Send + use<> {
        let held = Arc::clone(&self.held);
        async move { held.lost().await.clone() }
    }

    /// Shows `progress` to those who watch the job, without waiting. Of several in quick
    /// succession only the latest may arrive. It fails only if `progress` is too long.
    pub fn progress(&self, progress: impl IntoField<Bytes>) -> Result<()> {
        self.held.set_progress(progress.into_field())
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

    /// Ends the lease with any report. It fills in the lease, and waits for an absent engine as
    /// long as a renewal would.
    pub async fn report(mut self, report: Report) -> Result<JobStatus> {
        let report = self.end_with(report)?;
        self.client.with_timeout(self.report_timeout()).report(report).await
    }

    /// Sends a [report](Self::report) and a [claim](Client::claim) at once, in one frame. Each has
    /// a future of its own, so that the claim can be withdrawn alone.
    #[doc(hidden)]
    pub fn report_and_claim(
        mut self,
        report: Report,
        claim: &Claim,
    ) -> Result<(
        impl Future<Output = Result<JobStatus>> + Send + use<>,
        impl Future<Output = Result<Vec<Claimed>>> + Send + use<>,
    )> {
        let claim = Encoded::new(Message::Claim(claim), self.client.timeout)?.following_reports();
        let report = self.end_with(report)?;
        let report = Encoded::new(Message::Report(&report), self.report_timeout())?;
        let [reported, claimed] = Session::submit_pair(self.client.clone(), [report, claim]);
        Ok((async { reported.await?.status() }, async { claimed.await?.claimed() }))
    }

    /// Makes a report ready to send, which is then up to the caller.
    pub(super) fn end_with(&mut self, mut report: Report) -> Result<Report> {
        shorten_reason(&mut report.reason);
        if let Err(refusal) = report.validate() {
            self.unreported = Some(refusal.message.clone().into());
            return Err(refusal.into());
        }
        self.unreported = None;
        // A renewal that followed the report would be refused, and taken for a loss.
        self.held.forget();
        Ok(report.lease(self.held.lease.clone()))
    }

    pub(super) fn report_timeout(&self) -> Duration {
        self.client.timeout.max(self.held.total_timeout)
    }
}

impl Drop for LeaseGuard {
    fn drop(&mut self) {
        let Some(reason) = self.unreported.take() else { return };
        self.held.forget();
        if !matches!(self.held.loss(), Some(LeaseLoss::Ended(_))) {
            let report = Report::default().lease(self.lease().clone()).outcome(Outcome::Retry);
            let (report, timeout) = (report.reason(&*reason), self.held.total_timeout);
            self.client.session().calls().report_in_background(&report, timeout);
        }
    }
}
