//! Keeping the inputs of live actions from eviction.
//!
//! Actions share most of their inputs, so holds share directories: one that a live action holds
//! is neither read, checked nor recorded again for the next.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Instant;

use bytesize::ByteSize;
use parking_lot::Mutex;

use super::{BlobStore, Store, Usage};
use crate::tree::{Directory, Extent, Loaded, check_depth};
use crate::{Digest, Error, Result};

pub(super) type HeldDirectories = Mutex<HashMap<Digest, Weak<Held>>>;

/// A smaller tree is checked again in less time than an action takes to start.
const MIN_RECENT_TREE_ENTRIES: u64 = 256;

/// Keeps blobs in the store until it is dropped.
#[derive(Debug)]
pub struct Hold {
    tree: Arc<Held>,
    _others: Held,
    store: Store,
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.tree.extent.entries() >= MIN_RECENT_TREE_ENTRIES {
            self.store.disk.recent_trees.keep(self.tree.clone(), Instant::now());
            self.store.release_recent_if_crowded();
        }
    }
}

pub(super) struct Held {
    /// Weak, because the disk keeps the recent trees.
    stack: Weak<dyn BlobStore>,
    held: Arc<HeldDirectories>,
    directory: Option<Digest>,
    blobs: Vec<Digest>,
    children: Vec<Arc<Held>>,
    extent: Extent,
}

impl std::fmt::Debug for Held {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Held").field(&self.directory).finish()
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some(stack) = self.stack.upgrade() {
            stack.unpin(&self.blobs);
        }
        if let Some(digest) = &self.directory {
            let mut held = self.held.lock();
            if held.get(digest).is_some_and(|other| other.strong_count() == 0) {
                held.remove(digest);
            }
        }
    }
}

impl Store {
    /// Checks the tree beneath `root` and holds all of it, with the blobs in `also`.
    ///
    /// Fails with [`Error::Missing`] and all that is known to be absent, or with [`Error::Full`]
    /// if uploading that could never succeed because the whole is larger than the store.
    pub async fn hold(&self, root: Digest, also: &[Digest]) -> Result<Hold> {
        let (mut known, evictions) = (HashMap::new(), self.disk.evictions());
        let already_held = |digest| {
            let held = self.held.lock().get(&digest).and_then(Weak::upgrade);
            held.map(|held| known.insert(digest, held)).is_some()
        };
        let Loaded { directories, mut missing } = self.load(root, already_held).await?;
        let files = directories.values().flat_map(Directory::files);
        let mut blobs: Vec<_> = files.chain(also.iter().copied()).collect();
        blobs.extend(self.not_vouched_by_reading(directories.keys()));
        missing.extend(self.missing(&blobs).await?);
        if !missing.is_empty() {
            missing.sort_unstable();
            missing.dedup();
            if self.bucket.is_none() {
                blobs.extend(directories.keys().chain(&missing));
                self.check_fit(blobs, known.values().collect())?;
            }
            return Err(Error::Missing(missing));
        }
        let tree = self.hold_directory(root, 0, &directories, &mut known)?;
        let _others = self.pin(None, also.to_vec(), Vec::new(), Extent::default());
        // An eviction that begins from now on sees the pins.
        if self.bucket.is_none() && self.disk.evictions() != evictions {
            blobs.extend(directories.keys());
            self.require(&blobs).await?;
        }
        let checked =
            directories.keys().filter_map(|it| Some((*it, Arc::downgrade(known.get(it)?))));
        self.held.lock().extend(checked);
        self.release_recent_if_crowded();
        Ok(Hold { tree, _others, store: self.clone() })
    }

    /// So that [`Usage::held_bytes`] past this share is always that of live actions.
    fn release_recent_if_crowded(&self) {
        let Usage { held_bytes, max_bytes, .. } = self.usage();
        if held_bytes > max_bytes / 2 {
            self.disk.recent_trees.clear();
        }
    }

    pub(super) async fn load(
        &self,
        root: Digest,
        skip: impl FnMut(Digest) -> bool,
    ) -> Result<Loaded> {
        Loaded::load(root, skip, |level| async move { self.read(&level).await }).await
    }

    fn hold_directory(
        &self,
        digest: Digest,
        depth: usize,
        directories: &HashMap<Digest, Directory>,
        known: &mut HashMap<Digest, Arc<Held>>,
    ) -> Result<Arc<Held>> {
        if let Some(held) = known.get(&digest) {
            return Ok(held.clone());
        }
        check_depth(depth)?;
        let directory = directories.get(&digest).ok_or_else(|| Error::Missing(vec![digest]))?;
        let hold_child = |child| self.hold_directory(child, depth + 1, directories, known);
        let children = directory.children().map(hold_child).collect::<Result<Vec<_>>>()?;
        let extent = Extent::of(directory, children.iter().map(|child| child.extent))?;
        let blobs = directory.files().chain([digest]).collect();
        let held = Arc::new(self.pin(Some(digest), blobs, children, extent));
        known.insert(digest, held.clone());
        Ok(held)
    }

    fn pin(
        &self,
        directory: Option<Digest>,
        mut blobs: Vec<Digest>,
        children: Vec<Arc<Held>>,
        extent: Extent,
    ) -> Held {
        blobs.retain(|digest| !digest.is_empty());
        self.stack.pin(&blobs);
        let (stack, held) = (Arc::downgrade(&self.stack), self.held.clone());
        Held { stack, held, directory, blobs, children, extent }
    }

    fn check_fit(&self, blobs: Vec<Digest>, mut unvisited: Vec<&Arc<Held>>) -> Result<()> {
        let mut blobs: HashSet<_> = blobs.into_iter().collect();
        let mut visited = HashSet::new();
        while let Some(held) = unvisited.pop() {
            if visited.insert(held.directory) {
                blobs.extend(&held.blobs);
                unvisited.extend(&held.children);
            }
        }
        let needed_bytes = self.disk.charge(blobs.iter().map(Digest::size_bytes));
        let max_bytes = self.disk.usage().max_bytes;
        if needed_bytes <= max_bytes {
            return Ok(());
        }
        Err(Error::Full(format!(
            "the action's inputs take {} and cannot fit in the store of {}; raise \
             gateway.max_store_size",
            ByteSize(needed_bytes),
            ByteSize(max_bytes)
        )))
    }
}
