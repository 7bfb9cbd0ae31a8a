//! Which input files are on the local disk, which are in use, and which go next.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytesize::ByteSize;
use headrace_cas::{Digest, DigestFunction};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::fault::{Fault, Result};
use crate::interrupt::Interrupt;

const BLOCK_BYTES: u64 = 4096;

/// Ends with the outcome of one transfer. Blobs that the store lacks are no fault here.
pub(super) type Transfer = watch::Receiver<Option<Result<()>>>;

/// A blob's place in the cache.
#[derive(Clone, Copy, Debug)]
pub(super) struct CachedFile {
    pub(super) digest: Digest,
    /// Its mode, which is part of its name.
    pub(super) executable: bool,
    /// Never used twice, so that removing an evicted file cannot hit its successor.
    serial: u64,
}

impl CachedFile {
    fn name(&self) -> String {
        let Self { digest, executable, serial } = self;
        let (function, size) = (digest.function().name(), digest.size_bytes());
        format!("{function}-{}-{size}-{executable}-{serial}", digest.hex())
    }

    fn parse(name: &str) -> Option<Self> {
        let [function, hex, size, executable, serial] = name.split('-').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let function = *DigestFunction::ALL.iter().find(|known| known.name() == function)?;
        let digest = Digest::parse(function, hex, size.parse().ok()?).ok()?;
        let serial = serial.parse().ok().filter(|serial| *serial < u64::MAX / 2)?;
        Some(Self { digest, executable: executable.parse().ok()?, serial })
    }
}

#[derive(Debug)]
pub(super) enum State {
    /// The file is absent, or was left by an earlier run and may be torn: nothing here is synced.
    Unchecked,
    Coming(Transfer),
    Ready,
}

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) file: CachedFile,
    pub(super) state: State,
    pins: u32,
    /// Its key among the idle, while it has no pin.
    idle_since: u64,
}

#[derive(Debug, Default)]
pub(super) struct Index {
    pub(super) entries: HashMap<Digest, Entry>,
    idle: BTreeMap<u64, Digest>,
    size_bytes: u64,
    pinned_bytes: u64,
    clock: u64,
}

impl Index {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn insert(&mut self, file: CachedFile) {
        let entry = Entry { file, state: State::Unchecked, pins: 0, idle_since: file.serial };
        self.size_bytes += disk_bytes(&file.digest);
        self.idle.insert(file.serial, file.digest);
        self.entries.insert(file.digest, entry);
    }

    fn pin(&mut self, digest: Digest, executable: bool) -> CachedFile {
        if !self.entries.contains_key(&digest) {
            let serial = self.tick();
            self.insert(CachedFile { digest, executable, serial });
        }
        let entry = self.entries.get_mut(&digest).expect("the entry was just made");
        if entry.pins == 0 {
            self.idle.remove(&entry.idle_since);
            self.pinned_bytes += disk_bytes(&digest);
        }
        entry.pins += 1;
        entry.file
    }

    fn unpin(&mut self, digest: Digest) {
        let now = self.tick();
        let entry = self.entries.get_mut(&digest).expect("a pinned entry stays");
        entry.pins -= 1;
        if entry.pins == 0 {
            entry.idle_since = now;
            self.idle.insert(now, digest);
            self.pinned_bytes -= disk_bytes(&digest);
        }
    }

    fn evict(&mut self, max_bytes: u64) -> Vec<CachedFile> {
        let mut evicted = Vec::new();
        while self.size_bytes > max_bytes
            && let Some((_, digest)) = self.idle.pop_first()
        {
            self.size_bytes -= disk_bytes(&digest);
            evicted.extend(self.entries.remove(&digest).map(|entry| entry.file));
        }
        evicted
    }
}

fn disk_bytes(digest: &Digest) -> u64 {
    digest.size_bytes().div_ceil(BLOCK_BYTES).max(1) * BLOCK_BYTES
}

/// A folder of blobs with a size limit, which evicts the least recently used.
#[derive(Debug)]
pub(super) struct Cache {
    folder: PathBuf,
    max_bytes: u64,
    pub(super) index: Mutex<Index>,
    unpinned: Notify,
    /// Those who wait for room do so in turn, or small actions would starve a large one.
    turn: tokio::sync::Mutex<()>,
}

