//! One pull: from a reference to the layers in the cache.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock, Weak};

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::cache::{Cache, HeldLayer};
use crate::digest::Digest;
use crate::error::{Error, Result, blocking, refuse};
use crate::in_flight::{Claim, InFlight};
use crate::layer::Budget;
use crate::login::read_logins;
use crate::manifest::{Descriptor, ImageConfig, Manifest};
use crate::reference::Version;
use crate::registry::{Session, Transport};
use crate::{Config, Image, Login, Reference};

const MAX_NESTED_INDEXES: usize = 4;
const LAYERS_AT_ONCE: usize = 3;

type DownloadLock = tokio::sync::Mutex<()>;

/// Why a pull gave no image.
pub(crate) struct Failure {
    pub(crate) error: Error,
    /// The registry gave neither its consent nor a refusal.
    pub(crate) is_outage: bool,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, is_outage: false }
    }
}

pub(crate) struct Puller {
    pub(crate) config: Config,
    pub(crate) cache: Arc<Cache>,
    pub(crate) in_flight: Arc<InFlight>,
    /// Made for the first pull, since most executors never need the system's authorities.
    transport: OnceLock<Result<Transport>>,
    /// By registry too, so that a slow registry holds up only those who chose it.
    downloads: Mutex<HashMap<(String, Digest), Weak<DownloadLock>>>,
}

impl Puller {
    /// Tries the files that the config names. Blocks.
    pub(crate) fn new(config: Config, cache: Arc<Cache>) -> Result<Self> {
        config.logins_file.as_deref().map(read_logins).transpose()?;
        let in_flight = InFlight::new(config.cache_size.0);
        let puller = Self {
            config,
            cache,
            in_flight,
            transport: OnceLock::new(),
            downloads: Mutex::default(),
        };
        if puller.config.ca.is_some() {
            puller.transport()?;
        }
        Ok(puller)
    }

    fn transport(&self) -> Result<&Transport> {
        let made = self.transport.get_or_init(|| Transport::new(self.config.ca.as_deref()));
        made.as_ref().map_err(Error::clone)
    }

    pub(crate) async fn pull(
        self: &Arc<Self>,
        reference: &Reference,
        tenant: &str,
        login: Option<Login>,
    ) -> Result<Image, Failure> {
        let (registry, this) = (&reference.registry, self.clone());
        // The file is read for every pull, since some registries' passwords last only hours.
        let prepare = move || {
            this.transport()?;
            this.config.logins_file.as_deref().map(read_logins).transpose()
        };
        let operators_login = blocking(prepare).await?.and_then(|mut all| all.remove(registry));
        let is_configured = operators_login.is_some()
            || self.config.registries.is_some()
            || self.config.is_plain(registry);
        let login = login.or(operators_login);
        let session = Session::new(self.transport()?, &self.config, reference, login)?;
        match self.pull_with(&session, reference, tenant).await {
            // With no sign that this registry exists, a wrong name is likelier than an outage.
            Err(Error::Unavailable(cause))
                if !(is_configured
                    || session.has_answered()
                    || self.cache.has_any_from(registry)) =>
            {
                Err(Error::Refused(cause).into())
            }
            Err(error @ Error::Unavailable(_)) => {
                Err(Failure { error, is_outage: session.met_outage() })
            }
            outcome => Ok(outcome?),
        }
    }

