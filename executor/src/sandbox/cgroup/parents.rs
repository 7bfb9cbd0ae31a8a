//! The daemon's own cgroups, and how the slots' are laid out beneath them.
//!
//! ```text
//! the daemon's cgroup ─┬─ headrace-daemon      (version 2 only)
//!                      └─ headrace-actions ─── headrace-slot-…
//! ```
//!
//! `headrace-actions` has slightly lower limits than the daemon's cgroup. When the actions together
//! run out, the kernel therefore looks for a process to kill only among them.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::sandbox::During;

const ROOT: &str = "/sys/fs/cgroup";
const SLOT_PREFIX: &str = "headrace-slot-";
/// In version 2, a cgroup whose children have limits may hold no process, so the daemon moves here.
pub(super) const DAEMON: &str = "headrace-daemon";
/// Holds the slots' cgroups, and goes with the last of them.
pub(super) const ACTIONS: &str = "headrace-actions";

/// Read once, because the daemon may move.
static OWN: LazyLock<Option<Parents>> = LazyLock::new(Parents::find);

/// The cgroups that the daemon was started in, for each controller. In version 2 they are one.
#[derive(Debug)]
pub(in crate::sandbox) struct Parents {
    memory: PathBuf,
    pids: PathBuf,
    /// Only in version 1.
    cpu: Option<PathBuf>,
}

impl Parents {
    fn find() -> Option<Self> {
        let table = fs::read_to_string("/proc/self/cgroup").ok()?;
        let own = |wanted: &str| {
            let mut rows = table.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
            let (controllers, path) = rows.find(|(controllers, _)| *controllers == wanted)?;
            let path = Path::new(ROOT).join(controllers).join(path.trim_start_matches('/'));
            // In a container the mount may show another part of the tree than the table does.
            let members = fs::read_to_string(path.join("cgroup.procs")).ok()?;
            members.lines().any(|pid| pid.parse() == Ok(std::process::id())).then_some(path)
        };
        let cpu = ["cpu", "cpu,cpuacct", "cpuacct,cpu"].into_iter().find_map(own);
        if let (Some(memory), Some(pids)) = (own("memory"), own("pids")) {
            return Some(Self { memory, pids, cpu });
        }
        let mut unified = own("")?;
        // A second daemon that is started in the same service or container is born there.
        if unified.ends_with(DAEMON) {
            unified.pop();
        }
        Some(Self { memory: unified.clone(), pids: unified, cpu })
    }

    fn is_unified(&self) -> bool {
        self.memory == self.pids
    }

    /// The daemon's cgroups, if it may make children with limits there.
    pub(in crate::sandbox) fn delegated() -> io::Result<&'static Self> {
        let parents = OWN.as_ref().ok_or_else(|| io::Error::other("the host shows no cgroup"))?;
        if parents.is_unified() {
            stop_group_kills(&parents.memory);
            vacate(&parents.memory).during("enable the controllers")?;
        }
        for own in [&parents.memory, &parents.pids].into_iter().chain(&parents.cpu) {
            remove_abandoned(own);
            remove_abandoned(&own.join(ACTIONS));
        }
        super::Cgroup::create(parents).map(|_| parents)
    }

    /// A slot's cgroup for memory, and one for processes if that has a hierarchy of its own.
    pub(super) fn create_slot(&self) -> io::Result<(Folder, Option<Folder>)> {
        // The slot's comes first, since `ACTIONS` can be removed while it is empty.
        let memory = Folder::create(&self.memory.join(ACTIONS))?;
        let pids = (!self.is_unified()).then(|| Folder::create(&self.pids.join(ACTIONS)));
        let pids = pids.transpose()?;
        if self.is_unified() {
            enable_controllers(&self.memory.join(ACTIONS)).during("enable the controllers")?;
        }
        let file = if self.is_unified() { "memory.max" } else { "memory.limit_in_bytes" };
        let host = rustix::system::sysinfo();
        let installed = (host.totalram as u64).saturating_mul(host.mem_unit.into());
        let bytes = tightest(&self.memory, file).map_or(installed, |limit| limit.min(installed));
        limit_actions(&self.memory, file, less_room(bytes, 64 << 20, 1 << 30));
        if let Some(processes) = tightest(&self.pids, "pids.max") {
            limit_actions(&self.pids, "pids.max", less_room(processes, 64, 1024));
        }
        Ok((memory, pids))
    }

    /// A slot's cgroup in version 1's hierarchy for the CPU. It is not beneath `ACTIONS`, which
    /// would give all the actions together the share of one of the host's processes.
    pub(super) fn create_cpu_slot(&self) -> Option<Folder> {
        Folder::create(self.cpu.as_ref()?).ok()
    }
}

