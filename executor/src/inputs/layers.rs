//! The cache of layers: large parts of input trees, kept on the disk to be mounted in one step.
//!
//! Any number of actions can mount a layer that has their part at their path. An idle layer can be
//! moved to another path, or changed into a similar part, at the cost of the difference.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use headrace_cas::Digest;
use lru::LruCache;
use parking_lot::Mutex;

use super::split::{MIN_PART_WEIGHT, Part};
use crate::sandbox::Identity;
use crate::workspace::LayerFolder;

const MAX_LAYERS: usize = 1024;
const BLOCK_BYTES: u64 = 4096;
/// Comparing a part with a layer can take as long as listing the part.
const MAX_COMPARISONS: usize = 8;
const REMEMBERED_PARTS: NonZero<usize> = NonZero::new(4096).unwrap();

/// The cache leaves a layer as it is for as long as anyone else has one of these.
#[derive(Clone, Debug)]
pub(crate) struct Layer {
    /// Where its tree is, from the executor's work folder.
    pub(crate) name: String,
    pub(super) folder: Arc<tokio::sync::Mutex<LayerFolder>>,
}

/// What a layer holds, or will once its user has staged it.
struct Entry {
    layer: Layer,
    part: Digest,
    path: Vec<String>,
    weight: u64,
    disk_bytes: u64,
}

impl Entry {
    fn is_idle(&self) -> bool {
        Arc::strong_count(&self.layer.folder) == 1
    }
}

pub(super) struct Layers {
    work: PathBuf,
    owner: Option<Identity>,
    max_bytes: u64,
    index: Mutex<Index>,
}

struct Index {
    /// The least recently used comes first.
    entries: Vec<Entry>,
    /// Whether each recent part was asked for more than once.
    is_repeated: LruCache<Digest, bool>,
}

impl Layers {
    pub(super) fn new(work: &Path, owner: Option<Identity>, max_bytes: u64) -> Self {
        let index = Index { entries: Vec::new(), is_repeated: LruCache::new(REMEMBERED_PARTS) };
        Self { work: work.into(), owner, max_bytes, index: Mutex::new(index) }
    }

    /// A layer for each part, yet to be staged, and those evicted for them, yet to be cleared.
    pub(super) fn assign(&self, parts: &[Part]) -> (Vec<Layer>, Vec<Layer>) {
        let mut index = self.index.lock();
        // Exact matches go first, or another part could take one and change it.
        let exact: Vec<_> = parts.iter().map(|part| index.take(part, Index::find_equal)).collect();
        let layers = parts.iter().zip(exact).map(|(part, exact)| {
            exact.or_else(|| index.take(part, Index::find_similar)).unwrap_or_else(|| {
                let (name, folder) = LayerFolder::new(&self.work, self.owner);
                index.put(Layer { name, folder: Arc::new(folder.into()) }, part)
            })
        });
        (layers.collect(), index.evict(self.max_bytes))
    }
}

impl Index {
    fn take(&mut self, part: &Part, find: fn(&Self, &Part) -> Option<usize>) -> Option<Layer> {
        let found = self.entries.remove(find(self, part)?);
        Some(self.put(found.layer, part))
    }

    fn put(&mut self, layer: Layer, Part { path, folder }: &Part) -> Layer {
        self.is_repeated.put(folder.id, self.is_repeated.contains(&folder.id));
        self.entries.push(Entry {
            layer: layer.clone(),
            part: folder.id,
            path: path.clone(),
            weight: folder.weight,
            disk_bytes: folder.size_bytes.saturating_add(folder.entry_count * BLOCK_BYTES),
        });
        layer
    }

    fn find_equal(&self, part: &Part) -> Option<usize> {
        let last = |fits: &dyn Fn(&Entry) -> bool| {
            self.entries.iter().rposition(|entry| entry.part == part.folder.id && fits(entry))
        };
        last(&|entry| entry.path == part.path).or_else(|| last(&Entry::is_idle))
    }

    /// A layer that actions keep asking for is changed only a little, or two kinds of action
    /// would for ever undo each other's work.
    fn find_similar(&self, Part { folder, .. }: &Part) -> Option<usize> {
        let is_candidate = |(_, entry): &(usize, &Entry)| {
            entry.is_idle() && (folder.weight / 4..=folder.weight * 2).contains(&entry.weight)
        };
        let mut best = None;
        let candidates = self.entries.iter().enumerate().rev().filter(is_candidate);
        for (at, entry) in candidates.take(MAX_COMPARISONS) {
            let Ok(layer) = entry.layer.folder.try_lock() else { continue };
            let mut added = 0;
            layer.for_each_lacking(folder, &mut |node| added += node.weight());
            let removed = (entry.weight + added).saturating_sub(folder.weight);
            let is_wanted = self.is_repeated.peek(&entry.part) == Some(&true);
            let is_worth_it = match is_wanted {
                true => added + removed <= folder.weight / 8,
                false => added <= folder.weight / 4 * 3,
            };
            if is_worth_it && best.is_none_or(|(least, _)| added < least) {
                best = Some((added, at));
                if added + removed < MIN_PART_WEIGHT / 16 {
                    break;
                }
            }
        }
        best.map(|(_, at)| at)
    }

    fn evict(&mut self, max_bytes: u64) -> Vec<Layer> {
        let mut bytes = self.entries.iter().map(|it| it.disk_bytes).fold(0, u64::saturating_add);
        let mut count = self.entries.len();
        let goes = |entry: &mut Entry| {
            let goes = (bytes > max_bytes || count > MAX_LAYERS) && entry.is_idle();
            if goes {
                (bytes, count) = (bytes.saturating_sub(entry.disk_bytes), count - 1);
            }
            goes
        };
        self.entries.extract_if(.., goes).map(|entry| entry.layer).collect()
    }
}
