//! Input trees in memory. Actions share most of their folders, so each is read and measured once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fmt::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use headrace_cas::tree::{self, Directory, Extent, Loaded, check_depth};
use headrace_cas::{Cas, Digest, DigestFunction, Error};
use parking_lot::Mutex;

/// Memory for the trees of recent actions.
const MAX_KEPT_BYTES: usize = 128 << 20;
const MAX_KEPT_TREES: usize = 1024;
/// Copying this much takes about as long as making a file.
const BYTES_PER_WEIGHT: u64 = 64 << 10;

#[derive(Clone, Debug)]
pub(crate) enum Node {
    File { digest: Digest, executable: bool },
    Folder(Arc<Folder>),
    Symlink(String),
}

impl Node {
    /// What it costs to put on a disk, in small files.
    pub(crate) fn weight(&self) -> u64 {
        1 + match self {
            Self::File { digest, .. } => digest.size_bytes() / BYTES_PER_WEIGHT,
            Self::Folder(folder) => folder.weight,
            Self::Symlink(_) => 0,
        }
    }
}

/// A folder and all beneath it. Its totals count a repeated folder at each use.
#[derive(Debug)]
pub(crate) struct Folder {
    /// Equal only for equal contents.
    pub(crate) id: Digest,
    /// By name.
    pub(crate) entries: Vec<(String, Node)>,
    pub(crate) weight: u64,
    pub(crate) size_bytes: u64,
    pub(crate) entry_count: u64,
    extent: Extent,
    _memory: Option<Charge>,
}

/// Counts a folder's memory for as long as any tree has that folder.
#[derive(Debug)]
struct Charge(Arc<AtomicUsize>, usize);

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Folder {
    fn new(id: Digest, entries: Vec<(String, Node)>) -> Self {
        let (mut weight, mut size_bytes, mut entry_count) = (0_u64, 0_u64, 0);
        for (_, node) in &entries {
            let (bytes, beneath) = match node {
                Node::File { digest, .. } => (digest.size_bytes(), 0),
                Node::Folder(folder) => (folder.size_bytes, folder.entry_count),
                Node::Symlink(_) => (0, 0),
            };
            weight = weight.saturating_add(node.weight()).min(u64::MAX / 16);
            size_bytes = size_bytes.saturating_add(bytes);
            entry_count += 1 + beneath;
        }
        let extent = Extent::default();
        Self { id, entries, weight, size_bytes, entry_count, extent, _memory: None }
    }

    /// A folder that no client described. No valid directory has the text that its id hashes.
    pub(crate) fn of(entries: Vec<(String, Node)>) -> Arc<Self> {
        let mut text = String::from("\0");
        for (name, node) in &entries {
            let _ = match node {
                Node::File { digest, executable } => {
                    write!(text, "{name}\0{executable} {}\0", digest.blob_name())
                }
                Node::Folder(folder) => write!(text, "{name}\0folder {}\0", folder.id.blob_name()),
                Node::Symlink(target) => write!(text, "{name}\0symlink {target}\0"),
            };
        }
        Arc::new(Self::new(Digest::of(DigestFunction::Sha256, text.as_bytes()), entries))
    }
}

/// The distinct contents of some files, and whether the first use of each is executable.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) files: HashMap<Digest, bool>,
    visited: HashSet<Digest>,
}

impl Contents {
    pub(crate) fn add(&mut self, node: &Node) {
        match node {
            &Node::File { digest, executable } => {
                _ = self.files.entry(digest).or_insert(executable)
            }
            Node::Folder(folder) if self.visited.insert(folder.id) => {
                folder.entries.iter().for_each(|(_, node)| self.add(node));
            }
            Node::Folder(_) | Node::Symlink(_) => {}
        }
    }
}

/// The folders of running and recent actions.
#[derive(Default)]
pub(super) struct Folders {
    known: Mutex<Known>,
    memory_bytes: Arc<AtomicUsize>,
}

#[derive(Default)]
struct Known {
    by_digest: HashMap<Digest, Weak<Folder>>,
    /// The size of `by_digest` at which its dead entries are next removed.
    prune_at: usize,
    /// Oldest first. Dropping one frees the folders that no later tree shares.
    recent_trees: VecDeque<Arc<Folder>>,
}

impl Folders {
    /// Reads only the directories that no recent action had.
    pub(super) async fn load(&self, cas: &Cas, root: Digest) -> Result<Arc<Folder>, Error> {
        let mut found = HashMap::new();
        let is_known = |digest| {
            let known = self.known.lock().by_digest.get(&digest).and_then(Weak::upgrade);
            known.map(|folder| found.insert(digest, folder)).is_some()
        };
        let read = |level: Vec<Digest>| async move { cas.try_read(&level).await };
        let Loaded { directories, missing } = Loaded::load(root, is_known, read).await?;
        if !missing.is_empty() {
            return Err(Error::Missing(missing));
        }
        let tree = self.build(root, 0, &directories, &mut found)?;
        self.keep(&tree);
        Ok(tree)
    }

    fn build(
        &self,
        digest: Digest,
        depth: usize,
        directories: &HashMap<Digest, Directory>,
        found: &mut HashMap<Digest, Arc<Folder>>,
    ) -> Result<Arc<Folder>, Error> {
        if let Some(folder) = found.get(&digest) {
            return Ok(folder.clone());
        }
        check_depth(depth)?;
        let directory = directories.get(&digest).ok_or_else(|| Error::Missing(vec![digest]))?;
        let mut entries = Vec::with_capacity(directory.entries().len());
        let (mut children, mut memory_bytes) = (Vec::new(), size_of::<Folder>());
        for (name, node) in directory.entries() {
            let node = match *node {
                tree::Node::File { digest, executable } => Node::File { digest, executable },
                tree::Node::Directory(child) => {
                    let child = self.build(child, depth + 1, directories, found)?;
                    children.push(child.extent);
                    Node::Folder(child)
                }
                tree::Node::Symlink(ref target) => {
                    memory_bytes += target.len();
                    Node::Symlink(target.clone())
                }
            };
            memory_bytes += size_of::<(String, Node)>() + name.len();
            entries.push((name.clone(), node));
        }
        let extent = Extent::of(directory, children.into_iter())?;
        self.memory_bytes.fetch_add(memory_bytes, Relaxed);
        let _memory = Some(Charge(self.memory_bytes.clone(), memory_bytes));
        let folder = Arc::new(Folder { extent, _memory, ..Folder::new(digest, entries) });
        self.known.lock().by_digest.insert(digest, Arc::downgrade(&folder));
        found.insert(digest, folder.clone());
        Ok(folder)
    }

    fn keep(&self, tree: &Arc<Folder>) {
        let known = &mut *self.known.lock();
        known.recent_trees.push_back(tree.clone());
        while known.recent_trees.len() > MAX_KEPT_TREES
            || (known.recent_trees.len() > 1 && self.memory_bytes.load(Relaxed) > MAX_KEPT_BYTES)
        {
            known.recent_trees.pop_front();
        }
        if known.by_digest.len() > known.prune_at {
            known.by_digest.retain(|_, folder| folder.strong_count() > 0);
            known.prune_at = 2 * known.by_digest.len() + 1024;
        }
    }
}
