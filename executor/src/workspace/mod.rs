//! The folder in which a slot's actions run.
//!
//! Each action finds exactly its own inputs there, as in a fresh folder. But most inputs of one
//! action are those of the last, so the folder is not emptied in between: a *scrub* removes all
//! that the action added or touched, and *staging* makes up the difference to the next tree.
//!
//! Large parts of a tree are not here but in [layers](layer). This folder is then the top of an
//! overlay, which takes whatever the action writes.
//!
//! Every input is a file of its own, belongs to the action's user, and has the same times.
//!
//! An action may have left anything here, so every step goes from an open folder to one name in
//! it, and none lets the kernel follow a symlink.

mod collect;
mod layer;
mod overlay;
mod remove;
mod resolve;
mod scrub;
mod stage;

use std::collections::HashMap;
use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use headrace_cas::Digest;
use rustix::fs::{
    AtFlags, CWD, Dir, FileType, Gid, IFlags, Mode, OFlags, Stat, Timespec, Timestamps, Uid, chmod,
    fchmod, fchown, futimens, ioctl_getflags, ioctl_setflags, mkdirat, openat,
};
use rustix::io::Errno;
use rustix::path::Arg;

pub(crate) use self::collect::{Blob, Collector, Declared, Outputs};
pub(crate) use self::layer::LayerFolder;
pub(crate) use self::overlay::try_mounting;
pub(crate) use self::remove::{remove_path, renew_folder};
use crate::sandbox::Identity;

const FOLDER_MODE: u32 = 0o755;
const MIN_FREE_BYTES: u64 = 1 << 20;
/// The start of 2000. Zip files hold no time before 1980, and some tools take zero for "missing".
const INPUT_TIME: i64 = 946_684_800;

/// The mode of an input file, in the cache and in a workspace.
pub(crate) fn input_mode(executable: bool) -> u32 {
    if executable { 0o555 } else { 0o444 }
}

/// What the times of input files are. Either way they depend on nothing but the action.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Dating {
    Same,
    /// For a process that outlasts its action, and may take an unchanged time for an unchanged file.
    ByContent,
}

impl Dating {
    /// Within about eight years of [`INPUT_TIME`].
    fn seconds(self, content: &Digest) -> i64 {
        match self {
            Self::Same => INPUT_TIME,
            Self::ByContent => {
                INPUT_TIME + i64::from_str_radix(&content.hex()[..7], 16).unwrap_or(0)
            }
        }
    }
}

fn times_at(seconds: i64) -> Timestamps {
    let time = Timespec { tv_sec: seconds, tv_nsec: 0 };
    Timestamps { last_access: time, last_modification: time }
}

/// Removed from the disk when dropped.
#[derive(Debug)]
pub(crate) struct Workspace {
    path: PathBuf,
    root: OwnedFd,
    /// Who actions run as, if not as the daemon's user.
    owner: Option<Identity>,
    pub(crate) dating: Dating,
    staged: Staged,
    /// The action's root, where that is this folder over its layers.
    overlay: Option<OwnedFd>,
    /// The names of those that are yet to be mounted.
    layers: Vec<String>,
    /// When an action was let in, unless a scrub has followed.
    entered: Option<SystemTime>,
}

/// The inputs in one folder.
#[derive(Debug, Default)]
struct Staged {
    /// The directory that these entries make up, if none is lacking at any depth.
    complete: Option<Digest>,
    entries: HashMap<String, Entry>,
}

#[derive(Debug)]
enum Entry {
    File { digest: Digest, executable: bool, stamp: Stamp },
    Folder(Staged),
    Symlink(String),
}

/// What changes when a file is replaced or touched in any way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stamp {
    inode: u64,
    uid: u32,
    mode: u32,
    modified_seconds: i64,
    /// Seconds and nanoseconds.
    changed: (i64, u32),
}

impl Stamp {
    fn of(stat: &Stat) -> Self {
        let changed = (stat.st_ctime as _, stat.st_ctime_nsec as _);
        Self {
            inode: stat.st_ino as _,
            uid: stat.st_uid,
            mode: stat.st_mode,
            modified_seconds: stat.st_mtime as _,
            changed,
        }
    }
}

