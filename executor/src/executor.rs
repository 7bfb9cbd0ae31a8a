//! Starting an executor, and its life until it has drained.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use headrace_cas::Cas;
use headrace_client::{Client, WorkerSpec};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::action::{ActionRunner, Stage};
use crate::dispatch::{Dispatcher, GatewayMonitor};
use crate::inputs::Inputs;
use crate::root::{IMAGES_FOLDER, Roots};
use crate::sandbox::Host;
use crate::slot::Slots;
use crate::{Config, Error, platform, workspace};

/// How long a stopping executor tries to hand its actions back. After that their leases expire.
const HAND_BACK_TIMEOUT: Duration = Duration::from_secs(5);
/// Marks a folder as an executor's, holds its lock, and keeps the tag of its default name.
const TAG_FILE: &str = "executor.tag";

/// A worker that runs actions.
pub struct Executor {
    runner: Arc<ActionRunner>,
    slots: Arc<Slots>,
    stage: watch::Sender<Stage>,
    isolated: bool,
    _lock: File,
}

impl Executor {
    /// Takes the folder `data` for itself and tries the sandbox. It claims nothing until it
    /// [runs](Self::run), and needs neither the engine nor the store to be up.
    pub async fn start(
        data: impl Into<PathBuf>,
        config: Config,
        client: Client,
        cas: Cas,
    ) -> Result<Self, Error> {
        let data = data.into();
        let started = spawn_blocking(move || Self::open(&data, config, client, cas)).await;
        started.map_err(|cause| Error::Sandbox(cause.to_string()))?
    }

    fn open(path: &Path, config: Config, client: Client, cas: Cas) -> Result<Self, Error> {
        config.validate()?;
        let unusable = |cause| Error::Data { path: path.into(), cause };
        let (lock, tag) = take_folder(path).map_err(unusable)?;
        let data = path.canonicalize().map_err(unusable)?;

        let work = data.join("work");
        workspace::renew_folder(&work).map_err(unusable)?;
        headrace_cas::store::spread_subfolders(&work);
        let host = Host::probe(&config, &data, &work)?;
        let spec = platform::describe(&config, &host, &tag);
        spec.validate().map_err(|refusal| Error::Config(refusal.message))?;
        let inputs = Inputs::open(&data.join("cache"), &work, &host, &config, cas.clone());
        let (inputs, roots) = (inputs.map_err(unusable)?, Roots::open(&data, &host, &config)?);
        let isolated = host.isolated;
        let slots = Slots::new(platform::slots(&config), work, host, &config);
        let (stage, watched) = watch::channel(Stage::Serving);
        let gateway = GatewayMonitor::new(cas.clone());
        let meter = crate::Meter::new(slots.count(), gateway.subscribe());
        let runner = Arc::new(ActionRunner {
            client,
            cas,
            gateway,
            inputs,
            roots,
            meter,
            spec,
            config,
            stage: watched,
            faults: Default::default(),
        });
        Ok(Self { runner, slots, stage, isolated, _lock: lock })
    }

    /// What it tells the engine of itself, detected properties included.
    pub fn spec(&self) -> &WorkerSpec {
        &self.runner.spec
    }

    /// How many actions it runs at once.
    pub fn slots(&self) -> u32 {
        self.slots.count()
    }

    /// Its counts, which can be read while it runs.
    pub fn meter(&self) -> crate::Meter {
        self.runner.meter.clone()
    }

    /// Whether its actions get namespaces of their own.
    pub fn is_isolated(&self) -> bool {
        self.isolated
    }

    /// Works until `stop` resolves, then drains: it claims no more, lets running actions finish,
    /// and hands back those that outlast [`Config::drain_timeout`], with no attempt spent.
    ///
    /// It waits out any outage of the engine or the store. While the store is unusable it claims
    /// nothing, and hands back the actions that it cannot finish. Dropping the future kills the
    /// running actions.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        tokio::select! {
            biased;
            never = self.runner.gateway.run() => match never {},
            outcome = self.serve_and_drain(stop) => outcome,
        }
    }

    async fn serve_and_drain(&self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let mut dispatcher = Dispatcher::new(self.runner.clone(), self.slots.clone());
        let outcome = tokio::select! {
            biased;
            () = stop => Ok(()),
            refusal = dispatcher.serve() => Err(refusal.into()),
        };
        self.stage.send_replace(Stage::Draining);
        let _ = timeout(self.runner.config.drain_timeout, dispatcher.finished()).await;
        self.stage.send_replace(Stage::Evicting);
        let hand_back = async {
            dispatcher.finished().await;
            let client = &self.runner.client;
            !client.is_connected() || client.flush().await.is_ok()
        };
        if timeout(HAND_BACK_TIMEOUT, hand_back).await != Ok(true) {
            tracing::warn!("the engine did not confirm that the executor has stopped");
        }
        let slots = self.slots.clone();
        let _ = spawn_blocking(move || slots.close()).await;
        outcome
    }
}

impl fmt::Debug for Executor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executor").field("spec", self.spec()).finish_non_exhaustive()
    }
}

/// Locks the folder and reads its tag.
fn take_folder(data: &Path) -> io::Result<(File, String)> {
    fs::create_dir_all(data)?;
    let path = data.join(TAG_FILE);
    // The executor empties these, which must never befall a user's own.
    let taken = ["work", "work.old", "cache", IMAGES_FOLDER]
        .into_iter()
        .find(|name| data.join(name).exists());
    if let Some(name) = taken.filter(|_| !path.exists()) {
        return Err(io::Error::other(format!("it has a {name:?} that no executor made")));
    }
    let lock = File::options().create(true).append(true).open(&path)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::other("another executor is using it"),
        TryLockError::Error(error) => error,
    })?;
    let mut tag = String::from_utf8(fs::read(&path)?).unwrap_or_default();
    if u32::from_str_radix(&tag, 16).is_err() {
        tag = format!("{:08x}", fastrand::u32(..));
        fs::write(&path, &tag)?;
    }
    Ok((lock, tag))
}
