//! Removing every trace of an action, and keeping the inputs that it left alone.

use std::collections::HashMap;
use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, SystemTime};

use headrace_cas::Digest;
use rustix::fs::{
    AtFlags, FileType, OFlags, Stat, flistxattr, fremovexattr, fstat, readlinkat, utimensat,
};

use super::remove::remove;
use super::{
    Entry, INPUT_TIME, Staged, Stamp, Workspace, fix_times, kind, names, open_entry, open_folder,
    restore_mode, stat_entry, times_at,
};

/// The kernel stamps files from a clock that ticks at least this often.
const CLOCK_TICK: Duration = Duration::from_millis(25);
/// The tick of a filesystem that keeps no fractions of a second.
const COARSE_CLOCK_TICK: Duration = Duration::from_secs(2);
/// Some filesystems never shrink a folder, and listing one that was once huge stays slow.
const MAX_SPARE_FOLDER_BYTES: u64 = 64 << 10;
const MAX_ENTRY_BYTES: u64 = 512;

impl Workspace {
    /// Call it once the action's processes are gone or suspended. After an error the workspace must
    /// be dropped.
    pub(crate) fn scrub(&mut self) -> io::Result<()> {
        let Some(entered) = self.entered.take() else { return Ok(()) };
        self.unmount_layers()?;
        if rustix::fs::lstat(&self.path)?.st_ino != fstat(&self.root)?.st_ino {
            return Err(io::Error::other("the workspace was replaced"));
        }
        restore_mode(self.root.as_fd())?;
        let scrubber = Scrubber { entered };
        if !scrubber.scrub(self.root.as_fd(), &mut self.staged)? {
            return Err(io::Error::other("the workspace has grown too large to keep"));
        }
        Ok(())
    }
}

struct Scrubber {
    entered: SystemTime,
}

impl Scrubber {
    /// False if the folder is not worth keeping.
    fn scrub(&self, folder: BorrowedFd<'_>, staged: &mut Staged) -> io::Result<bool> {
        let count = staged.entries.len();
        if fstat(folder)?.st_size as u64 > MAX_SPARE_FOLDER_BYTES + count as u64 * MAX_ENTRY_BYTES {
            return Ok(false);
        }
        attributes(folder)?.iter().try_for_each(|name| fremovexattr(folder, &name[..]))?;
        let mut expected = std::mem::replace(&mut staged.entries, HashMap::with_capacity(count));
        for name in names(folder)? {
            let name = name?;
            if let Some((key, mut entry)) =
                name.to_str().ok().and_then(|it| expected.remove_entry(it))
                && self.keep(folder, &name, &mut entry)?
            {
                if matches!(entry, Entry::Folder(Staged { complete: None, .. })) {
                    staged.complete = None;
                }
                staged.entries.insert(key, entry);
            } else {
                remove(folder, &name)?;
            }
        }
        if staged.entries.len() < count {
            staged.complete = None;
        }
        fix_times(folder)?;
        Ok(true)
    }

    fn keep(&self, folder: BorrowedFd<'_>, name: &CStr, entry: &mut Entry) -> io::Result<bool> {
        let found = stat_entry(folder, name)?;
        Ok(match (entry, kind(&found)) {
            (Entry::Folder(inner), FileType::Directory) => {
                self.scrub(open_folder(folder, name)?.as_fd(), inner)?
            }
            (Entry::Symlink(target), FileType::Symlink) => {
                let is_same = readlinkat(folder, name, Vec::new())?.as_bytes() == target.as_bytes();
                restore_times(folder, name, &stat_entry(folder, name)?, INPUT_TIME)?;
                is_same
            }
            (Entry::File { digest, stamp, .. }, FileType::RegularFile) => {
                let mut found = found;
                let mut is_same = Stamp::of(&found) == *stamp;
                if is_same && !self.predates_action(stamp) {
                    let file = File::from(open_entry(folder, name, OFlags::empty())?);
                    is_same = Digest::of_file(digest.function(), &file)? == *digest
                        && attributes(file.as_fd())?.is_empty();
                    found = fstat(&file)?;
                }
                if is_same && restore_times(folder, name, &found, stamp.modified_seconds)? {
                    *stamp = Stamp::of(&stat_entry(folder, name)?);
                }
                is_same
            }
            _ => false,
        })
    }

    /// A change in the same tick as the one before leaves the stamp as it was.
    fn predates_action(&self, stamp: &Stamp) -> bool {
        let (seconds, nanos) = stamp.changed;
        let tick = if nanos == 0 { COARSE_CLOCK_TICK } else { CLOCK_TICK };
        let entered = self.entered.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Duration::new(seconds.max(0) as u64, nanos) + tick < entered
    }
}

/// Says whether they had changed, which reading alone can do.
fn restore_times(
    folder: BorrowedFd<'_>,
    name: &CStr,
    found: &Stat,
    seconds: i64,
) -> io::Result<bool> {
    let times = [(found.st_atime, found.st_atime_nsec), (found.st_mtime, found.st_mtime_nsec)];
    let has_changed = times != [(seconds as _, 0); 2];
    if has_changed {
        utimensat(folder, name, &times_at(seconds), AtFlags::SYMLINK_NOFOLLOW)?;
    }
    Ok(has_changed)
}

/// The extended attributes that an action or an overlay can have set. A default ACL, say, would
/// set the modes of the next action's files.
fn attributes(file: BorrowedFd<'_>) -> io::Result<Vec<Vec<u8>>> {
    const PREFIXES: [&[u8]; 3] = [b"user.", b"system.posix_acl", b"trusted.overlay."];
    let mut list = [0; 1024];
    let len = match flistxattr(file, &mut list) {
        Err(rustix::io::Errno::OPNOTSUPP) => 0,
        listed => listed?,
    };
    let names = list[..len].split(|byte| *byte == 0);
    Ok(names.filter(|name| PREFIXES.iter().any(|it| name.starts_with(it))).map(Vec::from).collect())
}
