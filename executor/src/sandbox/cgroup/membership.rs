//! A keeper's place in its slot's cgroup.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Mode, OFlags, openat, unlinkat};

use super::parents::{ACTIONS, DAEMON};

/// Dropping it removes the cgroup, which a daemon that was killed cannot do.
pub(in crate::sandbox) struct Membership {
    /// The daemon's cgroup. Opened early, since the keeper's own view of the host is read-only.
    home: File,
    /// Relative to `home`.
    path: PathBuf,
}

impl Membership {
    pub(in crate::sandbox) fn join(cgroup: &Path) -> io::Result<Self> {
        let home = cgroup.ancestors().skip(1).find(|parent| !parent.ends_with(ACTIONS));
        let home = home.ok_or(io::ErrorKind::InvalidInput)?;
        let path = cgroup.strip_prefix(home).map_err(io::Error::other)?.into();
        let home = File::open(home)?;
        move_into(&File::open(cgroup)?, "")?;
        Ok(Self { home, path })
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        if move_into(&self.home, &format!("{DAEMON}/")).is_err() {
            let _ = move_into(&self.home, "");
        }
        for path in [&self.path, Path::new(ACTIONS)] {
            let _ = unlinkat(&self.home, path, AtFlags::REMOVEDIR);
        }
    }
}

/// Version 1's `tasks` moves one thread, which spares a wait for every core of the host.
fn move_into(folder: &File, child: &str) -> rustix::io::Result<usize> {
    let flags = OFlags::WRONLY | OFlags::CLOEXEC;
    let open = |file| openat(folder, format!("{child}{file}"), flags, Mode::empty());
    rustix::io::write(open("tasks").or_else(|_| open("cgroup.procs"))?, b"0")
}
