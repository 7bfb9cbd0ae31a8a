//! Limits on memory and processes, by cgroups beneath the daemon's own.
//!
//! A slot's keeper lives in the slot's cgroup and its actions are born there, so an action pays
//! for neither a new cgroup nor a move between two.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use rustix::fs::{AtFlags, Mode, OFlags, openat, unlinkat};

use super::During;
use super::counter::Counter;
use super::protocol::{End, Run};

const ROOT: &str = "/sys/fs/cgroup";
const SLOT_PREFIX: &str = "headrace-slot-";
/// In version 2, a cgroup whose children have limits may hold no process, so the daemon moves here.
const DAEMON: &str = "headrace-daemon";
/// The keeper, the supervisor, and the last supervisor as it exits.
const OWN_PROCESSES: u64 = 3;
/// The kernel refuses a larger `pids.max`.
const MAX_PROCESSES: u64 = 1 << 22;

/// Read once, because the daemon may move.
static OWN: LazyLock<Option<Parents>> = LazyLock::new(Parents::find);

/// The cgroups that the daemon was started in, for each controller. In version 2 they are one.
#[derive(Debug)]
pub(super) struct Parents {
    memory: PathBuf,
    pids: PathBuf,
}

impl Parents {
    fn find() -> Option<Self> {
        let table = fs::read_to_string("/proc/self/cgroup").ok()?;
        let own = |controller: &str| {
            let mut rows = table.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
            let (_, path) = rows.find(|(controllers, _)| *controllers == controller)?;
            let path = Path::new(ROOT).join(controller).join(path.trim_start_matches('/'));
            // In a container the mount may show another part of the tree than the table does.
            let members = fs::read_to_string(path.join("cgroup.procs")).ok()?;
            members.lines().any(|pid| pid.parse() == Ok(std::process::id())).then_some(path)
        };
        match (own("memory"), own("pids")) {
            (Some(memory), Some(pids)) => Some(Self { memory, pids }),
            _ => own("").map(|unified| Self { memory: unified.clone(), pids: unified }),
        }
    }

    fn is_unified(&self) -> bool {
        self.memory == self.pids
    }

    /// The daemon's cgroups, if it may make children with limits there.
    pub(super) fn delegated() -> io::Result<&'static Self> {
        let parents = OWN.as_ref().ok_or_else(|| io::Error::other("the host shows no cgroup"))?;
        if parents.is_unified() {
            enable_controllers(&parents.memory).during("enable the controllers")?;
        }
        remove_abandoned(&parents.memory);
        remove_abandoned(&parents.pids);
        Cgroup::create(parents).map(|_| parents)
    }
}

