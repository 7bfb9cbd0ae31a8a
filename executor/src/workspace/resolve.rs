//! Following a path through a workspace without ever leaving it.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use headrace_cas::tree::MAX_DEPTH;
use rustix::fs::{AtFlags, FileType, readlinkat, unlinkat};
use rustix::io::Errno;

use super::{Workspace, fix_times, kind, make_folder, open_folder, restore_mode, stat_entry};
use crate::fault::{Fault, Result, shortened};
use crate::interrupt::Interrupt;

const MAX_SYMLINKS: u32 = 40;

/// Where a path leads.
pub(super) enum Resolved {
    Folder(OwnedFd),
    /// To nothing, or to something that is no folder.
    Nowhere,
    /// Out of the workspace, in circles, or too deep.
    Astray,
}

impl Workspace {
    /// Makes each folder and those above it, as the action's user.
    pub(crate) fn make_folders(
        &self,
        paths: &BTreeSet<String>,
        interrupt: &Interrupt,
    ) -> Result<()> {
        paths.iter().try_for_each(|path| {
            interrupt.check()?;
            self.make_path(path)
        })
    }

    /// Makes these folders at the top, and gives those that the inputs lacked.
    pub(crate) fn add_folders<'a>(&self, names: &[&'a str]) -> Result<Vec<&'a str>> {
        let is_absent = |name: &&str| stat_entry(self.action_root().as_fd(), *name).is_err();
        let absent = names.iter().copied().filter(is_absent).collect();
        names.iter().try_for_each(|name| self.make_path(name)).map(|()| absent)
    }

    pub(crate) fn remove_if_empty(&self, folders: &[&str]) {
        for name in folders {
            let _ = unlinkat(self.action_root(), *name, AtFlags::REMOVEDIR);
        }
    }

    fn make_path(&self, path: &str) -> Result<()> {
        let fault = match self.resolve(path, true)? {
            Resolved::Folder(_) => return Ok(()),
            Resolved::Nowhere => "an input file is in its way",
            Resolved::Astray => "it leads outside the input root, or too deep",
        };
        Err(Fault::invalid(format!("cannot make the directory {:?}: {fault}", shortened(path))))
    }

    pub(super) fn resolve(&self, path: &str, create: bool) -> io::Result<Resolved> {
        let root = self.action_root();
        restore_mode(root.as_fd())?;
        let mut ahead: Vec<String> = path.rsplit('/').map(String::from).collect();
        let mut behind = Vec::<OwnedFd>::new();
        let mut symlinks = 0;
        while let Some(name) = ahead.pop() {
            match &*name {
                "" | "." => continue,
                ".." if behind.pop().is_some() => continue,
                ".." => return Ok(Resolved::Astray),
                _ if behind.len() >= MAX_DEPTH => return Ok(Resolved::Astray),
                _ => {}
            }
            let here = behind.last().unwrap_or(root).as_fd();
            match stat_entry(here, &*name).map(|found| kind(&found)) {
                Ok(FileType::Directory) => behind.push(open_folder(here, &*name)?),
                Ok(FileType::Symlink) => {
                    symlinks += 1;
                    let target = readlinkat(here, &*name, Vec::new())?.into_string();
                    match target {
                        Ok(target) if !target.starts_with('/') && symlinks <= MAX_SYMLINKS => {
                            ahead.extend(target.rsplit('/').map(String::from));
                        }
                        _ => return Ok(Resolved::Astray),
                    }
                }
                Err(Errno::NOENT) if create => {
                    let made = make_folder(here, &*name, self.owner)?;
                    fix_times(here).and_then(|()| fix_times(made.as_fd()))?;
                    behind.push(made);
                }
                Ok(_) | Err(Errno::NOENT | Errno::NAMETOOLONG) => return Ok(Resolved::Nowhere),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Resolved::Folder(behind.pop().map_or_else(|| root.try_clone(), Ok)?))
    }
}

/// A path's folder and last name. The root is its own `.`.
pub(super) fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", if path.is_empty() { "." } else { path }))
}
