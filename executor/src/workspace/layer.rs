//! One layer on the disk: a part of an input tree, beneath the folders that lead to it.
//!
//! Actions see it only through an overlay, so it never needs a scrub.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, renameat};

use super::remove::remove;
use super::stage::Stager;
use super::{Dating, Staged, fix_times, make_folder, open_folder, remove_path};
use crate::inputs::{Folder, Node, Pinned};
use crate::interrupt::Phase;
use crate::sandbox::Identity;

/// The folder that is mounted.
const ROOT: &str = "root";
/// Where the part is between two paths.
const MOVING: &str = "moving";
/// A file as old as the inputs seem, which a job that deletes old files takes along with them.
const MARKER: &str = "intact";

/// It stays on the disk when dropped, so that an executor stops quickly. The next start removes it.
#[derive(Debug)]
pub(crate) struct LayerFolder {
    folder: PathBuf,
    owner: Option<Identity>,
    /// Where the part is in the action's tree. `None` while nothing is on the disk.
    path: Option<Vec<String>>,
    staged: Staged,
}

impl LayerFolder {
    /// An empty one, and the path from `work` at which it is to be mounted.
    pub(crate) fn new(work: &Path, owner: Option<Identity>) -> (String, Self) {
        let name = format!("layer-{:016x}", fastrand::u64(..));
        let layer = Self { folder: work.join(&name), owner, path: None, staged: Staged::default() };
        (format!("{name}/{ROOT}"), layer)
    }

    /// Forgets what it holds if somebody has removed it, or cleaned it out.
    pub(crate) fn check(&mut self) {
        if self.path.is_some() && !self.folder.join(MARKER).exists() {
            (self.path, self.staged) = (None, Staged::default());
        }
    }

    pub(crate) fn holds(&self, path: &[String], part: &Folder) -> bool {
        self.path.as_deref() == Some(path) && self.staged.complete == Some(part.id)
    }

    pub(crate) fn for_each_lacking(&self, part: &Folder, visit: &mut dyn FnMut(&Node)) {
        self.staged.for_each_lacking(part, visit);
    }

    /// Makes it hold `part` at `path`. After an error it holds nothing.
    pub(crate) fn stage(
        &mut self,
        path: Vec<String>,
        part: &Folder,
        files: &Pinned,
        phase: &Phase<'_>,
    ) -> io::Result<()> {
        let stager = Stager { files, phase, owner: self.owner, dating: Dating::Same };
        let staged =
            self.move_to(path).and_then(|it| stager.fill(it.as_fd(), &mut self.staged, part));
        staged.inspect_err(|_| self.clear())
    }

    /// Gives the part's folder, which is empty in a new layer.
    pub(super) fn move_to(&mut self, path: Vec<String>) -> io::Result<OwnedFd> {
        let top = match &self.path {
            None => {
                remove_path(&self.folder)?;
                let top = make_folder(CWD, &self.folder, None)?;
                fix_times(File::create_new(self.folder.join(MARKER))?.as_fd())?;
                make_folder(top.as_fd(), MOVING, self.owner)?;
                top
            }
            Some(old) => {
                let top = open_folder(CWD, &self.folder)?;
                let (parents, name) = parents_and_name(old);
                let open = |above: OwnedFd, name| open_folder(above.as_fd(), name);
                let parent = parents.into_iter().try_fold(top.try_clone()?, open)?;
                if *old == path {
                    return Ok(open_folder(parent.as_fd(), name)?);
                }
                renameat(&parent, name, &top, MOVING)?;
                remove(top.as_fd(), &CString::new(ROOT)?)?;
                top
            }
        };
        let (parents, name) = parents_and_name(&path);
        let mut parent = top.try_clone()?;
        for name in parents {
            let child = make_folder(parent.as_fd(), name, self.owner)?;
            fix_times(std::mem::replace(&mut parent, child).as_fd())?;
        }
        renameat(&top, MOVING, &parent, name)?;
        fix_times(parent.as_fd())?;
        let moved = open_folder(parent.as_fd(), name)?;
        // Some filesystems count the new `..` as a change.
        fix_times(moved.as_fd())?;
        self.path = Some(path);
        Ok(moved)
    }

    /// Removes it from the disk.
    pub(crate) fn clear(&mut self) {
        (self.path, self.staged) = (None, Staged::default());
        if let Err(error) = remove_path(&self.folder) {
            tracing::warn!(path = %self.folder.display(), %error, "cannot remove a cached folder");
        }
    }
}

/// The way from a layer's folder to the part that is at `path`.
fn parents_and_name(path: &[String]) -> (Vec<&str>, &str) {
    let mut names: Vec<_> = [ROOT].into_iter().chain(path.iter().map(String::as_str)).collect();
    let name = names.pop().unwrap_or(ROOT);
    (names, name)
}
