//! A [`Disk`] with typed names, errors that name the file, and atomic creation.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disk::{Capacity, Contents, Disk, DiskFile};
use super::header::Position;
use super::name::{DRAFT_SUFFIX, Name};
use super::{Result, StorageError};

/// Adds the action and the path to a system error.
pub(super) fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> StorageError {
    move |cause| StorageError::Io { action, path: path.into(), cause }
}

fn draft_of(name: Name) -> String {
    format!("{name}{DRAFT_SUFFIX}")
}

#[derive(Clone)]
pub(crate) struct Folder {
    disk: Arc<dyn Disk>,
    path: PathBuf,
}

impl Folder {
    pub(crate) fn new(disk: Arc<dyn Disk>, path: PathBuf) -> Self {
        Self { disk, path }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn damaged_at(&self, at: &Position, cause: impl ToString) -> StorageError {
        self.damaged(at.name(), at.offset, cause)
    }

    pub(crate) fn path_of(&self, name: Name) -> PathBuf {
        self.path.join(name.to_string())
    }

    pub(super) fn damaged(&self, name: Name, offset: u64, cause: impl ToString) -> StorageError {
        StorageError::Damaged { path: self.path_of(name), offset, cause: cause.to_string() }
    }

    /// The finished files, in order.
    pub(super) fn list(&self) -> Result<Vec<Name>> {
        let all = self.disk.list().map_err(failed("list", &self.path))?;
        Ok(Name::sorted(&all))
    }

    pub(super) fn read(&self, name: Name) -> Result<Contents> {
        self.disk.read(&name.to_string()).map_err(failed("read", &self.path_of(name)))
    }

    pub(super) fn open(&self, name: Name) -> Result<File> {
        let path = self.path_of(name);
        let inner = self.disk.open(&name.to_string()).map_err(failed("open", &path))?;
        Ok(File { inner, path })
    }

    /// Makes a file that appears whole and synced, or not at all.
    pub(super) fn publish(
        &self,
        name: Name,
        fill: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<()> {
        self.publish_over(None, name, |file, _| fill(file))
    }

    /// As [`Folder::publish`], but in the space of the unpublished file `free`, unless a backup may
    /// be reading that. `fill` is told whether the file has those old contents.
    pub(super) fn publish_over(
        &self,
        free: Option<Name>,
        name: Name,
        fill: impl FnOnce(&mut File, bool) -> Result<()>,
    ) -> Result<()> {
        let draft = draft_of(name);
        let path = self.path.join(&draft);
        let is_recycled = free.map(draft_of).is_some_and(|free| {
            let taken = !self.disk.may_be_shared(&free) && self.disk.rename(&free, &draft).is_ok();
            if !taken {
                // If this fails, the next start removes it.
                let _ = self.disk.discard(&free);
            }
            taken
        });
        let inner = if is_recycled { self.disk.open(&draft) } else { self.disk.create(&draft) };
        let mut file = File { inner: inner.map_err(failed("create", &path))?, path };
        let renamed = fill(&mut file, is_recycled).and_then(|()| file.sync()).and_then(|()| {
            self.disk.rename(&draft, &name.to_string()).map_err(failed("rename", &file.path))
        });
        if renamed.is_err() {
            // If this fails too, the next start removes it.
            let _ = self.disk.remove(&draft);
        }
        renamed.and_then(|()| self.sync_names())
    }

    /// Removes the finished files that `is_dead` picks.
    pub(super) fn remove(&self, is_dead: impl Fn(Name) -> bool) -> Result<()> {
        self.remove_named(|text| Name::parse(text).is_some_and(&is_dead))
    }

    /// Gives a finished file a draft's name again.
    pub(super) fn unpublish(&self, name: Name) -> Result<()> {
        let renamed = self.disk.rename(&name.to_string(), &draft_of(name));
        renamed.map_err(failed("rename", &self.path_of(name)))
    }

    /// Removes a file while the log is being written.
    pub(super) fn discard(&self, name: Name) -> Result<()> {
        self.discard_named(&name.to_string())
    }

    pub(super) fn discard_draft(&self, name: Name) -> Result<()> {
        self.discard_named(&draft_of(name))
    }

    fn discard_named(&self, text: &str) -> Result<()> {
        match self.disk.discard(text) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            discarded => discarded.map_err(failed("remove", &self.path.join(text))),
        }
    }

    pub(super) fn remove_drafts(&self) -> Result<()> {
        self.remove_named(|text| text.strip_suffix(DRAFT_SUFFIX).and_then(Name::parse).is_some())
    }

    pub(super) fn remove_named(&self, is_dead: impl Fn(&str) -> bool) -> Result<()> {
        let all = self.disk.list().map_err(failed("list", &self.path))?;
        all.iter().filter(|text| is_dead(text)).try_for_each(|text| {
            self.disk.remove(text).map_err(failed("remove", &self.path.join(text)))
        })
    }

    pub(super) fn sync_names(&self) -> Result<()> {
        self.disk.sync_names().map_err(failed("sync", &self.path))
    }

    pub(super) fn capacity(&self) -> Result<Capacity> {
        self.disk.capacity().map_err(failed("measure the free space of", &self.path))
    }
}

pub(super) struct File {
    inner: Box<dyn DiskFile>,
    path: PathBuf,
}

impl File {
    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.inner.write(offset, bytes).map_err(failed("write", &self.path))
    }

    pub(super) fn allocate(&mut self, len: u64) -> Result<bool> {
        self.inner.allocate(len).map_err(failed("reserve space for", &self.path))
    }

    pub(super) fn block_bytes(&self) -> usize {
        self.inner.block_bytes()
    }

    pub(super) fn bypass_cache(&mut self) {
        self.inner.bypass_cache();
    }

    pub(super) fn truncate(&mut self, len: u64) -> Result<()> {
        self.inner.truncate(len).map_err(failed("truncate", &self.path))
    }

    pub(super) fn sync(&mut self) -> Result<()> {
        self.inner.sync().map_err(failed("sync", &self.path))
    }
}
