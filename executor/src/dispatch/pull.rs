//! Asking the engine for an action whenever a slot is free.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use headrace_client::Error;

use super::refill::OpenClaim;
use super::{Dispatcher, HEARTBEAT_INTERVAL, Refill, heartbeats, outlasting};

/// Each new claim also tells the engine's registry that the executor lives.
const CLAIM_WAIT: Duration = Duration::from_secs(10);

impl Dispatcher {
    /// A slot that comes free sends its claim at once, and does not wait for an earlier one's
    /// answer, which takes a sync of the engine's log.
    pub(super) async fn pull(&mut self) -> Result<Infallible, Error> {
        let (client, slots) = (self.runner.client.clone(), self.slots.clone());
        let mut claims = FuturesUnordered::<OpenClaim>::new();
        let for_one_slot = Arc::new(self.claim().wait(CLAIM_WAIT));
        let runner = self.runner.clone();
        let mut heartbeats = pin!(heartbeats(&runner, HEARTBEAT_INTERVAL));
        loop {
            tokio::select! {
                biased;
                refusal = &mut heartbeats => return Err(refusal),
                Some(answered) = claims.next() => {
                    let (jobs, vacancies) = answered?;
                    for (job, vacancy) in jobs.into_iter().zip(vacancies) {
                        let (refill, open) = Refill::new(Arc::clone(&for_one_slot));
                        claims.push(open);
                        self.start(job, vacancy, Some(refill));
                    }
                }
                first = slots.vacancy() => {
                    let mut vacancies = vec![first];
                    vacancies.extend(std::iter::from_fn(|| slots.try_vacancy()));
                    let claim = self.claim().max(vacancies.len() as u32).wait(CLAIM_WAIT);
                    let client = client.clone();
                    let open = async move {
                        Ok((outlasting(client.claim(&claim)).await?.unwrap_or_default(), vacancies))
                    };
                    claims.push(open.boxed());
                }
            }
        }
    }
}
