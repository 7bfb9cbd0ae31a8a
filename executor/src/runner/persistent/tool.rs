//! Which inputs make up the tool that a persistent worker runs.
//!
//! The client's key should change whenever the tool does, but that is only a claim, and a process
//! that runs an old tool gives wrong outputs that get cached. So the executor also notes the inputs
//! that the start-up command names, and those that the process opens before it reads its first
//! request. It gives the process only actions in which all of these are the same.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;

use headrace_cas::Digest;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::paths;
use crate::inputs::{Folder, Node};
use crate::sandbox::Run;

const EVENT_BUFFER_BYTES: usize = 16 << 10;

/// What each of the tool's paths must lead to, from the input root.
#[derive(Debug, Default)]
pub(super) struct ToolFiles(BTreeMap<String, Content>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Content {
    File { digest: Digest, executable: bool },
    Folder(Digest),
}

impl Content {
    fn at(path: &str, tree: &Folder) -> Option<Self> {
        match paths::find(tree, "", path)? {
            &Node::File { digest, executable } => Some(Self::File { digest, executable }),
            Node::Folder(folder) => Some(Self::Folder(folder.id)),
            Node::Symlink(_) => None,
        }
    }
}

impl ToolFiles {
    /// The files that a command names, also within arguments such as `--path=a.jar:b.jar`, and the
    /// runfiles of each. Any other folder is as likely to hold an action's sources as a tool.
    pub(super) fn named_by(start: &Run, tree: &Folder) -> Self {
        let mut tool = Self::default();
        for argument in &start.arguments {
            for word in argument.split(['=', ':', ',', ' ']).chain([argument.as_str()]) {
                let path = format!("{}/{word}", start.directory);
                let path = path.trim_start_matches('/');
                if !word.starts_with('/') && paths::find_file(tree, "", path).is_some() {
                    tool.add(path, tree);
                    tool.add(&format!("{path}.runfiles"), tree);
                }
            }
        }
        tool
    }

    fn add(&mut self, path: &str, tree: &Folder) {
        if let Some(content) = Content::at(path, tree) {
            self.0.insert(path.into(), content);
        }
    }

    pub(super) fn are_in(&self, tree: &Folder) -> bool {
        self.0.iter().all(|(path, content)| Content::at(path, tree) == Some(*content))
    }
}

/// Learns from the kernel which inputs are opened in a workspace.
pub(super) struct OpenWatch {
    inotify: OwnedFd,
    /// What the paths in each folder begin with, by watch descriptor.
    folders: HashMap<i32, String>,
}

impl OpenWatch {
    /// Call it once `tree` is staged in `workspace`, and before any process runs there.
    pub(super) fn start(workspace: &Path, tree: &Folder) -> io::Result<Self> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
        let flags = WatchFlags::OPEN | WatchFlags::ONLYDIR | WatchFlags::DONT_FOLLOW;
        let watch = |path: &str| inotify::add_watch(&inotify, workspace.join(path), flags);
        let mut folders = HashMap::from([(watch("")?, String::new())]);
        paths::walk(tree, |path, node| match node {
            Node::Folder(_) => watch(path).map(|id| _ = folders.insert(id, format!("{path}/"))),
            _ => Ok(()),
        })?;
        Ok(Self { inotify, folders })
    }

    /// Adds the files that were opened since the last call. After an error some are missing.
    pub(super) fn note_opened(&self, tool: &mut ToolFiles, tree: &Folder) -> io::Result<()> {
        let mut buffer = [MaybeUninit::uninit(); EVENT_BUFFER_BYTES];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        // A bound that covers all that is queued now: the process may open files without end.
        let mut left = rustix::io::ioctl_fionread(&self.inotify)? as usize;
        while left > 0 || !events.is_buffer_empty() {
            let event = match events.next() {
                Err(Errno::AGAIN) => break,
                event => event?,
            };
            left = left.saturating_sub(size_of::<libc::inotify_event>());
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                return Err(io::Error::other("the tool opens files faster than they are noted"));
            }
            if !event.events().contains(ReadFlags::ISDIR)
                && let Some(folder) = self.folders.get(&event.wd())
                && let Some(Ok(name)) = event.file_name().map(|name| name.to_str())
            {
                tool.add(&format!("{folder}{name}"), tree);
            }
        }
        Ok(())
    }
}
