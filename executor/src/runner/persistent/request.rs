//! From an action to the request that a persistent worker gets for it.

use super::flag_files::{self, BadFlagFile, Source};
use super::paths;
use super::protocol::{Input, WorkRequest};
use crate::inputs::{Fetched, Node};

/// A small tree of repeated folders can stand for gigabytes of paths.
const MAX_INPUT_LIST_BYTES: usize = 64 << 20;

/// Why an action that asks for a persistent worker runs as a plain process, which is always right.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unsuited {
    #[error(transparent)]
    FlagFile(#[from] BadFlagFile),
    #[error("the list of its inputs is longer than {} MiB", MAX_INPUT_LIST_BYTES >> 20)]
    TooManyInputs,
}

/// Paths are relative to `directory`, the working directory.
pub(super) fn build(
    flag_files: &[&str],
    directory: &str,
    inputs: &Fetched,
) -> Result<WorkRequest, Unsuited> {
    let arguments = flag_files::expand(flag_files, &CachedInputs { inputs, directory })?;
    let mut request = WorkRequest { arguments, inputs: Vec::new() };
    let mut size_bytes = 0;
    paths::walk(&inputs.tree, |path, node| {
        let digest = match node {
            Node::File { digest, .. } => Some(*digest),
            Node::Symlink(_) => paths::find_file(&inputs.tree, "", path),
            Node::Folder(_) => None,
        };
        let Some(digest) = digest else { return Ok(()) };
        let input = Input { path: paths::relative(directory, path), digest: digest.hex() };
        size_bytes += input.path.len() + input.digest.len();
        if size_bytes > MAX_INPUT_LIST_BYTES {
            return Err(Unsuited::TooManyInputs);
        }
        request.inputs.push(input);
        Ok(())
    })?;
    Ok(request)
}

/// Reads from the input cache, where no process of an action can have changed a file.
struct CachedInputs<'a> {
    inputs: &'a Fetched,
    directory: &'a str,
}

impl Source for CachedInputs<'_> {
    fn size_bytes(&self, path: &str) -> Option<u64> {
        Some(paths::find_file(&self.inputs.tree, self.directory, path)?.size_bytes())
    }

    fn read(&self, path: &str) -> Option<Vec<u8>> {
        let digest = paths::find_file(&self.inputs.tree, self.directory, path)?;
        if digest.is_empty() {
            return Some(Vec::new());
        }
        let content = std::fs::read(self.inputs.files.path(&digest)?).ok()?;
        digest.verify(&content).is_ok().then_some(content)
    }
}
