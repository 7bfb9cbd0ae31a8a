//! An action's outputs as local files.
//!
//! The result is not trusted. Only the paths that the user named are written, never through a
//! link, and a file appears only once it is whole and matches its digest.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use futures_util::{StreamExt, TryStreamExt, stream};
use headrace_cas::proto::reapi::ActionResult;
use headrace_cas::tree::Node;
use headrace_cas::{Cas, Digest, MAX_BATCH_BYTES};
use tempfile::{Builder, NamedTempFile};

use super::inputs::{FUNCTION, PARALLEL_TRANSFERS, batches};
use super::paths::cannot;
use crate::error::{CliError, CliResult};
use crate::output::{Printer, Progress};

const TEMPORARY_PREFIX: &str = ".headrace-";

struct OutputFile {
    path: PathBuf,
    digest: Digest,
    executable: bool,
}

/// Refuses a path that a link would lead elsewhere: an earlier run may have made that link.
pub(super) fn check_destination(path: &str) -> CliResult {
    if path.is_empty() {
        return Err(CliError::new("--output cannot be the current folder")
            .hint("name the files or folders that the command makes"));
    }
    match Path::new(path).ancestors().skip(1).find(|parent| parent.is_symlink()) {
        Some(link) => Err(cannot("write", path.as_ref(), format!("{} is a link", link.display()))),
        None => Ok(()),
    }
}

/// Writes those of the `wanted` paths that the result has, and lists them.
pub(super) async fn fetch<'a>(
    cas: &Cas,
    wanted: &'a [String],
    result: &ActionResult,
    out: Printer,
) -> CliResult<Vec<&'a String>> {
    let (mut found, mut files) = (Vec::new(), Vec::new());
    for name in wanted {
        let Some(node) = find(result, name)? else { continue };
        let path = PathBuf::from(name);
        check_destination(name)?;
        fs::create_dir_all(folder_of(&path)).map_err(|cause| cannot("write", &path, cause))?;
        create_node(path.clone(), &node, &mut files)?;
        if let Node::Directory(root) = node {
            for (inner, node) in cas.tree(root).await?.walk() {
                create_node(path.join(inner), node, &mut files)?;
            }
        }
        found.push(name);
    }
    let total_bytes =
        files.iter().map(|file| file.digest.size_bytes()).fold(0, u64::saturating_add);
    let progress = Progress::bytes("Fetching the outputs", Some(total_bytes), out);
    stream::iter(batches(&files, |file| file.digest))
        .map(Ok)
        .try_for_each_concurrent(PARALLEL_TRANSFERS, |batch| download(cas, batch, &progress))
        .await?;
    Ok(found)
}

fn find(result: &ActionResult, path: &str) -> CliResult<Option<Node>> {
    if let Some(file) = result.output_files.iter().find(|it| it.path == path) {
        let digest = Digest::required(FUNCTION, file.digest.as_ref(), "an output's digest")?;
        return Ok(Some(Node::File { digest, executable: file.is_executable }));
    }
    if let Some(folder) = result.output_directories.iter().find(|it| it.path == path) {
        let root = folder.root_directory_digest.as_ref();
        return Ok(Some(Node::Directory(Digest::required(FUNCTION, root, "an output's root")?)));
    }
    let link = result.output_symlinks.iter().find(|it| it.path == path);
    Ok(link.map(|link| Node::Symlink(link.target.clone())))
}

/// Makes a folder or link at once, and leaves a file for later.
fn create_node(path: PathBuf, node: &Node, files: &mut Vec<OutputFile>) -> CliResult {
    let made = match node {
        &Node::File { digest, executable } => {
            files.push(OutputFile { path, digest, executable });
            return Ok(());
        }
        Node::Directory(_) if path.is_symlink() => {
            fs::remove_file(&path).and_then(|()| fs::create_dir(&path))
        }
        Node::Directory(_) => fs::create_dir_all(&path),
        Node::Symlink(target) => Builder::new()
            .prefix(TEMPORARY_PREFIX)
            .make_in(folder_of(&path), |temporary| symlink(target, temporary))
            .and_then(|temporary| Ok(temporary.persist(&path)?)),
    };
    made.map_err(|cause| cannot("write", &path, cause))
}

async fn download(cas: &Cas, batch: &[OutputFile], progress: &Progress) -> CliResult {
    if let [file] = batch
        && file.digest.size_bytes() > MAX_BATCH_BYTES
    {
        let failed = |cause| cannot("write", &file.path, cause);
        let temporary = file.temporary().map_err(failed)?;
        let fetched = cas.download(file.digest, temporary.reopen().map_err(failed)?).await;
        fetched.map_err(|cause| cannot("fetch", &file.path, cause))?;
        temporary.persist(&file.path).map_err(|cause| failed(cause.error))?;
    } else {
        let digests: Vec<_> = batch.iter().map(|file| file.digest).collect();
        for (file, data) in batch.iter().zip(cas.read(&digests).await?) {
            file.write(&data).map_err(|cause| cannot("write", &file.path, cause))?;
        }
    }
    progress.advance(batch.iter().map(|file| file.digest.size_bytes()).sum());
    Ok(())
}

impl OutputFile {
    fn temporary(&self) -> io::Result<NamedTempFile> {
        let mode = Permissions::from_mode(if self.executable { 0o777 } else { 0o666 });
        Builder::new().prefix(TEMPORARY_PREFIX).permissions(mode).tempfile_in(folder_of(&self.path))
    }

    fn write(&self, data: &[u8]) -> io::Result<()> {
        let mut temporary = self.temporary()?;
        temporary.write_all(data)?;
        temporary.persist(&self.path)?;
        Ok(())
    }
}

fn folder_of(path: &Path) -> PathBuf {
    Path::new(".").join(path.parent().unwrap_or(path))
}