    async fn pull_with(
        &self,
        session: &Session<'_>,
        reference: &Reference,
        tenant: &str,
    ) -> Result<Image> {
        let (config, layers) = find_manifest(session, reference.version.clone()).await?;
        let config = ImageConfig::parse(&session.document(&config).await?, layers.len())?;
        // An overlay takes a folder only once, and a repeated layer hides all of its lower copy.
        let mut seen = HashSet::new();
        let distinct: Vec<_> =
            layers.iter().rev().filter(|it| seen.insert(it.digest)).cloned().collect();
        let limit = self.config.cache_size.0;
        let downloads = Budget::new(limit);
        distinct.iter().try_for_each(|it| downloads.spend(it.size))?;

        // Held from the start, or making room for one layer could evict another of this image.
        let _cached: Vec<_> = distinct.iter().filter_map(|it| self.cache.hold(it.digest)).collect();
        let budget = &Arc::new(Budget::new(limit));
        let fetch = |blob: Descriptor| async move {
            let claim = self.in_flight.claim(tenant);
            let fetched =
                self.layer(session, &reference.registry, &blob, budget.clone(), claim).await;
            fetched.map_err(|cause| cause.about(format_args!("layer {}", blob.digest)))
        };
        // Nothing can evict the new layers while the pull lasts, so they count until it ends.
        let (held, _claims): (Vec<_>, Vec<_>) =
            stream::iter(distinct).map(fetch).buffered(LAYERS_AT_ONCE).try_collect().await?;
        let found: HashMap<_, _> = held.iter().map(|it| (it.digest, it.unpacked.diff_id)).collect();
        for (blob, diff_id) in layers.iter().zip(config.diff_ids) {
            if found[&blob.digest] != diff_id {
                return refuse(format!(
                    "layer {} does not have the diff ID {diff_id}",
                    blob.digest
                ));
            }
        }
        Ok(Image::new(held, config.environment.into()))
    }

    /// Anyone can write a manifest that names a cached layer, and run a registry that claims to
    /// have it. So only the word of a registry that has sent the layer spares its download.
    async fn layer(
        &self,
        session: &Session<'_>,
        registry: &str,
        blob: &Descriptor,
        budget: Arc<Budget>,
        mut claim: Claim,
    ) -> Result<(HeldLayer, Claim)> {
        let (digest, cache) = (blob.digest, self.cache.clone());
        let turn = self.download_lock(registry, digest).lock_owned().await;
        let cached = cache.hold(digest);
        let is_vouched_for = cached.as_ref().is_some_and(|it| it.came_from(registry))
            && session.offers(blob).await?;
        let file = match is_vouched_for {
            true => None,
            false => Some(session.download(blob, cache.folder(), &claim).await?),
        };
        let registry = registry.to_string();
        // Unpacking is on a thread of its own, which would outlast a pull that is stopped.
        let running = Arc::new(());
        let pull = Arc::downgrade(&running);
        blocking(move || {
            let _turn = turn;
            let layer = match (cached.or_else(|| cache.hold(digest)), file) {
                (Some(layer), _) => budget.spend(layer.size).map(|()| layer)?,
                (None, file) => {
                    let (file, _downloaded) =
                        file.expect("a layer that is not cached was downloaded");
                    cache.insert(digest, file, &registry, &mut |bytes| {
                        pull.upgrade().ok_or_else(Error::stopped)?;
                        budget.spend(bytes)?;
                        claim.grow(bytes)
                    })?
                }
            };
            layer.note_pull(&registry).map_err(Error::disk)?;
            Ok((layer, claim))
        })
        .await
    }

    fn download_lock(&self, registry: &str, digest: Digest) -> Arc<DownloadLock> {
        let mut locks = self.downloads.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let known = locks.entry((registry.into(), digest)).or_default();
        let lock = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&lock);
        lock
    }
}

/// The config and the layers of the image for this host.
async fn find_manifest(
    session: &Session<'_>,
    mut version: Version,
) -> Result<(Descriptor, Vec<Descriptor>)> {
    for _ in 0..=MAX_NESTED_INDEXES {
        match Manifest::parse(&session.manifest(&version).await?)? {
            Manifest::Index(digest) => version = Version::Digest(digest),
            Manifest::Image { config, layers } => return Ok((config, layers)),
        }
    }
    refuse(format!("its indexes are nested more than {MAX_NESTED_INDEXES} deep"))
}
