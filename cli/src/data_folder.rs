//! Catching a data folder that is named one level too high.
//!
//! The package keeps the engine's data in `/var/lib/headrace/engine`. A backup that is restored to
//! the folder above it is never read, and the engine would start with no jobs.

use std::path::{Path, PathBuf};

use headrace_engine::data;

use crate::error::{CliError, CliResult};

const ENGINE_FOLDER: &str = "engine";

/// The engine's folder inside `folder`, if that is laid out as the package does it.
pub(crate) fn engine_folder_in(folder: &Path) -> Option<PathBuf> {
    Some(folder.join(ENGINE_FOLDER)).filter(|inner| inner.is_dir())
}

pub(crate) fn check_restore(backup: &Path, target: &Path) -> CliResult {
    let is_backup = |inner: &PathBuf| inner.canonicalize().ok() == backup.canonicalize().ok();
    let Some(inner) = engine_folder_in(target).filter(|inner| !is_backup(inner)) else {
        return Ok(());
    };
    let (target, inner) = (target.display(), inner.display());
    let cause =
        format!("{target} has the data folder {inner} in it, so no engine would read the copy");
    Err(CliError::new(cause).hint(format!(
        "restore with --data {inner}, or move that folder away if no engine uses it"
    )))
}

/// Refuses to start empty beneath a copy that was meant for this engine.
pub(crate) fn check_start(folder: &Path) -> CliResult {
    let absolute = std::path::absolute(folder)?;
    let above =
        absolute.parent().filter(|it| absolute.ends_with(ENGINE_FOLDER) && data::exists(it));
    let below = engine_folder_in(folder).filter(|inner| data::exists(inner));
    match (data::exists(folder), above, below) {
        (false, Some(above), _) => {
            let (folder, above) = (absolute.display(), above.display());
            let cause = format!(
                "{folder} holds no engine data, but {above} does: a backup may have been restored \
                 one folder too high"
            );
            let hint = format!(
                "move the files `log-*`, `snapshot-*` and `synced.mark` into {folder} to use that \
                 data, or elsewhere to start empty"
            );
            return Err(CliError::new(cause).hint(hint));
        }
        (true, Some(other), _) => warn_of_unused(other),
        (false, None, Some(other)) => warn_of_unused(&other),
        _ => {}
    }
    Ok(())
}

fn warn_of_unused(other: &Path) {
    tracing::warn!(folder = %other.display(), "this engine does not read the data next to its own");
}
