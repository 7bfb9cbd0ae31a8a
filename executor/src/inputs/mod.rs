//! Getting an action's inputs onto the local disk.

mod cache;
mod fetch;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use bytesize::ByteSize;
use headrace_cas::tree::{Node, Tree};
use headrace_cas::{Cas, Digest};
use lru::LruCache;
use parking_lot::Mutex;

use self::cache::Cache;
use self::cache::Pinned;
use self::fetch::Fetcher;
use crate::Config;
use crate::fault::{Fault, Result};

/// Memory for encoded directories, most of which one action shares with the next.
const MAX_DIRECTORY_CACHE_BYTES: usize = 32 << 20;
const DIRECTORY_OVERHEAD_BYTES: usize = 128;

/// A tree whose files are all in the cache, and stay there while this lives.
pub(crate) struct Fetched {
    pub(crate) root: Digest,
    pub(crate) tree: Tree,
    pub(crate) files: Pinned,
}

pub(crate) struct Inputs {
    cas: Cas,
    fetcher: Arc<Fetcher>,
    directories: Mutex<Directories>,
    max_input_size: ByteSize,
}

struct Directories {
    blobs: LruCache<Digest, Bytes>,
    size_bytes: usize,
}

impl Inputs {
    pub(crate) fn open(folder: &Path, config: &Config, cas: Cas) -> io::Result<Self> {
        let cache = Cache::open(folder, config.cache_size.0)?;
        Ok(Self {
            fetcher: Fetcher::new(cache, cas.clone(), config.phase_timeout),
            directories: Mutex::new(Directories { blobs: LruCache::unbounded(), size_bytes: 0 }),
            max_input_size: config.max_input_size,
            cas,
        })
    }

    pub(crate) async fn fetch(&self, root: Digest) -> Result<Fetched> {
        let tree = Tree::load(root, |level| self.read_directories(level)).await?;
        let mut walk = TreeWalk { tree: &tree, sizes: HashMap::new(), files: HashMap::new() };
        let size = ByteSize(walk.expanded_bytes(root));
        if size > self.max_input_size {
            let limit = self.max_input_size;
            return Err(Fault::invalid(format!("the inputs come to {size}; the limit is {limit}")));
        }
        let files = self.fetcher.fetch(walk.files).await?;
        Ok(Fetched { root, tree, files })
    }

    async fn read_directories(
        &self,
        level: Vec<Digest>,
    ) -> headrace_cas::Result<Vec<Option<Bytes>>> {
        let mut blobs: Vec<_> = {
            let mut known = self.directories.lock();
            level.iter().map(|digest| known.blobs.get(digest).cloned()).collect()
        };
        let absent: Vec<_> = (0..level.len()).filter(|index| blobs[*index].is_none()).collect();
        let wanted: Vec<_> = absent.iter().map(|index| level[*index]).collect();
        let read = self.cas.try_read(&wanted).await?;
        let mut known = self.directories.lock();
        for (index, blob) in absent.into_iter().zip(read) {
            if let Some(blob) = &blob {
                known.insert(level[index], blob);
            }
            blobs[index] = blob;
        }
        Ok(blobs)
    }
}

impl Directories {
    fn insert(&mut self, digest: Digest, blob: &[u8]) {
        // A copy, because the blob may be a slice that keeps a whole batch alive.
        if self.blobs.put(digest, Bytes::copy_from_slice(blob)).is_none() {
            self.size_bytes += blob.len() + DIRECTORY_OVERHEAD_BYTES;
        }
        while self.size_bytes > MAX_DIRECTORY_CACHE_BYTES
            && let Some((_, oldest)) = self.blobs.pop_lru()
        {
            self.size_bytes -= oldest.len() + DIRECTORY_OVERHEAD_BYTES;
        }
    }
}

/// Visits each distinct directory once, however often the tree repeats it.
struct TreeWalk<'a> {
    tree: &'a Tree,
    sizes: HashMap<Digest, u64>,
    /// Each distinct content, and whether its first use is executable.
    files: HashMap<Digest, bool>,
}

impl TreeWalk<'_> {
    fn expanded_bytes(&mut self, directory: Digest) -> u64 {
        if let Some(known) = self.sizes.get(&directory) {
            return *known;
        }
        let mut total = 0_u64;
        for (_, node) in self.tree.directory(&directory).into_iter().flat_map(|it| it.entries()) {
            total = total.saturating_add(match node {
                Node::File { digest, executable } => {
                    self.files.entry(*digest).or_insert(*executable);
                    digest.size_bytes()
                }
                Node::Directory(child) => self.expanded_bytes(*child),
                Node::Symlink(_) => 0,
            });
        }
        self.sizes.insert(directory, total);
        total
    }
}
