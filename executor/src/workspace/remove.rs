//! Removing whatever an action has left: any depth, any permissions.

use std::ffi::{CStr, CString};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, OFlags, fstat, unlinkat};
use rustix::io::Errno;

use super::{names, open_entry, open_folder};

/// Removes a file or a folder, if it is there.
pub(crate) fn remove_path(path: &Path) -> io::Result<()> {
    remove(CWD, &CString::new(path.as_os_str().as_bytes())?)
}

/// Makes `path` an empty folder at once. What it held can be a million files, so that is moved
/// aside and removed in the background, with whatever an earlier run did not get to.
pub(crate) fn renew_folder(path: &Path) -> io::Result<()> {
    let old = path.with_extension("old");
    if path.symlink_metadata().is_ok() {
        std::fs::create_dir_all(&old)?;
        std::fs::rename(path, old.join(format!("{:016x}", fastrand::u64(..))))?;
    }
    std::fs::create_dir(path)?;
    let remove_old = move || {
        if let Err(error) = remove_path(&old) {
            tracing::warn!(path = %old.display(), %error, "cannot remove an earlier run's files");
        }
    };
    std::thread::Builder::new().name("executor-clean".into()).spawn(remove_old).map(drop)
}

/// Keeps one folder open and climbs back by `..`, so depth costs neither stack nor descriptors.
pub(super) fn remove(parent: BorrowedFd<'_>, name: &CStr) -> io::Result<()> {
    if unlink(parent, name)? {
        return Ok(());
    }
    let mut folder = open_folder(parent, name)?;
    let mut left = unlink_all(folder.as_fd())?;
    let mut above = Vec::new();
    loop {
        if let Some(child) = left.pop() {
            let inode = fstat(&folder)?.st_ino;
            folder = open_folder(folder.as_fd(), &*child)?;
            above.push((inode, child, std::mem::replace(&mut left, unlink_all(folder.as_fd())?)));
        } else if let Some((inode, emptied, siblings)) = above.pop() {
            folder = open_entry(folder.as_fd(), c"..", OFlags::DIRECTORY)?;
            if fstat(&folder)?.st_ino != inode {
                return Err(io::Error::other("a folder was moved while it was being removed"));
            }
            unlinkat(&folder, &*emptied, AtFlags::REMOVEDIR)?;
            left = siblings;
        } else {
            return Ok(unlinkat(parent, name, AtFlags::REMOVEDIR)?);
        }
    }
}

/// Removes all but the folders, and gives their names.
fn unlink_all(folder: BorrowedFd<'_>) -> io::Result<Vec<CString>> {
    let mut folders = Vec::new();
    for name in names(folder)? {
        let name = name?;
        if !unlink(folder, &name)? {
            folders.push(name);
        }
    }
    Ok(folders)
}

/// False for a folder, which stays.
fn unlink(parent: BorrowedFd<'_>, name: &CStr) -> io::Result<bool> {
    match unlinkat(parent, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => Ok(true),
        Err(Errno::ISDIR) => Ok(false),
        Err(error) => Err(error.into()),
    }
}
