//! Rebuilding the core from a data folder.

use crate::core::{Core, Now, Restorer};
use crate::policy::Policy;
use crate::storage::{self, Folder, Journal, Record, StorageError, SyncMode, Writer};

pub(crate) fn replay(restorer: &mut Restorer, record: Record<'_>) -> Result<(), String> {
    match record {
        Record::Chunk(chunk) => restorer.load_chunk(chunk),
        Record::Events(events) => restorer.replay(events),
    }
    .map_err(|corrupt| corrupt.to_string())
}

/// Recovers `folder`. The time is read afterwards, so that recovery shortens no lease.
pub(crate) fn restore_core(
    folder: &Folder,
    mode: SyncMode,
    policy: Policy,
    seed: u64,
    now: impl FnOnce() -> Now,
) -> Result<(Core, Journal, Writer), StorageError> {
    let mut seeds = fastrand::Rng::with_seed(seed);
    let mut restorer = Restorer::new(policy, seeds.u64(..));
    let (journal, writer) =
        storage::recover(folder, mode, seeds.u64(..), |record| replay(&mut restorer, record))?;
    let core = restorer.finish(now()).map_err(|corrupt| writer.damaged_at_end(corrupt))?;
    Ok((core, journal, writer))
}
