//! Claiming a slot's next action in the frame that reports its last one. Both then take one sync of
//! the engine's log.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use headrace_client::{Claim, Claimed, Error, JobStatus, LeaseGuard, Report};
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::task::spawn_blocking;

use super::outlasting;
use crate::slot::OccupiedSlot;

/// Resolves to what a claim took, and the slots that were kept for it. Dropping it withdraws the
/// claim.
pub(super) type OpenClaim =
    BoxFuture<'static, Result<(Vec<Claimed>, Vec<OwnedSemaphorePermit>), Error>>;

/// Lets one attempt claim for the dispatcher.
pub(crate) struct Refill {
    claim: Arc<Claim>,
    dispatcher: oneshot::Sender<OpenClaim>,
}

impl Refill {
    /// The dispatcher's end resolves to nothing if the attempt ends without a claim.
    pub(super) fn new(claim: Arc<Claim>) -> (Self, OpenClaim) {
        let (dispatcher, sent) = oneshot::channel::<OpenClaim>();
        let open = async {
            match sent.await {
                Ok(open) => open.await,
                Err(_) => Ok(Default::default()),
            }
        };
        (Self { claim, dispatcher }, open.boxed())
    }

    /// Whether the dispatcher still claims.
    pub(crate) fn is_wanted(&self) -> bool {
        !self.dispatcher.is_closed()
    }

    /// Reports, claims, and passes the slot on to that claim.
    pub(crate) async fn report(
        self,
        lease: LeaseGuard,
        report: Report,
        place: OccupiedSlot,
    ) -> Result<JobStatus, Error> {
        let (reported, claimed) = lease.report_and_claim(report, &self.claim)?;
        let (pass_on, vacancy) = oneshot::channel();
        let open = async {
            let Ok(vacancy) = vacancy.await else { return Ok(Default::default()) };
            Ok((outlasting(claimed).await?.unwrap_or_default(), vec![vacancy]))
        };
        let _ = self.dispatcher.send(open.boxed());
        let scrubbed =
            spawn_blocking(|| place.leave_and_scrub(|vacancy| drop(pass_on.send(vacancy))));
        tokio::join!(reported, scrubbed).0
    }
}
