//! Limits on memory, processes and CPU, by cgroups beneath the daemon's own.
//!
//! A slot's keeper lives in the slot's cgroup and its actions are born there, so an action pays
//! for neither a new cgroup nor a move between two.

mod membership;
mod parents;

use std::path::Path;
use std::{fs, io};

pub(super) use self::membership::Membership;
use self::parents::Folder;
pub(super) use self::parents::Parents;
pub(crate) use self::parents::memory_limit_bytes;
use super::During;
use super::counter::Counter;
use super::protocol::{End, Run};

/// The keeper, the supervisor, and the last supervisor as it exits.
const OWN_PROCESSES: u64 = 3;
/// The kernel refuses a larger `pids.max`.
const MAX_PROCESSES: u64 = 1 << 22;
/// A CPU quota is time in each span of this length, which is the kernel's default.
const CPU_PERIOD_MICROS: u64 = 100_000;
/// The kernel takes no quota under a millisecond, nor one that overflows its arithmetic.
const MILLICORES: (u64, u64) = (10, 1 << 30);

/// One slot's cgroup.
#[derive(Debug)]
pub(super) struct Cgroup {
    memory: Folder,
    /// Apart from `memory` only in version 1.
    pids: Option<Folder>,
    /// Apart from `memory` only in version 1.
    cpu: Option<Folder>,
    limits_cpu: bool,
    millicores: Option<u64>,
    /// Also those for the limit of the host or of a parent.
    memory_kills: Counter,
    memory_limit_hits: Counter,
    refused_forks: Counter,
    limits: (Option<u64>, u64),
}

impl Cgroup {
    pub(super) fn create(parents: &Parents) -> io::Result<Self> {
        let (memory, pids) = parents.create_slot()?;
        let cpu = parents.create_cpu_slot().filter(|it| it.path.join("cpu.cfs_quota_us").exists());
        let limits_cpu = cpu.is_some() || memory.path.join("cpu.max").exists();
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
        Ok(Self {
            memory,
            pids,
            cpu,
            limits_cpu,
            millicores: None,
            memory_kills,
            memory_limit_hits,
            refused_forks,
            limits: (None, 0),
        })
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &Path> {
        [&self.memory].into_iter().chain(&self.pids).chain(&self.cpu).map(|folder| &*folder.path)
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
        let millicores = run.max_millicores;
        if self.limits_cpu && millicores != self.millicores {
            self.limit_cpu(millicores).during("limit the CPU")?;
            self.millicores = millicores;
        }
        Ok(())
    }

    /// Whether it has the CPU controller.
    pub(super) fn limits_cpu(&self) -> bool {
        self.limits_cpu
    }

    fn limit_cpu(&self, millicores: Option<u64>) -> io::Result<()> {
        let micros = |it: u64| it.clamp(MILLICORES.0, MILLICORES.1) * CPU_PERIOD_MICROS / 1000;
        let quota = millicores.map(|it| micros(it).to_string());
        let Some(cpu) = &self.cpu else {
            return fs::write(self.memory.path.join("cpu.max"), quota.as_deref().unwrap_or("max"));
        };
        let file = cpu.path.join("cpu.cfs_quota_us");
        match fs::write(&file, quota.as_deref().unwrap_or("-1")) {
            // Version 1 refuses a quota above a parent's, which then holds the action to less.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => fs::write(&file, "-1"),
            written => written,
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kill_is_the_actions_fault_only_if_its_own_limit_was_hit() {
        let folder = tempfile::tempdir().unwrap();
        let events = folder.path().join("memory.events");
        let count =
            |hits, kills| fs::write(&events, format!("oom {hits}\noom_kill {kills}\n")).unwrap();
        count(0, 0);
        let counter = |key| Counter::open(&events, Some(key)).unwrap();
        let mut cgroup = Cgroup {
            memory: Folder::create(folder.path()).unwrap(),
            pids: None,
            cpu: None,
            limits_cpu: false,
            millicores: None,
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