/// The tightest memory limit on the daemon, if it has any.
pub(crate) fn memory_limit_bytes() -> Option<u64> {
    let own = OWN.as_ref().map_or(Path::new(ROOT), |parents| &parents.memory);
    let files = own.ancestors().take_while(|folder| folder.starts_with(ROOT));
    let files = files.flat_map(|one| [one.join("memory.max"), one.join("memory.limit_in_bytes")]);
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

fn enable_controllers(own: &Path) -> io::Result<()> {
    let enable = || fs::write(own.join("cgroup.subtree_control"), "+memory +pids");
    match enable() {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
        enabled => return enabled,
    }
    let leaf = own.join(DAEMON);
    fs::create_dir_all(&leaf)?;
    fs::write(leaf.join("cgroup.procs"), "0").and_then(|()| enable()).inspect_err(|_| {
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

/// One cgroup, locked to show that it is in use, and removed when dropped.
#[derive(Debug)]
struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    fn create(parent: &Path) -> io::Result<Self> {
        // A daemon that starts just now may take a cgroup for abandoned before it is locked.
        for _ in 0..3 {
            let path = parent.join(format!("{SLOT_PREFIX}{:016x}", fastrand::u64(..)));
            fs::create_dir(&path).during(format_args!("make a cgroup in {}", parent.display()))?;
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

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.path);
    }
}

/// One slot's cgroup.
#[derive(Debug)]
pub(super) struct Cgroup {
    memory: Folder,
    /// Apart from `memory` only in version 1.
    pids: Option<Folder>,
    /// Also those for the limit of the host or of a parent.
    memory_kills: Counter,
    memory_limit_hits: Counter,
    refused_forks: Counter,
    limits: (Option<u64>, u64),
}

impl Cgroup {
    pub(super) fn create(parents: &Parents) -> io::Result<Self> {
        let memory = Folder::create(&parents.memory)?;
        let pids = (!parents.is_unified()).then(|| Folder::create(&parents.pids)).transpose()?;
        let (events, (hits, hits_key), swap) = match pids {
            None => ("memory.events", ("memory.events", Some("oom")), "memory.swap.max"),
            Some(_) => ("memory.oom_control", ("memory.failcnt", None), "memory.swappiness"),
        };
        // An action past its limit should end, not crawl. A host without swap lacks the file.
        let _ = fs::write(memory.path.join(swap), "0");
        let memory_kills = Counter::open(memory.path.join(events), Some("oom_kill"))?;
        let memory_limit_hits = Counter::open(memory.path.join(hits), hits_key)?;
        let forks = pids.as_ref().unwrap_or(&memory).path.join("pids.events");
        let refused_forks = Counter::open(forks, Some("max"))?;
        Ok(Self { memory, pids, memory_kills, memory_limit_hits, refused_forks, limits: (None, 0) })
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &Path> {
        [&self.memory].into_iter().chain(&self.pids).map(|folder| &*folder.path)
    }

    pub(super) fn limit(&mut self, run: &Run) -> io::Result<()> {
        let limits = (run.max_memory_bytes, run.max_processes);
        if limits != self.limits {
            let (file, unlimited) = match self.pids {
                None => ("memory.max", "max"),
                Some(_) => ("memory.limit_in_bytes", "-1"),
            };
            let memory = limits.0.map_or(unlimited.into(), |bytes| bytes.to_string());
            fs::write(self.memory.path.join(file), memory).during("limit memory")?;
            let processes = (limits.1 + OWN_PROCESSES).min(MAX_PROCESSES).to_string();
            let folder = self.pids.as_ref().unwrap_or(&self.memory);
            fs::write(folder.path.join("pids.max"), processes).during("limit processes")?;
            self.limits = limits;
        }
        Ok(())
    }

    /// The limit that was hit since the last call, if any.
    pub(super) fn breach(&mut self) -> Option<End> {
        let at_limit = self.limits.0.is_some() && self.memory_limit_hits.has_risen();
        match (self.memory_kills.has_risen(), self.refused_forks.has_risen()) {
            (true, _) if at_limit => Some(End::OutOfMemory),
            (true, _) => Some(End::HostOutOfMemory),
            (_, true) => Some(End::TooManyProcesses),
            _ => None,
        }
    }

    /// The processes inside.
    pub(super) fn members(&self) -> Vec<i32> {
        let members = fs::read_to_string(self.memory.path.join("cgroup.procs"));
        members.unwrap_or_default().lines().filter_map(|pid| pid.parse().ok()).collect()
    }
}

/// A keeper's place in a cgroup. Dropping it removes the cgroup, which a daemon that was killed
/// cannot do.
pub(super) struct Membership {
    /// Opened early, since the keeper's own view of the host is read-only.
    parent: File,
    name: OsString,
}

impl Membership {
    pub(super) fn join(cgroup: &Path) -> io::Result<Self> {
        let parent = File::open(cgroup.join(".."))?;
        move_into(&File::open(cgroup)?, "")?;
        Ok(Self { parent, name: cgroup.file_name().unwrap_or_default().into() })
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        if move_into(&self.parent, &format!("{DAEMON}/")).is_err() {
            let _ = move_into(&self.parent, "");
        }
        let _ = unlinkat(&self.parent, &self.name, AtFlags::REMOVEDIR);
    }
}

/// Version 1's `tasks` moves one thread, which spares a wait for every core of the host.
fn move_into(folder: &File, child: &str) -> rustix::io::Result<usize> {
    let flags = OFlags::WRONLY | OFlags::CLOEXEC;
    let open = |file| openat(folder, format!("{child}{file}"), flags, Mode::empty());
    rustix::io::write(open("tasks").or_else(|_| open("cgroup.procs"))?, b"0")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kill_is_the_actions_fault_only_if_its_own_limit_was_hit() {
        let folder = tempfile::tempdir().unwrap();
        let (path, events) = (folder.path().to_owned(), folder.path().join("memory.events"));
        let count =
            |hits, kills| fs::write(&events, format!("oom {hits}\noom_kill {kills}\n")).unwrap();
        count(0, 0);
        let counter = |key| Counter::open(&events, Some(key)).unwrap();
        let mut cgroup = Cgroup {
            memory: Folder { _lock: File::open(&path).unwrap(), path },
            pids: None,
            memory_kills: counter("oom_kill"),
            memory_limit_hits: counter("oom"),
            refused_forks: counter("max"),
            limits: (Some(1 << 30), 1),
        };
        let ends = [(0, 0), (0, 1), (1, 2)].map(|(hits, kills)| {
            count(hits, kills);
            cgroup.breach()
        });
        assert_eq!(ends, [None, Some(End::HostOutOfMemory), Some(End::OutOfMemory)]);
    }
}
