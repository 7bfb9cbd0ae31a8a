//! Many reports or renewals in one call.

use headrace_wire::{Claim, Claimed, JobStatus, Renew, Report};

use crate::session::{Encoded, Message, RawReply, ReplyFuture, Session, Status};
use crate::{Client, Error, Result};

impl Client {
    /// Ends many leases, and returns an entry for each report, in order. Each succeeds or is
    /// refused by itself. The whole is an error only if no report has an answer.
    pub async fn report_batch(&self, reports: Vec<Report>) -> Result<Vec<Result<JobStatus>>> {
        let requests = Encoded::reports(&reports, self.timeout)?;
        drop(reports);
        statuses(self.session().submit(requests)).await
    }

    /// Extends many leases once, in the manner of [`report_batch`](Self::report_batch).
    pub async fn renew_batch(&self, renewals: Vec<Renew>) -> Result<Vec<Result<JobStatus>>> {
        let requests = Encoded::renewals(&renewals, self.timeout)?;
        drop(renewals);
        statuses(self.session().submit(requests)).await
    }

    /// Ends leases and then claims, in one round trip. It returns what
    /// [`report_batch`](Self::report_batch) and [`claim`](Self::claim) would have returned.
    ///
    /// The reports take effect at once, even if the claim waits. If the future is dropped, the
    /// claim is withdrawn and whatever it took is released.
    pub async fn report_and_claim(
        &self,
        reports: Vec<Report>,
        claim: &Claim,
    ) -> (Result<Vec<Result<JobStatus>>>, Result<Vec<Claimed>>) {
        let requests = Encoded::reports(&reports, self.timeout).and_then(|mut requests| {
            requests.push(Encoded::new(Message::Claim(claim), self.timeout)?.following_reports());
            Ok(requests)
        });
        drop(reports);
        let mut replies = match requests {
            Ok(requests) => self.session().submit(requests),
            Err(error) => return (Err(error.clone()), Err(error)),
        };
        let (_, claimed) = replies.pop().expect("the claim was submitted");
        // The claim is collected last, so that its leases are never in a future that can be dropped.
        let statuses = statuses(replies).await;
        (statuses, claimed.await.and_then(RawReply::claimed))
    }
}

/// Joins the replies to the calls of one batch, each of which has so many parts.
pub(crate) async fn statuses<T: Status>(
    replies: Vec<(usize, ReplyFuture<&Session>)>,
) -> Result<Vec<Result<T>>> {
    let (mut all, mut answered) = (Vec::new(), false);
    for (parts, reply) in replies {
        let reply = reply.await;
        all.reserve(parts);
        let read = reply.and_then(|reply| reply.statuses(parts, &mut all));
        answered |= matches!(read, Ok(()) | Err(Error::Refused(_)));
        if let Err(error) = read {
            all.resize(all.len() + parts, Err(error));
        }
    }
    match all.first() {
        Some(first @ Err(error)) if !answered && all.iter().all(|other| other == first) => {
            Err(error.clone())
        }
        _ => Ok(all),
    }
}