impl Workspace {
    pub(crate) fn create(parent: &Path, owner: Option<Identity>) -> io::Result<Self> {
        std::fs::create_dir_all(parent)?;
        let path = parent.join(format!("{:016x}", fastrand::u64(..)));
        let root = make_folder(CWD, &*path, owner)?;
        // All beneath inherits this, which spares the scrub from resetting each file that was read.
        let _ = ioctl_getflags(&root).and_then(|set| ioctl_setflags(&root, set | IFlags::NOATIME));
        let (staged, layers) = (Staged::default(), Vec::new());
        Ok(Self {
            path,
            root,
            owner,
            dating: Dating::Same,
            staged,
            overlay: None,
            layers,
            entered: None,
        })
    }

    /// The folder as the action sees it.
    fn action_root(&self) -> &OwnedFd {
        self.overlay.as_ref().unwrap_or(&self.root)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the disk has next to no room for an ordinary user.
    pub(crate) fn is_disk_full(&self) -> bool {
        rustix::fs::fstatvfs(&self.root).is_ok_and(|disk| {
            let lacks_blocks = disk.f_bavail.saturating_mul(disk.f_frsize) < MIN_FREE_BYTES;
            (disk.f_blocks > 0 && lacks_blocks) || (disk.f_files > 0 && disk.f_favail == 0)
        })
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        if let Err(error) = self.unmount_layers().and(remove_path(&self.path)) {
            tracing::warn!(path = %self.path.display(), %error, "cannot remove a workspace");
        }
    }
}

/// Opens an entry that is no symlink, taking back the permission that its owner may have dropped.
fn open_entry(
    parent: BorrowedFd<'_>,
    name: impl Arg + Copy,
    flags: OFlags,
) -> rustix::io::Result<OwnedFd> {
    let flags = flags | OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    match openat(parent, name, flags, Mode::empty()) {
        Err(Errno::ACCESS) => {
            // By descriptor, since a persistent worker could make the name a symlink meanwhile.
            let entry = openat(parent, name, flags | OFlags::PATH, Mode::empty())?;
            let found = rustix::fs::fstat(&entry)?;
            if kind(&found) != FileType::Symlink {
                let mode = Mode::from_raw_mode(found.st_mode) | Mode::RUSR;
                chmod(format!("/proc/self/fd/{}", entry.as_raw_fd()), mode)?;
            }
            openat(parent, name, flags, Mode::empty())
        }
        opened => opened,
    }
}

/// Opens a folder so that it can be listed, searched and changed.
fn open_folder(parent: BorrowedFd<'_>, name: impl Arg + Copy) -> rustix::io::Result<OwnedFd> {
    let folder = open_entry(parent, name, OFlags::DIRECTORY)?;
    restore_mode(folder.as_fd())?;
    Ok(folder)
}

fn restore_mode(folder: BorrowedFd<'_>) -> rustix::io::Result<()> {
    if rustix::fs::fstat(folder)?.st_mode & 0o7777 != FOLDER_MODE {
        fchmod(folder, FOLDER_MODE.into())?;
    }
    Ok(())
}

fn make_folder(
    parent: BorrowedFd<'_>,
    name: impl Arg + Copy,
    owner: Option<Identity>,
) -> rustix::io::Result<OwnedFd> {
    mkdirat(parent, name, FOLDER_MODE.into())?;
    let folder = open_folder(parent, name)?;
    give(folder.as_fd(), owner)?;
    Ok(folder)
}

fn fix_times(file: BorrowedFd<'_>) -> rustix::io::Result<()> {
    futimens(file, &times_at(INPUT_TIME))
}

fn give(file: BorrowedFd<'_>, owner: Option<Identity>) -> rustix::io::Result<()> {
    let Some(Identity { uid, gid }) = owner else { return Ok(()) };
    fchown(file, Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid)))
}

fn stat_entry(parent: BorrowedFd<'_>, name: impl Arg) -> rustix::io::Result<Stat> {
    rustix::fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)
}

fn kind(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

/// The names in a folder, one at a time.
fn names(
    folder: BorrowedFd<'_>,
) -> rustix::io::Result<impl Iterator<Item = rustix::io::Result<CString>> + use<>> {
    let names = Dir::read_from(folder)?.map(|entry| Ok(entry?.file_name().to_owned()));
    Ok(names.filter(
        |name| !matches!(name, Ok(name) if [c".", c".."].contains(&CString::as_c_str(name))),
    ))
}
