//! Removing a large file without holding up the log.
//!
//! Freeing a file's blocks can keep a disk busy for as long as writing them did, above all under
//! the `discard` mount option, and the log's syncs wait behind it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

/// Freed between two chances for the log to sync.
const STEP_BYTES: u64 = 2 << 20;

/// Removes the file at `path` in `directory`. A backup that has it open or linked keeps it whole.
pub(super) fn remove_in_steps(directory: &File, path: &Path) -> io::Result<()> {
    let file = open(path);
    fs::remove_file(path)?;
    // The name is gone, and closing the file frees whatever a failed step has left.
    let _ = file.and_then(|file| shrink(directory, &file));
    Ok(())
}

/// Whether a change to the file at `path` might show in a backup that has it open or linked.
pub(super) fn may_be_shared(path: &Path) -> bool {
    let is_sole = |file: File| Ok(file.metadata()?.nlink() == 1 && !may_be_open_elsewhere(&file));
    !open(path).and_then(is_sole).unwrap_or(false)
}

fn open(path: &Path) -> io::Result<File> {
    File::options().write(true).custom_flags(libc::O_NOFOLLOW).open(path)
}

fn shrink(directory: &File, file: &File) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.len() <= STEP_BYTES || metadata.nlink() > 0 || may_be_open_elsewhere(file) {
        return Ok(());
    }
    // A power cut must not bring the name back for a part of the file.
    directory.sync_all()?;
    (1..metadata.len().div_ceil(STEP_BYTES)).rev().try_for_each(|steps| {
        file.set_len(steps * STEP_BYTES)?;
        // A file system with a journal frees blocks when it commits.
        file.sync_data()
    })
}

/// Linux grants a write lease only to the sole opener of a file. Maps count as openers.
#[cfg(target_os = "linux")]
fn may_be_open_elsewhere(file: &File) -> bool {
    /// As in `asm-generic/fcntl.h`; `libc` lacks it.
    const F_SETSIG: libc::c_int = 10;
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
    // SAFETY: the descriptor is open, and these commands take only a number.
    let set = |command, value: libc::c_int| unsafe { libc::fcntl(descriptor, command, value) == 0 };
    // A broken lease sends a signal. `SIGURG` is ignored, where the usual one ends the process.
    !(set(F_SETSIG, libc::SIGURG)
        && set(libc::F_SETLEASE, libc::F_WRLCK)
        && set(libc::F_SETLEASE, libc::F_UNLCK))
}

#[cfg(not(target_os = "linux"))]
fn may_be_open_elsewhere(_: &File) -> bool {
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEN: u64 = 3 * STEP_BYTES + 1;

    /// Removes a large file after `hold` has had it, and gives what `hold` returned.
    fn remove_after<T>(hold: impl FnOnce(&Path) -> T) -> (T, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("old");
        File::create(&path).unwrap().set_len(LEN).unwrap();
        let held = hold(&path);
        remove_in_steps(&File::open(&folder).unwrap(), &path).unwrap();
        assert!(!path.exists());
        (held, folder)
    }

    #[test]
    fn a_file_that_another_has_open_or_linked_stays_whole() {
        let (open, _) = remove_after(|path| File::open(path).unwrap());
        assert_eq!(open.metadata().unwrap().len(), LEN);

        let (_, folder) = remove_after(|path| fs::hard_link(path, path.with_file_name("kept")));
        assert_eq!(fs::metadata(folder.path().join("kept")).unwrap().len(), LEN);

        let (_, folder) = remove_after(|path| {
            fs::rename(path, path.with_file_name("kept")).unwrap();
            std::os::unix::fs::symlink("kept", path).unwrap();
        });
        assert_eq!(fs::metadata(folder.path().join("kept")).unwrap().len(), LEN);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_file_is_shared_while_another_has_it_open_or_linked() {
        let folder = tempfile::tempdir().unwrap();
        let (path, link) = (folder.path().join("old"), folder.path().join("link"));
        let open = File::create(&path).unwrap();
        assert!(may_be_shared(&path));
        drop(open);
        assert!(!may_be_shared(&path));
        std::os::unix::fs::symlink(&path, &link).unwrap();
        assert!(may_be_shared(&link));
        fs::hard_link(&path, folder.path().join("kept")).unwrap();
        assert!(may_be_shared(&path));
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_file_that_nobody_holds_shrinks_before_it_is_closed() {
        // Such a descriptor does not count as an opener.
        let watch = |path: &Path| File::options().read(true).custom_flags(libc::O_PATH).open(path);
        let (watcher, _) = remove_after(watch);
        assert_eq!(watcher.unwrap().metadata().unwrap().len(), STEP_BYTES);
    }
}
