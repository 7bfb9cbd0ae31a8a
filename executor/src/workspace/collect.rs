//! Finding and hashing what an action has made.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};

use bytes::Bytes;
use bytesize::ByteSize;
use headrace_cas::proto::{Message, reapi};
use headrace_cas::tree::{MAX_DEPTH, MAX_ENTRIES};
use headrace_cas::{Digest, DigestFunction};
use rustix::fs::{FileType, OFlags, Stat, readlinkat};
use rustix::io::Errno;

use super::resolve::{Resolved, split};
use super::{Workspace, kind, names, open_entry, open_folder, stat_entry};
use crate::fault::{Fault, Result};
use crate::interrupt::Phase;

/// Small outputs are read once, for both the hash and the upload, up to these sizes.
const MAX_KEPT_FILE_BYTES: u64 = 256 << 10;
const MAX_KEPT_BYTES: u64 = 4 << 20;

/// An output that a command names.
#[derive(Debug)]
pub(crate) struct Declared {
    /// As the command gives it.
    pub(crate) name: String,
    /// From the input root, without `.` or `..`.
    pub(crate) path: String,
    /// What it may be. `output_paths` allows both.
    pub(crate) may_be_file: bool,
    pub(crate) may_be_directory: bool,
}

/// Where the content of an output is.
#[derive(Debug)]
pub(crate) enum Blob {
    Memory(Bytes),
    /// At this path, for [`Workspace::open_output`].
    Workspace(String),
    Open(std::sync::Arc<File>),
}

#[derive(Debug, Default)]
pub(crate) struct Outputs {
    pub(crate) result: reapi::ActionResult,
    pub(crate) blobs: HashMap<Digest, Blob>,
}

impl Workspace {
    pub(crate) fn open_output(&self, path: &str) -> io::Result<File> {
        let (folder, name) = split(path);
        match self.resolve(folder, false)? {
            Resolved::Folder(folder) => {
                Ok(open_entry(folder.as_fd(), name, OFlags::empty())?.into())
            }
            _ => Err(io::Error::other(format!("the output {path:?} has gone"))),
        }
    }
}

pub(crate) struct Collector<'a> {
    workspace: &'a Workspace,
    phase: Phase<'a>,
    function: DigestFunction,
    max_size: ByteSize,
    /// The client wants each directory as a blob of its own, beside the tree.
    wants_directories: bool,
    outputs: Outputs,
    entries: u64,
    size_bytes: u64,
    kept_bytes: u64,
}

/// The distinct directories of one output, each after all that it holds.
#[derive(Default)]
struct Directories {
    seen: HashSet<Digest>,
    children_first: Vec<reapi::Directory>,
}

impl<'a> Collector<'a> {
    pub(crate) fn new(
        workspace: &'a Workspace,
        phase: Phase<'a>,
        function: DigestFunction,
        max_size: ByteSize,
        wants_directories: bool,
    ) -> Self {
        let outputs = Outputs::default();
        Self {
            workspace,
            phase,
            function,
            max_size,
            wants_directories,
            outputs,
            entries: 0,
            size_bytes: 0,
            kept_bytes: 0,
        }
    }

    /// Absent outputs are left out.
    pub(crate) fn collect(mut self, declared: &[Declared]) -> Result<Outputs> {
        for output in declared {
            let (parent, name) = split(&output.path);
            let parent = match self.workspace.resolve(parent, false)? {
                Resolved::Folder(parent) => parent,
                Resolved::Nowhere => continue,
                Resolved::Astray => {
                    return Err(Fault::bad_output(&output.name, "lies outside the input root"));
                }
            };
            match stat_entry(parent.as_fd(), name) {
                Err(Errno::NOENT | Errno::NAMETOOLONG) => {}
                found => self.add(output, parent.as_fd(), name, &found?)?,
            }
        }
        Ok(self.outputs)
    }

    // Old clients read only the two deprecated lists of symlinks.
    #[allow(deprecated)]
    fn add(
        &mut self,
        output: &Declared,
        parent: BorrowedFd<'_>,
        name: &str,
        found: &Stat,
    ) -> Result<()> {
        let path = output.name.clone();
        match kind(found) {
            FileType::RegularFile if output.may_be_file => {
                let digest = Some(self.file(parent, &output.path, found)?.to_proto());
                let is_executable = is_executable(found);
                let file = reapi::OutputFile { path, digest, is_executable, ..Default::default() };
                self.outputs.result.output_files.push(file);
            }
            FileType::Directory if output.may_be_directory => {
                let mut all = Directories::default();
                let root =
                    self.directory(open_folder(parent, name)?.as_fd(), &output.path, 0, &mut all)?;
                let mut children = all.children_first;
                let top = children.pop();
                children.reverse();
                let tree = self.keep(reapi::Tree { root: top, children }.encode_to_vec());
                self.outputs.result.output_directories.push(reapi::OutputDirectory {
                    path,
                    tree_digest: Some(tree.to_proto()),
                    is_topologically_sorted: true,
                    root_directory_digest: self.wants_directories.then(|| root.to_proto()),
                });
            }
            FileType::Symlink => {
                let target = symlink_target(parent, &output.path)?;
                let link = reapi::OutputSymlink { path, target, ..Default::default() };
                let to_directory = !output.may_be_file
                    || output.may_be_directory
                        && matches!(
                            self.workspace.resolve(&output.path, false)?,
                            Resolved::Folder(_)
                        );
                let result = &mut self.outputs.result;
                result.output_symlinks.push(link.clone());
                if to_directory {
                    result.output_directory_symlinks.push(link);
                } else {
                    result.output_file_symlinks.push(link);
                }
            }
            FileType::RegularFile => return Err(Fault::bad_output(&path, "is not a directory")),
            FileType::Directory => return Err(Fault::bad_output(&path, "is not a file")),
            _ => return Err(special(&path)),
        }
        Ok(())
    }

