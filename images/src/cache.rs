//! Unpacked layers on disk, kept within a size.
//!
//! A layer is a folder `ID` and a record `ID.json`. The record is written only when the folder is
//! on stable storage, and is durably removed before the folder is touched. So after a crash or a
//! power cut, a folder that has a record is whole, and any other is thrown away.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufReader};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::error::{Error, Result};
use crate::layer::{self, Charge, Unpacked};

/// Raised when the same archive would be unpacked otherwise. Other records are thrown away.
const FORMAT: u32 = 1;
const MAX_REGISTRIES: usize = 16;

pub(crate) struct Cache {
    folder: PathBuf,
    limit: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    layers: HashMap<Digest, Entry>,
    /// Of the layers, and of those that are being unpacked.
    size: u64,
}

struct Entry {
    path: PathBuf,
    record: Record,
    holders: usize,
    used: SystemTime,
}

#[derive(Clone, Deserialize, Serialize)]
struct Record {
    format: u32,
    digest: Digest,
    size: u64,
    unpacked: Unpacked,
    /// The registries that have sent the layer's bytes, and so may say who can have it.
    registries: BTreeSet<String>,
}

/// A layer that stays in the cache while this lives.
pub(crate) struct HeldLayer {
    cache: Arc<Cache>,
    pub(crate) digest: Digest,
    /// Not used again after an eviction, so a mount of it cannot be mistaken for a new one.
    pub(crate) path: PathBuf,
    pub(crate) size: u64,
    pub(crate) unpacked: Unpacked,
}

impl Cache {
    /// Blocks.
    pub(crate) fn open(folder: &Path, limit: u64) -> io::Result<Arc<Self>> {
        // The layers are readable by all, so this is what keeps other users from private images.
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let folder = folder.canonicalize()?;
        let paths = fs::read_dir(&folder)?.map(|entry| Ok(entry?.path()));
        let paths = paths.collect::<io::Result<Vec<_>>>()?;
        let mut state = State::default();
        for entry in paths.iter().filter_map(|path| Entry::read(path)) {
            state.layers.entry(entry.record.digest).or_insert(entry);
        }
        state.size = state.layers.values().map(|it| it.record.size).sum();
        let kept: HashSet<_> =
            state.layers.values().flat_map(|it| [it.path.clone(), record_path(&it.path)]).collect();
        let (folders, files): (Vec<_>, Vec<_>) =
            paths.into_iter().filter(|it| !kept.contains(it)).partition(|it| it.is_dir());
        files.iter().try_for_each(fs::remove_file)?;
        if !files.is_empty() {
            File::open(&folder)?.sync_all()?;
        }
        folders.iter().try_for_each(fs::remove_dir_all)?;
        let cache = Arc::new(Self { folder, limit, state: Mutex::new(state) });
        cache.evict();
        Ok(cache)
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Does no I/O.
    pub(crate) fn hold(self: &Arc<Self>, digest: Digest) -> Option<HeldLayer> {
        self.state.lock().layers.get_mut(&digest).map(|entry| entry.hold(self))
    }

    pub(crate) fn has_any_from(&self, registry: &str) -> bool {
        self.state.lock().layers.values().any(|it| it.record.registries.contains(registry))
    }

    /// Unpacks a verified blob that `registry` sent. Blocks.
    pub(crate) fn insert(
        self: &Arc<Self>,
        digest: Digest,
        blob: File,
        registry: &str,
        spend: Charge<'_>,
    ) -> Result<HeldLayer> {
        let path = self.folder.join(format!("{:012x}", fastrand::u64(..1 << 48)));
        fs::create_dir(&path).map_err(Error::disk)?;
        let mut size = 0;
        let mut charge = |bytes| {
            spend(bytes)?;
            size += bytes;
            self.state.lock().size += bytes;
            self.evict();
            Ok(())
        };
        let unpacked = layer::unpack(BufReader::with_capacity(128 << 10, blob), &path, &mut charge);
        let stored = unpacked.and_then(|unpacked| {
            let registries = [registry.to_string()].into();
            let record = Record { format: FORMAT, digest, size, unpacked, registries };
            let sync = |folder: File| Ok(rustix::fs::syncfs(folder)?);
            File::open(&path)
                .and_then(sync)
                .and_then(|()| record.write(&path))
                .map_err(Error::disk)?;
            Ok(Entry { path: path.clone(), record, holders: 0, used: SystemTime::now() })
        });
        // Another registry may have sent the same layer meanwhile, and then that one stays.
        let held = stored.map(|it| self.state.lock().layers.entry(digest).or_insert(it).hold(self));
        if !held.as_ref().is_ok_and(|it| it.path == path) {
            self.state.lock().size -= size;
            self.remove(&path);
        }
        held
    }

    /// Removes the layers that nothing holds, longest unused first, until the rest fit. Blocks.
    fn evict(&self) {
        while let Some(path) = self.take_excess() {
            self.remove(&path);
        }
    }

    fn take_excess(&self) -> Option<PathBuf> {
        let mut state = self.state.lock();
        if state.size <= self.limit {
            return None;
        }
        let idle = state.layers.values().filter(|it| it.holders == 0);
        let digest = idle.min_by_key(|it| it.used)?.record.digest;
        let entry = state.layers.remove(&digest)?;
        state.size -= entry.record.size;
        Some(entry.path)
    }

    fn remove(&self, path: &Path) {
        let unrecorded = match fs::remove_file(record_path(path)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| File::open(&self.folder)?.sync_all()),
        };
        if let Err(cause) = unrecorded.and_then(|()| fs::remove_dir_all(path)) {
            tracing::warn!(path = %path.display(), %cause, "cannot remove an image's layer");
        }
    }
}

