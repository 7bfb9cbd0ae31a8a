//! Directory trees from clients, checked before anything touches a disk.
//!
//! A checked tree has no name that leaves its directory and no name twice, so nothing in it lies
//! beneath one of its own symlinks. Targets are kept as they are and may lead anywhere.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use bytes::Bytes;

use crate::proto::{decode_directory, reapi};
use crate::{Digest, DigestFunction, Error, Result};

/// Most levels of directories beneath a root.
pub const MAX_DEPTH: usize = 256;
/// Most files, directories and symlinks in a tree, with a shared directory counted at each use.
pub const MAX_ENTRIES: u64 = 2_000_000;
/// Largest encoded directory.
pub const MAX_DIRECTORY_BYTES: u64 = 32 << 20;
/// Most bytes in all the distinct encoded directories of a tree.
pub const MAX_TREE_BYTES: u64 = 256 << 20;
const MAX_NAME_BYTES: usize = 255;
const MAX_TARGET_BYTES: usize = 4095;

/// What a name in a directory stands for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Node {
    /// A regular file.
    File {
        /// Its content.
        digest: Digest,
        /// Whether it may be run.
        executable: bool,
    },
    /// A directory.
    Directory(Digest),
    /// A symlink, with its target.
    Symlink(String),
}

/// A directory whose names are unique, single path segments.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Directory {
    entries: Vec<(String, Node)>,
}

impl Directory {
    /// Decodes and checks the blob that `digest` names.
    pub fn decode(digest: Digest, data: &[u8]) -> Result<Self> {
        decode_directory(data)
            .and_then(|message| Self::from_proto(digest.function(), message))
            .map_err(|cause| Error::Invalid(format!("directory {digest}: {cause}")))
    }

    /// Checks a message. Its entries may come in any order.
    pub fn from_proto(function: DigestFunction, message: reapi::Directory) -> Result<Self> {
        let mut entries = Vec::new();
        for file in message.files {
            let digest = Digest::required(function, file.digest.as_ref(), "a file's digest")?;
            entries.push((file.name, Node::File { digest, executable: file.is_executable }));
        }
        for child in message.directories {
            let digest = Digest::required(function, child.digest.as_ref(), "a child's digest")?;
            entries.push((child.name, Node::Directory(digest)));
        }
        for reapi::SymlinkNode { name, target, .. } in message.symlinks {
            if target.is_empty() || target.len() > MAX_TARGET_BYTES || target.contains('\0') {
                return Err(bad_name(&name, "is a symlink with an impossible target"));
            }
            entries.push((name, Node::Symlink(target)));
        }
        entries.iter().try_for_each(|(name, _)| check_name(name))?;
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        match entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(pair) => Err(bad_name(&pair[0].0, "appears twice")),
            None => Ok(Self { entries }),
        }
    }

    /// The entries, by name.
    pub fn entries(&self) -> &[(String, Node)] {
        &self.entries
    }

    /// The digests of the files directly inside.
    pub fn files(&self) -> impl Iterator<Item = Digest> {
        self.entries.iter().filter_map(|(_, node)| match node {
            Node::File { digest, .. } => Some(*digest),
            _ => None,
        })
    }

    /// The digests of the directories directly inside.
    pub fn children(&self) -> impl Iterator<Item = Digest> {
        self.entries.iter().filter_map(|(_, node)| match node {
            Node::Directory(digest) => Some(*digest),
            _ => None,
        })
    }
}

fn check_name(name: &str) -> Result<()> {
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        return Err(bad_name(name, "is not a single path segment"));
    }
    if name.len() > MAX_NAME_BYTES {
        return Err(bad_name(name, "is longer than 255 bytes"));
    }
    Ok(())
}

fn bad_name(name: &str, fault: &str) -> Error {
    Error::Invalid(format!("name {:?} {fault}", name.chars().take(80).collect::<String>()))
}

/// How large a directory is once written out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(hidden)]
pub struct Extent {
    entries: u64,
    depth: usize,
}

impl Extent {
    pub(crate) fn entries(self) -> u64 {
        self.entries
    }

    /// The extent of `directory` given those of its children, if that is within the limits.
    pub fn of(directory: &Directory, children: impl Iterator<Item = Self>) -> Result<Self> {
        let mut extent = Self { entries: directory.entries.len() as u64, depth: 0 };
        for child in children {
            extent.entries += child.entries;
            extent.depth = extent.depth.max(child.depth + 1);
        }
        check_depth(extent.depth)?;
        check_entries(extent.entries).map(|()| extent)
    }
}

fn check_entries(entries: u64) -> Result<()> {
    if entries > MAX_ENTRIES {
        return Err(Error::Invalid(format!("the tree expands to over {MAX_ENTRIES} entries")));
    }
    Ok(())
}