    fn directory(
        &mut self,
        folder: BorrowedFd<'_>,
        path: &str,
        depth: usize,
        all: &mut Directories,
    ) -> Result<Digest> {
        if depth >= MAX_DEPTH {
            return Err(Fault::bad_output(path, format!("is over {MAX_DEPTH} directories deep")));
        }
        let mut directory = reapi::Directory::default();
        for name in self.sorted_names(folder, path)? {
            let found = stat_entry(folder, &*name)?;
            let path = format!("{path}/{name}");
            match kind(&found) {
                FileType::RegularFile => directory.files.push(reapi::FileNode {
                    digest: Some(self.file(folder, &path, &found)?.to_proto()),
                    is_executable: is_executable(&found),
                    name,
                    node_properties: None,
                }),
                FileType::Directory => {
                    let child = open_folder(folder, &*name)?;
                    let digest =
                        Some(self.directory(child.as_fd(), &path, depth + 1, all)?.to_proto());
                    directory.directories.push(reapi::DirectoryNode { name, digest });
                }
                FileType::Symlink => {
                    let target = symlink_target(folder, &path)?;
                    directory.symlinks.push(reapi::SymlinkNode {
                        name,
                        target,
                        node_properties: None,
                    });
                }
                _ => return Err(special(&path)),
            }
        }
        let encoded = directory.encode_to_vec();
        let digest = if self.wants_directories {
            self.keep(encoded)
        } else {
            Digest::of(self.function, &encoded)
        };
        if all.seen.insert(digest) {
            all.children_first.push(directory);
        }
        Ok(digest)
    }

    fn sorted_names(&mut self, folder: BorrowedFd<'_>, path: &str) -> Result<Vec<String>> {
        self.phase.check()?;
        let mut sorted = Vec::new();
        for name in names(folder)? {
            self.entries += 1;
            if self.entries > MAX_ENTRIES {
                return Err(Fault::bad_output(path, format!("has over {MAX_ENTRIES} entries")));
            }
            let not_text = |_| Fault::bad_output(path, "holds a name that is not UTF-8");
            sorted.push(name?.into_string().map_err(not_text)?);
        }
        sorted.sort_unstable();
        Ok(sorted)
    }

    fn file(&mut self, parent: BorrowedFd<'_>, path: &str, found: &Stat) -> Result<Digest> {
        self.phase.check()?;
        // Checked before any reading, because a sparse file of any size takes no time to make.
        let size_bytes = found.st_size as u64;
        self.size_bytes = self.size_bytes.saturating_add(size_bytes);
        if self.size_bytes > self.max_size.0 {
            let limit = self.max_size;
            return Err(Fault::bad_output(path, format!("takes the outputs past {limit}")));
        }
        let file = File::from(open_entry(parent, split(path).1, OFlags::empty())?);
        if size_bytes <= MAX_KEPT_FILE_BYTES && self.kept_bytes + size_bytes <= MAX_KEPT_BYTES {
            self.kept_bytes += size_bytes;
            let mut data = vec![0; size_bytes as usize];
            (&file).read_exact(&mut data)?;
            return Ok(self.keep(data));
        }
        let digest = Digest::of_file(self.function, &file)?;
        self.outputs.blobs.entry(digest).or_insert_with(|| Blob::Workspace(path.into()));
        Ok(digest)
    }

    fn keep(&mut self, data: Vec<u8>) -> Digest {
        let digest = Digest::of(self.function, &data);
        self.outputs.blobs.insert(digest, Blob::Memory(data.into()));
        digest
    }
}

fn is_executable(file: &Stat) -> bool {
    file.st_mode & 0o111 != 0
}

fn symlink_target(parent: BorrowedFd<'_>, path: &str) -> Result<String> {
    let target = readlinkat(parent, split(path).1, Vec::new())?.into_string();
    target.map_err(|_| Fault::bad_output(path, "is a symlink whose target is not UTF-8"))
}

fn special(path: &str) -> Fault {
    Fault::bad_output(path, "is neither a file, a directory nor a symlink")
}