impl Cache {
    pub(super) fn open(folder: &Path, max_bytes: u64) -> io::Result<Arc<Self>> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut index = Index::default();
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let known = entry.file_name().to_str().and_then(CachedFile::parse).filter(|file| {
                !index.entries.contains_key(&file.digest) && !index.idle.contains_key(&file.serial)
            });
            match known {
                Some(file) => {
                    index.clock = index.clock.max(file.serial);
                    index.insert(file);
                }
                None => crate::workspace::remove_path(&entry.path())?,
            }
        }
        let evicted = index.evict(max_bytes);
        let (index, unpinned, turn) = (Mutex::new(index), Notify::new(), Default::default());
        let cache = Self { folder: folder.into(), max_bytes, index, unpinned, turn };
        cache.remove(&evicted);
        Ok(Arc::new(cache))
    }

    pub(super) fn path(&self, file: &CachedFile) -> PathBuf {
        self.folder.join(file.name())
    }

    fn remove(&self, evicted: &[CachedFile]) {
        for file in evicted {
            let _ = fs::remove_file(self.path(file));
        }
    }

    /// Makes room for all of `wanted` at once, so that two actions never hold half each and wait
    /// for the other.
    pub(super) async fn admit(self: &Arc<Self>, wanted: HashMap<Digest, bool>) -> Result<Pinned> {
        let total = wanted.keys().map(disk_bytes).fold(0, u64::saturating_add);
        if total > self.max_bytes {
            let (total, limit) = (ByteSize(total), ByteSize(self.max_bytes));
            let cause =
                format!("the inputs need {total}, and the executor's cache_size is {limit}");
            return Err(Fault::Service(cause));
        }
        let turn = self.turn.lock().await;
        let (pinned, evicted) = loop {
            let unpinned = self.unpinned.notified();
            if let Some(admitted) = self.try_admit(&wanted) {
                break admitted;
            }
            unpinned.await;
        };
        drop(turn);
        if !evicted.is_empty() {
            let cache = self.clone();
            let _ = tokio::task::spawn_blocking(move || cache.remove(&evicted)).await;
        }
        Ok(pinned)
    }

    fn try_admit(
        self: &Arc<Self>,
        wanted: &HashMap<Digest, bool>,
    ) -> Option<(Pinned, Vec<CachedFile>)> {
        let mut index = self.index.lock();
        let is_free = |digest: &&Digest| index.entries.get(digest).is_none_or(|it| it.pins == 0);
        let more_bytes: u64 = wanted.keys().filter(is_free).map(disk_bytes).sum();
        if index.pinned_bytes + more_bytes > self.max_bytes {
            return None;
        }
        let pinned = self.pin(&mut index, wanted.iter().map(|(digest, mode)| (*digest, *mode)));
        Some((pinned, index.evict(self.max_bytes)))
    }

    /// The result must not be dropped while `index` is locked.
    pub(super) fn pin(
        self: &Arc<Self>,
        index: &mut Index,
        files: impl Iterator<Item = (Digest, bool)>,
    ) -> Pinned {
        let files = files.map(|(digest, executable)| (digest, index.pin(digest, executable)));
        Pinned { cache: self.clone(), files: files.collect() }
    }
}

/// Files that the cache keeps for as long as this lives.
#[derive(Debug)]
pub(crate) struct Pinned {
    cache: Arc<Cache>,
    pub(super) files: HashMap<Digest, CachedFile>,
}

impl Pinned {
    /// Where one of the pinned files is.
    pub(crate) fn path(&self, digest: &Digest) -> Option<PathBuf> {
        self.files.get(digest).map(|file| self.cache.path(file))
    }

    /// The fault for a failure to stage these files. One of them may be damaged or gone, so the
    /// next action checks each before it trusts it.
    pub(crate) fn blame(&self, error: &io::Error, interrupt: &Interrupt) -> Fault {
        if interrupt.check().is_ok() {
            self.distrust();
        }
        Fault::Service(format!("cannot stage the inputs: {error}"))
    }

    fn distrust(&self) {
        let mut index = self.cache.index.lock();
        for digest in self.files.keys() {
            if let Some(entry @ Entry { state: State::Ready, .. }) = index.entries.get_mut(digest) {
                entry.state = State::Unchecked;
            }
        }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let mut index = self.cache.index.lock();
        self.files.keys().for_each(|digest| index.unpin(*digest));
        self.cache.unpinned.notify_waiters();
    }
}
