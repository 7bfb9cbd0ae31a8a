//! Asking the engine for an action whenever a slot is free.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use headrace_client::Error;

use super::{Dispatcher, HEARTBEAT_INTERVAL, heartbeats, outlasting};

/// Each new claim also tells the engine's registry that the executor lives.
const CLAIM_WAIT: Duration = Duration::from_secs(10);

impl Dispatcher {
    /// A slot that comes free sends its claim at once, and does not wait for an earlier one's
    /// answer, which takes a sync of the engine's log.
    pub(super) async fn pull(&mut self) -> Result<Infallible, Error> {
        let (client, slots) = (self.runner.client.clone(), self.slots.clone());
        let mut claims = FuturesUnordered::new();
        let runner = self.runner.clone();
        let mut heartbeats = pin!(heartbeats(&runner, HEARTBEAT_INTERVAL));
        loop {
            tokio::select! {
                biased;
                refusal = &mut heartbeats => return Err(refusal),
                Some(answered) = claims.next() => {
                    let (jobs, vacancies): (Option<Vec<_>>, Vec<_>) = answered?;
                    for (job, vacancy) in jobs.into_iter().flatten().zip(vacancies) {
                        self.start(job, vacancy);
                    }
                }
                first = slots.vacancy() => {
                    let mut vacancies = vec![first];
                    vacancies.extend(std::iter::from_fn(|| slots.try_vacancy()));
                    let claim = self.claim().max(vacancies.len() as u32).wait(CLAIM_WAIT);
                    let client = &client;
                    claims.push(async move {
                        outlasting(client.claim(&claim)).await.map(|jobs| (jobs, vacancies))
                    });
                }
            }
        }
    }
}
