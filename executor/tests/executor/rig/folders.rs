//! Temporary folders that an action's user may enter. The command line's tests use them too.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::{env, fs, io};

use tempfile::TempDir;

pub(crate) fn open_folder_in(parent: impl AsRef<Path>) -> io::Result<TempDir> {
    tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o755)).tempdir_in(parent)
}

/// For files that must be hidden by name. Under `/tmp`, where the checkout too may be, an action
/// would miss them in any case.
pub(crate) fn visible_folder() -> TempDir {
    // Root's actions run as nobody, who cannot enter root's home.
    let may_enter =
        |path: &Path| path.metadata().is_ok_and(|it| it.uid() != 0 || it.mode() & 1 != 0);
    [Some(env!("CARGO_TARGET_TMPDIR").into()), env::home_dir(), Some("/var/lib".into())]
        .into_iter()
        .flatten()
        .filter(|place| !place.starts_with("/tmp") && !place.starts_with("/var/tmp"))
        .filter(|place| place.ancestors().all(may_enter))
        .find_map(|place| open_folder_in(place).ok())
        .expect("a writable folder outside /tmp")
}
