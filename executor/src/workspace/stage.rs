//! Making a folder hold exactly one tree, by changing only what differs.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::SystemTime;

use headrace_cas::Digest;
use rustix::fs::{
    AtFlags, Gid, OFlags, Uid, chownat, fchmod, fstat, futimens, openat, symlinkat, utimensat,
};

use super::remove::remove;
use super::{
    Dating, Entry, INPUT_TIME, Staged, Stamp, Workspace, fix_times, give, input_mode, make_folder,
    open_folder, times_at,
};
use crate::inputs::{Folder, Layer, Node, Pinned};
use crate::interrupt::Phase;
use crate::sandbox::Identity;

impl Workspace {
    /// Lets an action in, with `tree` over `layers` as its inputs. Call it on a scrubbed workspace.
    /// After an error the workspace must be dropped.
    pub(crate) fn stage(
        &mut self,
        tree: &Folder,
        files: &Pinned,
        layers: &[Layer],
        phase: &Phase<'_>,
    ) -> io::Result<()> {
        Stager { files, phase, owner: self.owner, dating: self.dating }.fill(
            self.root.as_fd(),
            &mut self.staged,
            tree,
        )?;
        self.layers = layers.iter().map(|layer| layer.name.clone()).collect();
        self.entered = Some(SystemTime::now());
        Ok(())
    }
}

pub(super) struct Stager<'a> {
    /// At least those that [`Staged::for_each_lacking`] names.
    pub(super) files: &'a Pinned,
    pub(super) phase: &'a Phase<'a>,
    pub(super) owner: Option<Identity>,
    pub(super) dating: Dating,
}

impl Stager<'_> {
    pub(super) fn fill(
        &self,
        folder: BorrowedFd<'_>,
        staged: &mut Staged,
        wanted: &Folder,
    ) -> io::Result<()> {
        if staged.complete == Some(wanted.id) {
            return Ok(());
        }
        let entries = HashMap::with_capacity(wanted.entries.len());
        let mut old = std::mem::replace(&mut staged.entries, entries);
        for (name, node) in &wanted.entries {
            let (name, entry) = match (old.remove_entry(name), node) {
                (Some((name, entry)), _) if entry.is(node) => (name, entry),
                (Some((name, Entry::Folder(mut inner))), Node::Folder(child)) => {
                    self.fill(open_folder(folder, &*name)?.as_fd(), &mut inner, child)?;
                    (name, Entry::Folder(inner))
                }
                (other, _) => {
                    if other.is_some() {
                        remove(folder, &CString::new(&**name)?)?;
                    }
                    (name.clone(), self.create(folder, name, node)?)
                }
            };
            staged.entries.insert(name, entry);
        }
        old.into_keys().try_for_each(|name| remove(folder, &CString::new(name)?))?;
        fix_times(folder)?;
        staged.complete = Some(wanted.id);
        Ok(())
    }

    fn create(&self, folder: BorrowedFd<'_>, name: &str, node: &Node) -> io::Result<Entry> {
        self.phase.check()?;
        Ok(match node {
            &Node::File { digest, executable } => Entry::File {
                digest,
                executable,
                stamp: self.copy(folder, name, digest, executable)?,
            },
            Node::Folder(child) => {
                let mut inner = Staged::default();
                self.fill(make_folder(folder, name, self.owner)?.as_fd(), &mut inner, child)?;
                Entry::Folder(inner)
            }
            Node::Symlink(target) => {
                symlinkat(&**target, folder, name)?;
                if let Some(Identity { uid, gid }) = self.owner {
                    let (uid, gid) = (Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid)));
                    chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)?;
                }
                utimensat(folder, name, &times_at(INPUT_TIME), AtFlags::SYMLINK_NOFOLLOW)?;
                Entry::Symlink(target.clone())
            }
        })
    }

    /// Never a hard link: tools treat two names of one inode as one file.
    fn copy(
        &self,
        folder: BorrowedFd<'_>,
        name: &str,
        digest: Digest,
        executable: bool,
    ) -> io::Result<Stamp> {
        let source = self.files.path(&digest).ok_or(io::ErrorKind::NotFound)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut copy = File::from(openat(folder, name, flags, 0o600.into())?);
        // This shares the blocks on a filesystem that can.
        if digest.size_bytes() > 0
            && io::copy(&mut File::open(source)?, &mut copy)? != digest.size_bytes()
        {
            return Err(io::Error::other(format!("the cached file of {digest} is damaged")));
        }
        fchmod(&copy, input_mode(executable).into())?;
        give(copy.as_fd(), self.owner)?;
        futimens(&copy, &times_at(self.dating.seconds(&digest)))?;
        Ok(Stamp::of(&fstat(&copy)?))
    }
}

impl Staged {
    /// Visits what [`Stager::fill`] would have to make.
    pub(super) fn for_each_lacking(&self, wanted: &Folder, visit: &mut dyn FnMut(&Node)) {
        if self.complete == Some(wanted.id) {
            return;
        }
        for (name, node) in &wanted.entries {
            match (self.entries.get(name), node) {
                (Some(Entry::Folder(inner)), Node::Folder(child)) => {
                    inner.for_each_lacking(child, visit);
                }
                (Some(entry), _) if entry.is(node) => {}
                _ => visit(node),
            }
        }
    }
}

impl Entry {
    fn is(&self, node: &Node) -> bool {
        match (self, node) {
            (Self::File { digest, executable, .. }, Node::File { digest: a, executable: b }) => {
                (digest, executable) == (a, b)
            }
            (Self::Folder(inner), Node::Folder(wanted)) => inner.complete == Some(wanted.id),
            (Self::Symlink(target), Node::Symlink(wanted)) => target == wanted,
            _ => false,
        }
    }
}