impl Entry {
    fn read(path: &Path) -> Option<Self> {
        let file = File::open(record_path(path)).ok().filter(|_| path.is_dir())?;
        let used = file.metadata().and_then(|it| it.modified()).ok()?;
        let record: Record = serde_json::from_reader(BufReader::new(file)).ok()?;
        (record.format == FORMAT).then(|| Self { path: path.into(), record, holders: 0, used })
    }

    fn hold(&mut self, cache: &Arc<Cache>) -> HeldLayer {
        self.holders += 1;
        let Record { digest, size, unpacked, .. } = self.record;
        HeldLayer { cache: cache.clone(), digest, path: self.path.clone(), size, unpacked }
    }
}

impl Record {
    /// Needs no sync: a record that a power cut leaves empty or cut short does not parse.
    fn write(&self, layer: &Path) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(layer.parent().unwrap_or(layer))?;
        io::Write::write_all(&mut file, &serde_json::to_vec(self)?)?;
        Ok(file.persist(record_path(layer)).map(drop)?)
    }
}

fn record_path(layer: &Path) -> PathBuf {
    layer.with_extension("json")
}

impl HeldLayer {
    fn with_entry<T>(&self, work: impl FnOnce(&mut Entry) -> T) -> T {
        work(self.cache.state.lock().layers.get_mut(&self.digest).expect("a held layer stays"))
    }

    pub(crate) fn came_from(&self, registry: &str) -> bool {
        self.with_entry(|entry| entry.record.registries.contains(registry))
    }

    /// Records that `registry` has sent the layer. The record's time gives the order of eviction
    /// after a restart. Blocks.
    pub(crate) fn note_pull(&self, registry: &str) -> io::Result<()> {
        let (is_new, record) = self.with_entry(|Entry { record, .. }| {
            let known = &mut record.registries;
            (known.len() < MAX_REGISTRIES && known.insert(registry.into()), record.clone())
        });
        if is_new {
            return record.write(&self.path);
        }
        File::open(record_path(&self.path))?.set_modified(SystemTime::now())
    }
}

impl Drop for HeldLayer {
    fn drop(&mut self) {
        let is_idle = self.with_entry(|entry| {
            entry.holders -= 1;
            entry.used = SystemTime::now();
            entry.holders == 0
        });
        if is_idle && self.cache.state.lock().size > self.cache.limit {
            let cache = self.cache.clone();
            match tokio::runtime::Handle::try_current() {
                Ok(runtime) => drop(runtime.spawn_blocking(move || cache.evict())),
                Err(_) => cache.evict(),
            }
        }
    }
}