#[doc(hidden)]
pub fn check_depth(depth: usize) -> Result<()> {
    if depth > MAX_DEPTH {
        return Err(Error::Invalid(format!("the tree is over {MAX_DEPTH} directories deep")));
    }
    Ok(())
}

/// The distinct directories beneath a root, as far as they could be found.
#[derive(Debug, Default)]
#[doc(hidden)]
pub struct Loaded {
    pub directories: HashMap<Digest, Directory>,
    pub missing: Vec<Digest>,
}

impl Loaded {
    /// Fetches a level at a time, and passes over the directories that `skip` accepts.
    pub async fn load<F: Future<Output = Result<Vec<Option<Bytes>>>>>(
        root: Digest,
        mut skip: impl FnMut(Digest) -> bool,
        mut fetch: impl FnMut(Vec<Digest>) -> F,
    ) -> Result<Self> {
        let mut loaded = Self::default();
        let mut seen = HashSet::from([root]);
        let mut level = vec![root];
        let (mut total_bytes, mut entries) = (0, 0);
        for depth in 0.. {
            level.retain(|digest| !skip(*digest));
            if level.is_empty() {
                break;
            }
            check_depth(depth)?;
            for digest in &level {
                total_bytes += digest.size_bytes();
                if digest.size_bytes() > MAX_DIRECTORY_BYTES || total_bytes > MAX_TREE_BYTES {
                    return Err(Error::Invalid(format!(
                        "directory {digest} is past the limits of {MAX_DIRECTORY_BYTES} bytes for \
                         a directory and {MAX_TREE_BYTES} for all of a tree's"
                    )));
                }
            }
            let blobs = fetch(level.clone()).await?;
            for (digest, blob) in std::mem::take(&mut level).into_iter().zip(blobs) {
                let Some(blob) = blob else {
                    loaded.missing.push(digest);
                    continue;
                };
                let directory = Directory::decode(digest, &blob)?;
                entries += directory.entries.len() as u64;
                check_entries(entries)?;
                level.extend(directory.children().filter(|child| seen.insert(*child)));
                loaded.directories.insert(digest, directory);
            }
        }
        Ok(loaded)
    }
}

/// A whole tree, checked and within the limits of this module.
#[derive(Debug)]
pub struct Tree {
    root: Digest,
    directories: HashMap<Digest, Directory>,
}

impl Tree {
    /// Loads each distinct directory once. `fetch` gets one level's digests and gives their blobs
    /// in order, `None` for an absent one. [`Cas::tree`](crate::Cas::tree) is the usual caller.
    pub async fn load<F: Future<Output = Result<Vec<Option<Bytes>>>>>(
        root: Digest,
        fetch: impl FnMut(Vec<Digest>) -> F,
    ) -> Result<Self> {
        let Loaded { directories, missing } = Loaded::load(root, |_| false, fetch).await?;
        if !missing.is_empty() {
            return Err(Error::Missing(missing));
        }
        let tree = Self { root, directories };
        tree.measure(root, 0, &mut HashMap::new())?;
        Ok(tree)
    }

    fn measure(
        &self,
        digest: Digest,
        depth: usize,
        known: &mut HashMap<Digest, Extent>,
    ) -> Result<Extent> {
        if let Some(extent) = known.get(&digest) {
            return Ok(*extent);
        }
        check_depth(depth)?;
        let directory = self.directory(&digest).ok_or_else(|| Error::Missing(vec![digest]))?;
        let children = directory.children().map(|child| self.measure(child, depth + 1, known));
        let extent = Extent::of(directory, children.collect::<Result<Vec<_>>>()?.into_iter())?;
        known.insert(digest, extent);
        Ok(extent)
    }

    /// The top directory.
    pub fn root(&self) -> &Directory {
        &self.directories[&self.root]
    }

    /// A directory of this tree.
    pub fn directory(&self, digest: &Digest) -> Option<&Directory> {
        self.directories.get(digest)
    }

    /// The distinct contents of the tree's files.
    pub fn files(&self) -> HashSet<Digest> {
        self.directories.values().flat_map(Directory::files).collect()
    }

    /// Every entry with its path from the root, each directory before what it holds.
    pub fn walk(&self) -> impl Iterator<Item = (PathBuf, &Node)> {
        let mut stack = vec![(PathBuf::new(), self.root().entries.iter())];
        std::iter::from_fn(move || {
            loop {
                let (parent, entries) = stack.last_mut()?;
                let Some((name, node)) = entries.next() else {
                    stack.pop();
                    continue;
                };
                let path = parent.join(name);
                if let Node::Directory(digest) = node {
                    stack.push((path.clone(), self.directories[digest].entries.iter()));
                }
                return Some((path, node));
            }
        })
    }
}
