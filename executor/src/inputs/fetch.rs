//! Filling the cache from the store: each blob once, and small ones in batches.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::sync::Arc;
use std::time::{Duration, Instant};

use headrace_cas::{Cas, Digest, MAX_BATCH_BYTES, transfer_time};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::cache::{Cache, CachedFile, Pinned, State, Transfer};
use crate::fault::{Fault, Result, blocking};
use crate::interrupt::overdue;
use crate::workspace::input_mode;

/// Bounds the open files and the memory of all transfers together.
const MAX_TRANSFERS: usize = 8;

pub(super) struct Fetcher {
    cache: Arc<Cache>,
    cas: Cas,
    permits: Semaphore,
    timeout: Duration,
    /// Each download of a large blob holds a clone.
    streams: Arc<()>,
    stream_arrived_at: Mutex<Option<Instant>>,
}

impl Fetcher {
    pub(super) fn new(cache: Arc<Cache>, cas: Cas, timeout: Duration) -> Arc<Self> {
        let (permits, (streams, stream_arrived_at)) =
            (Semaphore::new(MAX_TRANSFERS), Default::default());
        Arc::new(Self { cache, cas, permits, timeout, streams, stream_arrived_at })
    }

    /// Whether a large blob is on its way, or has arrived within `time`.
    pub(super) fn has_streamed_within(&self, time: Duration) -> bool {
        Arc::strong_count(&self.streams) > 1
            || self.stream_arrived_at.lock().is_some_and(|at| at.elapsed() < time)
    }

    /// Resolves once every file is in the cache. `wanted` says which are to be executable.
    pub(super) async fn fetch(self: &Arc<Self>, wanted: HashMap<Digest, bool>) -> Result<Pinned> {
        let pinned = self.cache.admit(wanted).await?;
        let mut missing = Vec::new();
        // A transfer that we join may have asked the store before our client's upload, so a blob
        // is missing only if a second one, begun after the first, does not find it either.
        for _ in 0..2 {
            let transfers = self.start_transfers(&pinned);
            if transfers.is_empty() {
                return Ok(pinned);
            }
            for mut transfer in transfers {
                let ended = transfer.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
                ended.unwrap_or_else(|| Err(Fault::Service("a download was stopped".into())))?;
            }
            let index = self.cache.index.lock();
            let absent = |digest: &Digest| !matches!(index.entries[digest].state, State::Ready);
            missing = pinned.files.keys().copied().filter(absent).collect();
        }
        if missing.is_empty() {
            return Ok(pinned);
        }
        missing.sort_unstable();
        Err(headrace_cas::Error::Missing(missing).into())
    }

    /// Gives the transfers to wait for, both new and under way. They run as tasks of their own, so
    /// that cancelling one action does not fail another that needs the same blob.
    fn start_transfers(self: &Arc<Self>, pinned: &Pinned) -> Vec<Transfer> {
        let mut index = self.cache.index.lock();
        let (mut transfers, mut absent) = (Vec::new(), Vec::new());
        for (digest, file) in &pinned.files {
            match &index.entries[digest].state {
                State::Ready => {}
                State::Coming(transfer) => transfers.push(transfer.clone()),
                State::Unchecked => absent.push(*file),
            }
        }
        let mut started = Vec::new();
        for batch in crate::batch::by_size(absent, |file| file.digest.size_bytes()) {
            let (sender, transfer) = watch::channel(None);
            for file in &batch {
                let coming = State::Coming(transfer.clone());
                index.entries.entry(file.digest).and_modify(|entry| entry.state = coming);
            }
            let files = batch.iter().map(|file| (file.digest, file.executable));
            started.push((self.cache.pin(&mut index, files), sender));
            transfers.push(transfer);
        }
        drop(index);
        for (batch, sender) in started {
            let fetcher = self.clone();
            tokio::spawn(async move { sender.send(Some(fetcher.transfer(batch).await)) });
        }
        transfers
    }

    async fn transfer(self: Arc<Self>, batch: Pinned) -> Result<()> {
        let _permit = self.permits.acquire().await;
        let download = self.download(batch.files.values().copied().collect());
        let size_bytes = batch.files.keys().map(Digest::size_bytes).sum();
        let limit = self.timeout.saturating_add(transfer_time(size_bytes));
        let late = |_| Err(overdue("a download", limit).into());
        let missing = tokio::time::timeout(limit, download).await.unwrap_or_else(late);
        let mut index = self.cache.index.lock();
        for digest in batch.files.keys() {
            let arrived = missing.as_ref().is_ok_and(|missing| !missing.contains(digest));
            let state = if arrived { State::Ready } else { State::Unchecked };
            index.entries.entry(*digest).and_modify(|entry| entry.state = state);
        }
        missing.map(drop)
    }

    /// Gives the blobs that the store lacks.
    async fn download(&self, mut files: Vec<CachedFile>) -> Result<Vec<Digest>> {
        let cache = self.cache.clone();
        let files = blocking(move || {
            files.retain(|file| !is_sound(&cache, file));
            Ok(files)
        })
        .await?;
        let cache = self.cache.clone();
        if let [file] = files[..]
            && file.digest.size_bytes() > MAX_BATCH_BYTES
        {
            let target = blocking(move || Ok(create(&cache, &file)?)).await?;
            let _stream = self.streams.clone();
            return match self.cas.download(file.digest, target).await {
                Ok(()) => {
                    *self.stream_arrived_at.lock() = Some(Instant::now());
                    Ok(Vec::new())
                }
                Err(headrace_cas::Error::Missing(missing)) => Ok(missing),
                Err(error) => Err(error.into()),
            };
        }
        let digests: Vec<_> = files.iter().map(|file| file.digest).collect();
        let blobs = self.cas.try_read(&digests).await?;
        blocking(move || {
            let mut missing = Vec::new();
            for (file, blob) in files.iter().zip(blobs) {
                match blob {
                    Some(blob) => create(&cache, file)?.write_all(&blob)?,
                    None => missing.push(file.digest),
                }
            }
            Ok(missing)
        })
        .await
    }
}

/// Whether a file that is there already has the right mode and content.
fn is_sound(cache: &Cache, file: &CachedFile) -> bool {
    File::open(cache.path(file)).is_ok_and(|found| {
        let mode = found.metadata().map(|it| it.permissions().mode() & 0o7777).ok();
        mode == Some(input_mode(file.executable))
            && Digest::of_file(file.digest.function(), &found).ok() == Some(file.digest)
    })
}

fn create(cache: &Cache, file: &CachedFile) -> io::Result<File> {
    let path = cache.path(file);
    let created = File::create_new(&path).or_else(|_| {
        // A torn file is in the way, or somebody has removed the folder to make room.
        let _ = fs::remove_file(&path);
        DirBuilder::new().recursive(true).mode(0o700).create(path.with_file_name(""))?;
        File::create_new(&path)
    })?;
    created.set_permissions(Permissions::from_mode(input_mode(file.executable)))?;
    Ok(created)
}
