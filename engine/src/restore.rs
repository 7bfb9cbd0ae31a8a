//! Rebuilding the core from a data folder.

use crate::cluster::Stored;
use crate::core::{Core, Now};
use crate::policy::Policy;
use crate::storage::{self, Folder, Journal, StorageError, SyncMode, Writer, identity};

/// Recovers `folder`. The time is read afterwards, so that recovery shortens no lease.
pub(crate) fn restore_core(
    folder: &Folder,
    mode: SyncMode,
    policy: Policy,
    seed: u64,
    now: impl FnOnce() -> Now,
) -> Result<(Core, Journal, Writer), StorageError> {
    let mut seeds = fastrand::Rng::with_seed(seed);
    let mut stored = Stored::new(policy, seeds.u64(..));
    let (journal, writer) = storage::recover(folder, mode, seeds.u64(..), |it| stored.replay(it))?;
    // Alone, it would hand out jobs that its cluster hands out too.
    if let Some(node) = stored.member(identity::read(folder, &writer)?) {
        return Err(identity::taken(folder, node));
    }
    let core = stored.into_db().and_then(|db| db.finish(now()));
    Ok((core.map_err(|corrupt| writer.damaged_at_end(corrupt))?, journal, writer))
}
