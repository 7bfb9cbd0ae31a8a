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
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::cache::Cache;
use crate::error::{Error, Result, refuse};
use crate::image::WeakImage;
use crate::pull::Puller;
use crate::{Config, Image, Login, Reference};

const MAX_GRANTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_PULLS: usize = 64;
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
    pulls: HashMap<Request, Outcome>,
}

/// A registry's answer to a request.
struct Grant {
    image: WeakImage,
    asked: Instant,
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
    /// pull, which goes on even if all of them give up.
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
        let mut outcome = {
            let mut state = self.state.lock();
            if let Some(grant) = state.grants.get_mut(&request)
                && grant.asked.elapsed() < config.recheck_after
                && let Some(image) = grant.image.upgrade(cache)
            {
                return Ok(image);
            }
            match state.pulls.get(&request) {
                Some(outcome) => outcome.clone(),
                None if !config.allows(&request.reference) => {
                    return refuse("it is not from one of the executor's `registries`");
                }
                None if state.pulls.len() >= MAX_PULLS => {
                    return Err(Error::Unavailable(format!("{MAX_PULLS} pulls are under way")));
                }
                None => {
                    let outcome = self.start(request.clone());
                    state.pulls.insert(request, outcome.clone());
                    outcome
                }
            }
        };
        let ended = outcome.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        ended.unwrap_or_else(|| Err(Error::Unavailable("the pull was stopped".into())))
    }

    fn start(&self, request: Request) -> Outcome {
        let (sender, outcome) = watch::channel(None);
        let (puller, state) = (self.puller.clone(), self.state.clone());
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(async move {
            let asked = Instant::now();
            let pull =
                timeout(PULL_TIMEOUT, puller.pull(&request.reference, request.login.clone()));
            let late = |_| Err(Error::Unavailable(format!("it took over {PULL_TIMEOUT:?}")));
            let pulled = pull.await.unwrap_or_else(late);
            let mut state = state.lock();
            state.pulls.remove(&request);
            if let Ok(image) = &pulled {
                tracing::debug!(image = %request.reference, took = ?asked.elapsed(), "pulled");
                state.grants.put(request, Grant { image: image.downgrade(), asked });
            }
            sender.send_replace(Some(pulled));
        });
        outcome
    }
}

impl fmt::Debug for Images {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Images")
            .field("folder", &self.puller.cache.folder())
            .finish_non_exhaustive()
    }
}
