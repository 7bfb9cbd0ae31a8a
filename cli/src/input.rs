//! Reading the files and the `KEY=VALUE` flags of a command line.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use headrace_workflow::SourceFile;

use crate::error::{CliError, CliResult};

/// Twice the largest frame, and twice again for UTF-16: nothing that could be sent is refused.
const MAX_FILE_BYTES: u64 = 256 << 20;

/// Reads a file, or standard input for `-`.
pub(crate) fn read_text(path: &Path) -> CliResult<SourceFile> {
    let name = if path == "-" { "stdin".into() } else { path.display().to_string() };
    Ok(SourceFile::from_bytes(name, read_bytes(path)?)?)
}

/// Reads a file, or standard input for `-`, as it is.
pub(crate) fn read_bytes(path: &Path) -> CliResult<Vec<u8>> {
    let unreadable = |cause| CliError::new(format!("cannot read {}: {cause}", path.display()));
    let input: Box<dyn Read> = if path == "-" {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path).map_err(unreadable)?)
    };
    let mut bytes = Vec::new();
    input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(unreadable(io::Error::other("it is over the limit of 256 MiB")));
    }
    Ok(bytes)
}

/// A `K=V` flag.
pub(crate) fn pair(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.into(), value.into())),
        _ => Err("write it as KEY=VALUE".into()),
    }
}

/// A `NAME=N` flag.
pub(crate) fn resource(text: &str) -> Result<(String, u64), String> {
    let parsed = pair(text).ok().and_then(|(name, count)| Some((name, count.parse().ok()?)));
    parsed.ok_or_else(|| "write it as NAME=N, with a whole number".into())
}
