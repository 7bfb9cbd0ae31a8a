//! Getting an action's inputs onto the local disk, at a cost that follows what is new in them.
//!
//! The large parts of a tree become [layers](layers), which the sandbox mounts. The rest is copied
//! file by file into the workspace, as is all of the tree where nothing can be mounted.

mod cache;
mod fetch;
mod folder;
mod layers;
mod split;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use headrace_cas::{Cas, Digest};
use tokio::sync::oneshot;

use self::cache::Cache;
pub(crate) use self::cache::Pinned;
use self::fetch::Fetcher;
use self::folder::{Contents, Folders};
pub(crate) use self::folder::{Folder, Node};
pub(crate) use self::layers::Layer;
use self::layers::Layers;
use self::split::Part;
use crate::Config;
use crate::fault::{Fault, Result, blocking};
use crate::interrupt::{Phase, RaiseOnDrop};
use crate::sandbox::Host;
use crate::workspace;

/// A tree that is on the disk, and stays there while this lives.
pub(crate) struct Fetched {
    pub(crate) tree: Arc<Folder>,
    pub(crate) layers: Vec<Layer>,
    /// All of the tree that is in no layer.
    pub(crate) rest: Arc<Folder>,
    /// The files of `rest`.
    pub(crate) files: Pinned,
}

pub(crate) struct Inputs {
    cas: Cas,
    fetcher: Arc<Fetcher>,
    folders: Folders,
    /// `None` where layers cannot be mounted.
    layers: Option<Layers>,
    /// Locked while evicted layers are being removed.
    removal: Arc<parking_lot::Mutex<()>>,
    max_input_size: ByteSize,
    phase_timeout: Duration,
}

impl Inputs {
    /// Blocks.
    pub(crate) fn open(
        cache: &Path,
        work: &Path,
        host: &Host,
        config: &Config,
        cas: Cas,
    ) -> io::Result<Self> {
        let cache = Cache::open(cache, config.cache_size.0)?;
        let mut mounts = host.isolated && !config.copy_inputs;
        if mounts && let Err(cause) = workspace::try_mounting(work, host) {
            tracing::warn!(%cause, "large input folders must be copied file by file, which is slow");
            mounts = false;
        }
        Ok(Self {
            fetcher: Fetcher::new(cache, cas.clone(), config.phase_timeout),
            folders: Folders::default(),
            layers: mounts.then(|| Layers::new(work, host.identity, config.folder_cache_size.0)),
            removal: Arc::default(),
            max_input_size: config.max_input_size,
            phase_timeout: config.phase_timeout,
            cas,
        })
    }

    /// Whether a large blob is on its way, or has arrived within `time`.
    pub(crate) fn has_streamed_within(&self, time: Duration) -> bool {
        self.fetcher.has_streamed_within(time)
    }

    /// Without `may_mount`, the tree has no layers.
    pub(crate) async fn fetch(&self, root: Digest, may_mount: bool) -> Result<Fetched> {
        let tree = self.folders.load(&self.cas, root).await?;
        let (size, limit) = (ByteSize(tree.size_bytes), self.max_input_size);
        if size > limit {
            return Err(Fault::invalid(format!("the inputs come to {size}; the limit is {limit}")));
        }
        let (layers, rest) = match self.layers.as_ref().filter(|_| may_mount) {
            None => (Vec::new(), tree.clone()),
            Some(cache) => {
                let (parts, rest) = split::split(&tree);
                match self.stage_layers(cache, parts).await {
                    Ok(layers) => (layers, rest),
                    // Fetching the whole tree names all that is missing, not only one part's files.
                    Err(Fault::Action(_)) => (Vec::new(), tree.clone()),
                    Err(fault) => return Err(fault),
                }
            }
        };
        let mut contents = Contents::default();
        contents.add(&Node::Folder(rest.clone()));
        Ok(Fetched { tree, layers, rest, files: self.fetcher.fetch(contents.files).await? })
    }

    async fn stage_layers(&self, cache: &Layers, parts: Vec<Part>) -> Result<Vec<Layer>> {
        if parts.is_empty() {
            return Ok(Vec::new());
        }
        let (layers, evicted) = cache.assign(&parts);
        if !evicted.is_empty() {
            // The action waits only if earlier removals have not kept up.
            let (removal, (started, has_started)) =
                (self.removal.clone(), oneshot::channel::<()>());
            tokio::task::spawn_blocking(move || {
                let _turn = removal.lock();
                drop(started);
                evicted.iter().for_each(|layer| layer.folder.blocking_lock().clear());
            });
            let _ = has_started.await;
        }
        // One at a time: a part's files are pinned only while it is staged, so no action holds
        // room in the cache while it waits for more.
        for (layer, part) in layers.iter().zip(parts) {
            self.stage_layer(layer, part).await?;
        }
        Ok(layers)
    }

    async fn stage_layer(&self, layer: &Layer, Part { path, folder }: Part) -> Result<()> {
        // Those who want the same part wait here for the first of them.
        let mut layer = layer.folder.clone().lock_owned().await;
        layer.check();
        if layer.holds(&path, &folder) {
            return Ok(());
        }
        let mut lacking = Contents::default();
        layer.for_each_lacking(&folder, &mut |node| lacking.add(node));
        let files = self.fetcher.fetch(lacking.files).await?;
        let (raise, timeout) = (RaiseOnDrop::new()?, self.phase_timeout);
        let interrupt = raise.0.clone();
        blocking(move || {
            let phase = Phase::start("staging the inputs", &interrupt, timeout);
            layer
                .stage(path, &folder, &files, &phase)
                .map_err(|error| files.blame(&error, &interrupt))
        })
        .await
    }
}
