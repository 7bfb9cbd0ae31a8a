//! Limiting an action's CPU where no cgroup can, by letting it run on only some of the cores.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// How many actions are bound to each core.
static USERS: Mutex<BTreeMap<usize, u32>> = Mutex::new(BTreeMap::new());

/// The cores that one action is bound to, until this is dropped.
#[derive(Debug)]
pub(super) struct Cores(Vec<usize>);

impl Cores {
    /// The least used of the daemon's cores, with a part of one rounded up. `None` if that would
    /// be all of them.
    pub(super) fn choose(millicores: u64) -> Option<Self> {
        let allowed = sched_getaffinity(None).ok()?;
        Self::among((0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect(), millicores)
    }

    fn among(mut cores: Vec<usize>, millicores: u64) -> Option<Self> {
        let count = usize::try_from(millicores.div_ceil(1000).max(1)).ok()?;
        if count >= cores.len() {
            return None;
        }
        // So that several executors on a host do not all begin with its first core.
        fastrand::shuffle(&mut cores);
        let mut users = USERS.lock();
        cores.sort_by_key(|core| users.get(core).copied().unwrap_or(0));
        cores.truncate(count);
        cores.iter().for_each(|core| *users.entry(*core).or_default() += 1);
        Some(Self(cores))
    }

    pub(super) fn numbers(&self) -> Vec<usize> {
        self.0.clone()
    }
}

impl Drop for Cores {
    fn drop(&mut self) {
        let mut users = USERS.lock();
        self.0.iter().for_each(|core| *users.entry(*core).or_insert(1) -= 1);
    }
}

/// Binds the caller to these cores, if there are any. It does not allocate.
pub(super) fn bind(cores: &[usize]) -> rustix::io::Result<()> {
    if cores.is_empty() {
        return Ok(());
    }
    let mut set = CpuSet::new();
    cores.iter().for_each(|core| set.set(*core));
    sched_setaffinity(None, &set)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn actions_share_no_core_while_another_is_free() {
        let choose = |millicores| Cores::among((0..4).collect(), millicores);
        let [two, first, second] = [1500, 1000, 1].map(|millicores| choose(millicores).unwrap());
        let mut all = [&two, &first, &second].map(Cores::numbers).concat();
        all.sort();
        assert_eq!(all, [0, 1, 2, 3]);
        let freed = first.numbers();
        drop(first);
        assert_eq!(choose(1000).unwrap().numbers(), freed);
        assert!(choose(3001).is_none());
    }
}