/// The tightest memory limit on the daemon, if it has any.
pub(crate) fn memory_limit_bytes() -> Option<u64> {
    let own = OWN.as_ref().map_or(Path::new(ROOT), |parents| &parents.memory);
    ["memory.max", "memory.limit_in_bytes"].iter().filter_map(|file| tightest(own, file)).min()
}

fn tightest(own: &Path, file: &str) -> Option<u64> {
    let folders = own.ancestors().take_while(|folder| folder.starts_with(ROOT));
    folders.filter_map(|one| fs::read_to_string(one.join(file)).ok()?.trim().parse().ok()).min()
}

/// What is left of a limit once the daemon has a sixteenth, within these bounds.
fn less_room(limit: u64, least: u64, most: u64) -> u64 {
    limit - (limit / 16).clamp(least, most).min(limit / 2)
}

fn limit_actions(own: &Path, file: &str, limit: u64) {
    // Version 1 refuses a limit below what running actions use. The old one then stays.
    let _ = fs::write(own.join(ACTIONS).join(file), limit.to_string());
}

/// The kubelet sets `memory.oom.group` on a container. The kernel would then follow the kill of
/// one action, for the container's limit or the host's, with that of the daemon and all the rest.
fn stop_group_kills(own: &Path) {
    let file = own.join("memory.oom.group");
    if fs::read_to_string(&file).is_ok_and(|value| value.trim() == "1")
        && let Err(cause) = fs::write(&file, "0")
    {
        tracing::warn!(
            %cause,
            "cannot clear memory.oom.group, so an action that runs out of memory can kill the \
             executor; give it a writable cgroup"
        );
    }
}

fn enable_controllers(cgroup: &Path) -> io::Result<()> {
    let control = cgroup.join("cgroup.subtree_control");
    fs::write(&control, "+memory +pids")?;
    // Apart from the others, because a host may lack this one or not delegate it.
    let _ = fs::write(&control, "+cpu");
    Ok(())
}

/// Enables the controllers, and moves the daemon out of the way if that takes it.
fn vacate(own: &Path) -> io::Result<()> {
    match enable_controllers(own) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
        enabled => return enabled,
    }
    let leaf = own.join(DAEMON);
    fs::create_dir_all(&leaf)?;
    let moved = fs::write(leaf.join("cgroup.procs"), "0");
    moved.and_then(|()| enable_controllers(own)).inspect_err(|_| {
        let _ = fs::write(own.join("cgroup.procs"), "0");
        let _ = fs::remove_dir(&leaf);
    })
}

/// Removes what a daemon left that was killed together with its keepers.
fn remove_abandoned(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(SLOT_PREFIX)
            && let Ok(folder) = File::open(entry.path())
            && folder.try_lock().is_ok()
        {
            let _ = fs::remove_dir(entry.path());
        }
    }
}

/// One slot's cgroup in one hierarchy, locked to show that it is in use, and removed when dropped.
#[derive(Debug)]
pub(super) struct Folder {
    pub(super) path: PathBuf,
    _lock: File,
}

impl Folder {
    pub(super) fn create(parent: &Path) -> io::Result<Self> {
        // A daemon that starts just now may take a cgroup for abandoned before it is locked, and
        // a slot that ends just now may remove the parent.
        for _ in 0..8 {
            let path = parent.join(format!("{SLOT_PREFIX}{:016x}", fastrand::u64(..)));
            match fs::create_dir_all(&path) {
                Err(error) if is_race(&error) => continue,
                made => made.during(format_args!("make a cgroup in {}", parent.display()))?,
            }
            if let Ok(lock) = File::open(&path)
                && lock.try_lock().is_ok()
                && path.exists()
            {
                return Ok(Self { path, _lock: lock });
            }
        }
        Err(io::Error::other("cannot lock a new cgroup"))
    }
}

/// A cgroup that is being removed gives ENODEV.
fn is_race(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV | libc::EEXIST))
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.path);
        if let Some(actions) = self.path.parent().filter(|parent| parent.ends_with(ACTIONS)) {
            let _ = fs::remove_dir(actions);
        }
    }
}
