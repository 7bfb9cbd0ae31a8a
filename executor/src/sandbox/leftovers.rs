//! What an action can leave behind in its mount, PID and IPC namespaces.
//!
//! Making and ending those costs half as much as running a small command. An action of another
//! user than the supervisor's can change neither the supervisor nor a mount, and its processes are
//! gone. It can leave a temporary file, an IPC object and the count of process ids. Beyond those,
//! only counters and the folders' times tell of it.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{Dir, Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use super::mounts::SCRATCH_FOLDERS;

const IPC_TABLES: [&str; 3] = ["/proc/sysvipc/msg", "/proc/sysvipc/sem", "/proc/sysvipc/shm"];

pub(super) struct Leftovers {
    folders: Vec<Dir>,
    /// Each has a heading, and a line for each object.
    ipc_tables: Vec<File>,
    last_pid: File,
}

impl Leftovers {
    /// The caller is PID 1 of the action's view. It fails on a kernel that cannot show them all.
    pub(super) fn watch() -> io::Result<Self> {
        let mut folders = vec![Dir::new(message_queues()?)?];
        for folder in SCRATCH_FOLDERS {
            folders.push(Dir::new(File::open(folder)?)?);
        }
        let ipc_tables = IPC_TABLES.map(File::open).into_iter().collect::<Result<_, _>>()?;
        let last_pid = File::options().write(true).open("/proc/sys/kernel/ns_last_pid")?;
        Ok(Self { folders, ipc_tables, last_pid })
    }

    /// Whether the namespaces are now fit for another action.
    pub(super) fn erase(&mut self) -> bool {
        self.folders.iter_mut().all(is_empty)
            && self.ipc_tables.iter().all(has_only_its_heading)
            && self.last_pid.write_all_at(b"1", 0).is_ok()
    }
}

/// The namespace's POSIX queues, as a folder that is mounted nowhere.
fn message_queues() -> rustix::io::Result<OwnedFd> {
    let context = fsopen("mqueue", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    let mount = fsmount(context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    openat(mount, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
}

fn is_empty(folder: &mut Dir) -> bool {
    folder.rewind();
    folder.all(|entry| entry.is_ok_and(|entry| [c".", c".."].contains(&entry.file_name())))
}

fn has_only_its_heading(table: &File) -> bool {
    let mut text = [0; 1024];
    let len = table.read_at(&mut text, 0).unwrap_or(0);
    text[..len].split_inclusive(|byte| *byte == b'\n').count() == 1
}
