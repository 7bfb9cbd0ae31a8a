//! Queueing the engine's offers, fetching their inputs ahead, and claiming them by id.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use headrace_cas::job::ActionJob;
use headrace_client::{Claimed, Client, Error, Offer, Offers, Sample, WorkerSpec};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval};

use super::reservations::Reservations;
use super::{Dispatcher, outlasting};

const RESERVATIONS_PER_SLOT: usize = 4;
const MAX_PREFETCHES: usize = 2;
/// How often an executor trims its queue, sends a heartbeat and, if it has room, tries to steal.
const TICK: Duration = Duration::from_secs(1);

/// The answer to a request.
enum Event {
    Offered(Vec<Offer>, Option<Offers>),
    Sampled(Vec<Offer>),
    Claimed(Option<Claimed>, OwnedSemaphorePermit),
    Trimmed { asked: Vec<String>, pending: Option<Vec<String>> },
}

type Request = BoxFuture<'static, Result<Event, Error>>;

struct Prober<'a> {
    dispatcher: &'a mut Dispatcher,
    client: Client,
    spec: WorkerSpec,
    capacity: usize,
    reservations: Reservations,
    requests: FuturesUnordered<Request>,
    unfetched: VecDeque<Offer>,
    prefetches: JoinSet<()>,
    /// Something has happened since the last sample, so another may find work. Without this an
    /// executor would spin on jobs that it is offered but has no room for.
    may_steal: bool,
    stealing: bool,
    trimming: bool,
}

impl Dispatcher {
    pub(super) async fn probe(&mut self) -> Result<Infallible, Error> {
        let capacity = self.slots.count() as usize * RESERVATIONS_PER_SLOT;
        let prober = Prober {
            client: self.runner.client.clone(),
            spec: self.runner.spec.clone(),
            dispatcher: self,
            capacity,
            reservations: Reservations::new(capacity),
            requests: FuturesUnordered::new(),
            unfetched: VecDeque::new(),
            prefetches: JoinSet::new(),
            may_steal: true,
            stealing: false,
            trimming: false,
        };
        prober.run().await
    }
}

impl Prober<'_> {
    async fn run(mut self) -> Result<Infallible, Error> {
        let slots = self.dispatcher.slots.clone();
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.listen(None);
        loop {
            tokio::select! {
                Some(event) = self.requests.next() => self.handle(event?),
                // A finished action has freed a slot, and memory and cores that a job may await.
                Some(_) = self.dispatcher.running.join_next() => self.may_steal = true,
                Some(_) = self.prefetches.join_next() => {}
                vacancy = slots.vacancy(), if !self.reservations.is_empty() => self.claim(vacancy),
                _ = ticks.tick() => {
                    self.may_steal = true;
                    self.trim();
                }
            }
            if slots.free() == 0 {
                self.prefetch();
            } else if self.reservations.is_empty() {
                self.steal();
            }
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Offered(offers, stream) => {
                // An empty list marks a new connection, before which offers were missed.
                self.may_steal |= offers.is_empty();
                self.reserve(offers);
                self.listen(stream);
            }
            Event::Sampled(offers) => {
                self.stealing = false;
                self.reserve(offers);
            }
            Event::Claimed(Some(job), vacancy) => {
                self.may_steal = true;
                self.dispatcher.start(job, vacancy, None);
            }
            Event::Claimed(None, _) => {}
            Event::Trimmed { asked, pending } => {
                self.trimming = false;
                if let Some(pending) = pending {
                    self.reservations.trim(asked, pending);
                }
            }
        }
    }

    fn reserve(&mut self, offers: Vec<Offer>) {
        for offer in offers {
            if !self.reservations.contains(&offer.id) {
                self.unfetched.push_back(offer.clone());
                self.reservations.push(offer);
            }
        }
        self.unfetched.retain(|offer| self.reservations.contains(&offer.id));
    }

    fn ask(&mut self, request: impl Future<Output = Result<Event, Error>> + Send + 'static) {
        self.requests.push(request.boxed());
    }

    fn listen(&mut self, stream: Option<Offers>) {
        let (client, spec) = (self.client.clone(), self.spec.clone());
        self.ask(async move {
            let next = outlasting(async {
                let mut stream = match stream {
                    Some(stream) => stream,
                    None => client.offers(spec).await?,
                };
                Ok((stream.next().await?, Some(stream)))
            });
            let (offers, stream) = next.await?.unwrap_or_default();
            Ok(Event::Offered(offers, stream))
        });
    }

    fn claim(&mut self, vacancy: OwnedSemaphorePermit) {
        let Some(offer) = self.reservations.pop() else { return };
        let (client, claim) = (self.client.clone(), self.dispatcher.claim().id(offer.id));
        self.ask(async move {
            let job = outlasting(client.claim(&claim)).await?.and_then(|mut jobs| jobs.pop());
            Ok(Event::Claimed(job, vacancy))
        });
    }

    fn steal(&mut self) {
        if self.stealing || !std::mem::take(&mut self.may_steal) {
            return;
        }
        self.stealing = true;
        let client = self.client.clone();
        let sample = Sample::default().worker(self.spec.clone()).max(self.capacity as u32);
        self.ask(async move {
            Ok(Event::Sampled(outlasting(client.sample(sample)).await?.unwrap_or_default()))
        });
    }

    fn trim(&mut self) {
        if std::mem::replace(&mut self.trimming, true) {
            return;
        }
        let (client, spec, asked) =
            (self.client.clone(), self.spec.clone(), self.reservations.ids());
        self.ask(async move {
            outlasting(client.heartbeat(spec)).await?;
            let pending = match &asked[..] {
                [] => None,
                _ => outlasting(client.still_pending(asked.clone())).await?,
            };
            Ok(Event::Trimmed { asked, pending })
        });
    }

    fn prefetch(&mut self) {
        while self.prefetches.len() < MAX_PREFETCHES
            && let Some(offer) = self.unfetched.pop_front()
        {
            if self.reservations.contains(&offer.id)
                && let Ok(action) = ActionJob::decode(&offer.payload)
            {
                let runner = self.dispatcher.runner.clone();
                // The attempt itself meets any fault again, and reports it.
                self.prefetches
                    .spawn(async move { drop(runner.fetch_inputs(&action, true).await) });
            }
        }
    }
}
