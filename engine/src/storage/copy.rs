//! Copying a data folder while an engine may be writing, rolling and compacting it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::batch::{self, Found};
use super::folder::failed;
use super::name::Name;
use super::scan::{Scan, Summary};
use super::{Folder, OsDisk, Result, StorageError, identity, mark, repair, snapshot};

/// Tries at finding a moment in which no file comes or goes.
const PIN_TRIES: usize = 1000;
/// Inside the target, which may be a file system of its own.
const STAGING: &str = "incomplete-copy";

pub(crate) fn copy(from: &Path, to: &Path) -> Result<Summary> {
    let pinned = Pinned::open(from)?;
    OsDisk::make(to)?;
    let target = OsDisk::lock(to, Default::default())?;
    if !target.list()?.is_empty() {
        return Err(StorageError::Occupied { path: to.into() });
    }
    identity::forget(&target)?;
    let staging = to.join(STAGING);
    OsDisk::make(&staging)?;
    let copied = OsDisk::lock(&staging, Default::default()).and_then(|copy| {
        copy.remove(|_| true)?;
        let summary = pinned.copy_checked(&copy).map_err(|error| blame_source(error, from))?;
        // The mark moves first: with it, a folder that lacks the rest is refused.
        for name in copy.list()? {
            let moved = fs::rename(copy.path_of(name), target.path_of(name));
            moved.map_err(failed("rename", &copy.path_of(name)))?;
            target.sync_names()?;
        }
        Ok(summary)
    });
    // What is left in it is no use, and does no harm.
    let _ = fs::remove_dir_all(&staging);
    copied
}

/// Damage found in the copy was in the original.
fn blame_source(mut error: StorageError, from: &Path) -> StorageError {
    if let StorageError::Damaged { path, .. } | StorageError::NewerFormat { path, .. } = &mut error
    {
        *path = from.join(path.file_name().unwrap_or_default());
    }
    error
}

/// The files of a folder at one moment, held open so that compaction cannot take them away.
struct Pinned<'a> {
    path: &'a Path,
    files: Vec<(Name, File)>,
    /// Read at that moment, and so no further on than those files reach.
    mark: Option<Vec<u8>>,
}

impl<'a> Pinned<'a> {
    fn open(path: &'a Path) -> Result<Self> {
        let view =
            || io::Result::Ok((list(path)?, fs::read(path.join(Name::Mark.to_string())).ok()));
        let pin = || {
            let before = view()?;
            let open = |&name: &Name| Ok((name, File::open(path.join(name.to_string()))?));
            let files: io::Result<Vec<_>> = before.0.iter().map(open).collect();
            if view()? != before {
                return Ok(None);
            }
            Ok(Some(Self { path, files: files?, mark: before.1 }))
        };
        let pinned = (0..PIN_TRIES).find_map(|_| pin().transpose());
        let pinned = pinned.unwrap_or_else(|| Err(ErrorKind::ResourceBusy.into()));
        Some(pinned.map_err(failed("read", path))?)
            .filter(|pinned| !pinned.files.is_empty())
            .ok_or_else(|| StorageError::NoData { path: path.into() })
    }

    fn copy_checked(&self, copy: &Folder) -> Result<Summary> {
        for (name, file) in &self.files {
            let path = copy.path_of(*name);
            let write = || {
                let mut out =
                    File::options().write(true).create_new(true).mode(0o600).open(&path)?;
                match (name, &self.mark) {
                    (Name::Mark, Some(mark)) => io::copy(&mut &mark[..], &mut out),
                    _ => io::copy(&mut &*file, &mut out),
                }?;
                out.sync_all()
            };
            write().map_err(failed("write", &path))?;
        }
        let visit = &mut |_: super::Record<'_>, _| Ok(());
        let mut scan = Scan::read_existing(copy, visit)?;
        match scan.read_log(copy, visit) {
            Err(StorageError::Damaged { .. }) if self.was_being_written(copy, &scan) => {}
            read => read?,
        }
        repair::cut(copy, &scan.end)?;
        copy.remove(|name| snapshot::is_replaced(name, &scan.start))?;
        Ok(Summary { torn_bytes: 0, ..scan.summary() })
    }

    /// Whether the copy breaks off only because it overtook the writer. The batch at the break was
    /// then unfinished after the copy began, so the copy owes neither it nor any later one.
    fn was_being_written(&self, copy: &Folder, scan: &Scan) -> bool {
        let (end, name) = (scan.end, scan.end.name());
        let past_the_mark = mark::read(copy).is_ok_and(|mark| mark.index <= end.index);
        let is_sound_now = |mut file: &File| {
            let mut bytes = Vec::new();
            io::Seek::rewind(&mut file).and_then(|()| io::copy(&mut file, &mut bytes)).is_ok()
                && matches!(batch::decode(&bytes, &end), Found::Batch { .. })
        };
        let is_pinned = |name: &Name| self.files.iter().any(|(pinned, _)| pinned == name);
        past_the_mark
            && match self.files.iter().find(|(pinned, _)| *pinned == name) {
                Some((_, file)) => is_sound_now(file),
                // The segment was made after the files were pinned.
                None => list(self.path)
                    .is_ok_and(|now| now.iter().any(|new| *new >= name && !is_pinned(new))),
            }
    }
}

pub(crate) fn has_files(path: &Path) -> bool {
    list(path).is_ok_and(|names| !names.is_empty())
}

fn list(path: &Path) -> io::Result<Vec<Name>> {
    OsDisk::names_in(path).map(|all| Name::sorted(&all))
}
