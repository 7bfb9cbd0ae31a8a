//! Who has been granted which image, and the pulls that are under way.

use std::collections::HashMap;
use std::fmt;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{timeout, timeout_at};

use crate::cache::Cache;
use crate::error::{Error, Result, refuse};
use crate::grant::Grant;
use crate::pull::{Failure, Puller};
use crate::{Config, Image, Login, Reference};

const MAX_GRANTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_PULLS: usize = 64;
const MAX_TENANT_PULLS: usize = 16;
/// How long a recheck holds callers up, if the one before it met an outage.
const OUTAGE_WAIT: Duration = Duration::from_secs(5);
const PULL_TIMEOUT: Duration = Duration::from_hours(1);

/// Pulls images and keeps their layers. Dropping it stops its pulls.
pub struct Images {
    puller: Arc<Puller>,
    state: Arc<Mutex<State>>,
    tasks: Mutex<JoinSet<()>>,
}

/// Only requests that agree in all of this share what a registry has said.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Request {
    reference: Reference,
    tenant: String,
    login: Option<Login>,
}

/// Empty until the pull has ended.
type Outcome = watch::Receiver<Option<Result<Image>>>;

struct State {
    grants: LruCache<Request, Grant>,
    pulls: HashMap<Request, Pull>,
}

struct Pull {
    /// Each waiter has a clone.
    outcome: Arc<Outcome>,
    started: Instant,
    task: AbortHandle,
}

impl Pull {
    fn is_abandoned(&self) -> bool {
        Arc::strong_count(&self.outcome) == 1
    }
}

impl State {
    /// Sees that `tenant` may start a pull, if need be by stopping one that nobody waits for.
    fn make_place(&mut self, tenant: &str) -> Result<()> {
        let is_own = |request: &Request| request.tenant == tenant;
        let is_at_limit = self.pulls.keys().filter(|it| is_own(it)).count() >= MAX_TENANT_PULLS;
        if !is_at_limit && self.pulls.len() < MAX_PULLS {
            return Ok(());
        }
        // The newest has the least work to lose.
        let abandoned = self
            .pulls
            .iter()
            .filter(|(request, pull)| pull.is_abandoned() && (!is_at_limit || is_own(request)))
            .max_by_key(|(_, pull)| pull.started);
        let Some(request) = abandoned.map(|(request, _)| request.clone()) else {
            return Err(Error::Unavailable(match is_at_limit {
                true => format!("{MAX_TENANT_PULLS} pulls of this tenant are under way"),
                false => format!("{MAX_PULLS} pulls are under way"),
            }));
        };
        self.stop_if_abandoned(&request);
        Ok(())
    }

    fn stop_if_abandoned(&mut self, request: &Request) {
        if let Some(pull) = self.pulls.get(request).filter(|it| it.is_abandoned()) {
            pull.task.abort();
            self.pulls.remove(request);
        }
    }

    /// Brings the request's grant up to date, and gives what its waiters get.
    fn settle(
        &mut self,
        request: Request,
        asked: Instant,
        pulled: Result<Image, Failure>,
        puller: &Puller,
    ) -> Result<Image> {
        let Failure { error, is_outage } = match pulled {
            Ok(image) => {
                tracing::debug!(image = %request.reference, took = ?asked.elapsed(), "pulled");
                self.grants.put(request, Grant::new(&image, asked));
                return Ok(image);
            }
            Err(failure) => failure,
        };
        if matches!(error, Error::Refused(_)) {
            self.grants.pop(&request);
        } else if let Some(grant) = self.grants.get_mut(&request) {
            grant.outage = is_outage.then(Instant::now);
            if let Some(image) = grant.in_outage(&puller.config, &puller.cache) {
                tracing::warn!(image = %request.reference, %error, "using the cached image");
                return Ok(image);
            }
        }
        Err(error)
    }
}

impl Images {
    /// Takes `folder` for its cache, and removes all in it that is not a whole layer. The caller
    /// sees to it that nothing else uses the folder. Blocks.
    pub fn open(folder: impl AsRef<Path>, config: Config) -> Result<Self> {
        config.validate()?;
        let cache = Cache::open(folder.as_ref(), config.cache_size.0).map_err(Error::disk)?;
        let state = State { grants: LruCache::new(MAX_GRANTS), pulls: HashMap::new() };
        Ok(Self {
            puller: Arc::new(Puller::new(config, cache)?),
            state: Arc::new(Mutex::new(state)),
            tasks: Mutex::default(),
        })
    }

    /// Gives the image, if its registry lets `login` pull it. Every error names the image.
    ///
    /// A tenant is any name for callers who trust each other. If the same tenant and login got the
    /// image within [`Config::recheck_after`], this does no I/O. Callers who ask at once share one
    /// pull, which goes on if all of them give up, until another needs its place or its disk space.
    pub async fn get(
        &self,
        reference: &Reference,
        tenant: &str,
        login: Option<&Login>,
    ) -> Result<Image> {
        let request =
            Request { reference: reference.clone(), tenant: tenant.into(), login: login.cloned() };
        let named = |cause: Error| cause.about(format_args!("cannot pull the image {reference}"));
        self.find(request).await.map_err(named)
    }

    async fn find(&self, request: Request) -> Result<Image> {
        let Puller { config, cache, .. } = &*self.puller;
        let (waiter, started, earlier) = {
            let mut state = self.state.lock();
            let mut earlier = None;
            if let Some(grant) = state.grants.get_mut(&request) {
                if let Some(image) = grant.current(config, cache) {
                    return Ok(image);
                }
                earlier = grant.in_outage(config, cache);
            }
            if !state.pulls.contains_key(&request) {
                if !config.allows(&request.reference) {
                    return refuse("it is not from one of the executor's `registries`");
                }
                if let Err(full) = state.make_place(&request.tenant) {
                    return earlier.ok_or(full);
                }
                state.pulls.insert(request.clone(), self.start(request.clone()));
            }
            let pull = &state.pulls[&request];
            (pull.outcome.clone(), pull.started, earlier)
        };
        let mut outcome = Outcome::clone(&waiter);
        let ended = async {
            let ended = outcome.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
            ended.unwrap_or_else(|| Err(Error::stopped()))
        };
        match earlier {
            Some(image) => {
                timeout_at((started + OUTAGE_WAIT).into(), ended).await.unwrap_or(Ok(image))
            }
            None => ended.await,
        }
    }

    fn start(&self, request: Request) -> Pull {
        let (sender, outcome) = watch::channel(None);
        let (puller, state, started) = (self.puller.clone(), self.state.clone(), Instant::now());
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        let task = tasks.spawn(async move {
            let pull = puller.pull(&request.reference, &request.tenant, request.login.clone());
            let give_way = async {
                loop {
                    puller.in_flight.shortage.notified().await;
                    state.lock().stop_if_abandoned(&request);
                }
            };
            let late = |_| Err(Error::Unavailable(format!("it took over {PULL_TIMEOUT:?}")).into());
            let pulled = tokio::select! {
                pulled = timeout(PULL_TIMEOUT, pull) => pulled.unwrap_or_else(late),
                never = give_way => never,
            };
            let mut state = state.lock();
            // If this pull was stopped as it ended, the request may already have another.
            if state.pulls.get(&request).is_some_and(|it| it.task.id() == tokio::task::id()) {
                state.pulls.remove(&request);
                sender.send_replace(Some(state.settle(request, started, pulled, &puller)));
            }
        });
        Pull { outcome: Arc::new(outcome), started, task }
    }
}

impl fmt::Debug for Images {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Images")
            .field("folder", &self.puller.cache.folder())
            .finish_non_exhaustive()
    }
}
