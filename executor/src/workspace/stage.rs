//! Making a workspace hold exactly one tree.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use headrace_cas::Digest;
use headrace_cas::tree::Node;
use rustix::fs::{AtFlags, CWD, OFlags, fchmod, fstat, linkat, openat, symlinkat};
use rustix::io::Errno;

use super::remove::remove;
use super::{
    Entry, Staged, Stamp, Workspace, give, input_mode, make_folder, open_folder, stat_entry,
};
use crate::inputs::Fetched;
use crate::interrupt::Phase;
use crate::sandbox::Identity;

impl Workspace {
    /// Call it on a scrubbed workspace. After an error the workspace must be dropped.
    pub(crate) fn stage(&mut self, inputs: &Fetched, phase: &Phase<'_>) -> io::Result<()> {
        let stager = Stager { inputs, phase, owner: self.owner, links: self.links_inputs };
        stager.fill(self.root.as_fd(), &mut self.staged, inputs.root)
    }
}

struct Stager<'a> {
    inputs: &'a Fetched,
    phase: &'a Phase<'a>,
    owner: Option<Identity>,
    links: bool,
}

impl Stager<'_> {
    fn fill(&self, folder: BorrowedFd<'_>, staged: &mut Staged, digest: Digest) -> io::Result<()> {
        if staged.complete == Some(digest) {
            return Ok(());
        }
        let wanted = self.inputs.tree.directory(&digest).ok_or(io::ErrorKind::NotFound)?.entries();
        let mut old = std::mem::replace(&mut staged.entries, HashMap::with_capacity(wanted.len()));
        for (name, node) in wanted {
            self.phase.check()?;
            let entry = match (old.remove(name), node) {
                (Some(entry), _) if entry.is(node) => entry,
                (Some(Entry::Folder(mut inner)), Node::Directory(child)) => {
                    self.fill(open_folder(folder, &**name)?.as_fd(), &mut inner, *child)?;
                    Entry::Folder(inner)
                }
                (other, _) => {
                    if other.is_some() {
                        remove(folder, &CString::new(&**name)?)?;
                    }
                    self.create(folder, name, node)?
                }
            };
            staged.entries.insert(name.clone(), entry);
        }
        old.into_keys().try_for_each(|name| remove(folder, &CString::new(name)?))?;
        staged.complete = Some(digest);
        Ok(())
    }

    fn create(&self, folder: BorrowedFd<'_>, name: &str, node: &Node) -> io::Result<Entry> {
        Ok(match node {
            &Node::File { digest, executable } => Entry::File {
                digest,
                executable,
                stamp: self.place(folder, name, digest, executable)?,
            },
            Node::Directory(child) => {
                let mut inner = Staged::default();
                self.fill(make_folder(folder, name, self.owner)?.as_fd(), &mut inner, *child)?;
                Entry::Folder(inner)
            }
            Node::Symlink(target) => {
                symlinkat(&**target, folder, name)?;
                Entry::Symlink(target.clone())
            }
        })
    }

    fn place(
        &self,
        folder: BorrowedFd<'_>,
        name: &str,
        digest: Digest,
        executable: bool,
    ) -> io::Result<Stamp> {
        let (cached, source) = self.inputs.files.get(&digest).ok_or(io::ErrorKind::NotFound)?;
        if self.links && cached.executable == executable {
            match linkat(CWD, &source, folder, name, AtFlags::empty()) {
                Ok(()) => return Ok(Stamp::of(&stat_entry(folder, name)?)),
                // The file has all the links it can take, or the filesystem has none.
                Err(Errno::MLINK | Errno::PERM | Errno::XDEV | Errno::OPNOTSUPP) => {}
                Err(error) => return Err(error.into()),
            }
        }
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut copy = File::from(openat(folder, name, flags, 0o600.into())?);
        // This shares the blocks on a filesystem that can.
        if digest.size_bytes() > 0
            && io::copy(&mut File::open(source)?, &mut copy)? != digest.size_bytes()
        {
            return Err(io::Error::other(format!("the cached file of {digest} is damaged")));
        }
        fchmod(&copy, input_mode(executable).into())?;
        give(copy.as_fd(), self.owner.filter(|_| !self.links))?;
        Ok(Stamp::of(&fstat(&copy)?))
    }
}

impl Entry {
    fn is(&self, node: &Node) -> bool {
        match (self, node) {
            (&Self::File { digest, executable, .. }, _) => {
                *node == Node::File { digest, executable }
            }
            (Self::Folder(inner), Node::Directory(digest)) => inner.complete == Some(*digest),
            (Self::Symlink(target), Node::Symlink(wanted)) => target == wanted,
            _ => false,
        }
    }
}
