//! The paths of `--input` and `--output`, which are the same here and on the executor.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::{Component, Path, PathBuf};

use crate::error::{CliError, CliResult};

/// Sorted paths from the current folder, which is the empty one, and none inside another.
pub(super) fn outermost(flag: &str, paths: &[PathBuf]) -> CliResult<Vec<String>> {
    let here = std::env::current_dir()?;
    let all = paths.iter().map(|path| relative(flag, path, &here));
    let all = all.collect::<CliResult<BTreeSet<_>>>()?;
    let is_inside_another = |path: &str| {
        let mut parents = Path::new(path).ancestors().skip(1).filter_map(Path::to_str);
        parents.any(|parent| all.contains(parent))
    };
    Ok(all.iter().filter(|path| !is_inside_another(path)).cloned().collect())
}

fn relative(flag: &str, path: &Path, here: &Path) -> CliResult<String> {
    let mut names = Vec::new();
    for component in path.strip_prefix(here).unwrap_or(path).components() {
        match component {
            Component::CurDir => {}
            Component::Normal(name) => names.push(text(Path::new(name), path)?),
            _ => {
                let cause = format!("{flag} {} is not beneath the current folder", path.display());
                return Err(CliError::new(cause)
                    .hint("run from a folder that holds every input and output, and use no `..`"));
            }
        }
    }
    Ok(names.join("/"))
}

/// A name or a link's target, found at `path`, as the API needs it.
pub(super) fn text<'a>(name: &'a Path, path: &Path) -> CliResult<&'a str> {
    name.to_str().ok_or_else(|| cannot("use", path, "its name or target is not UTF-8"))
}

pub(super) fn cannot(verb: &str, path: &Path, cause: impl Display) -> CliError {
    CliError::new(format!("cannot {verb} {}: {cause}", path.display()))
}
