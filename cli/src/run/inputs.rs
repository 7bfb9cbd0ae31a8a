//! Local files as an input tree in the store.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, Metadata};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use futures_util::{StreamExt, TryStreamExt, stream};
use headrace_cas::proto::{Message, reapi};
use headrace_cas::tree::MAX_DEPTH;
use headrace_cas::{Cas, Digest, DigestFunction, Error, MAX_BATCH_BYTES};
use headrace_client::Bytes;

use super::paths::{cannot, text};
use crate::error::{CliError, CliResult};
use crate::output::{Printer, Progress};

pub(super) const FUNCTION: DigestFunction = DigestFunction::Sha256;
pub(super) const PARALLEL_TRANSFERS: usize = 4;

enum Blob {
    Memory(Bytes),
    File(PathBuf),
}

/// Every blob that an action needs.
pub(super) struct Inputs(HashMap<Digest, Blob>);

impl Inputs {
    /// Hashes everything at and beneath `paths`, and gives the root's digest too.
    pub(super) async fn scan(paths: Vec<String>, out: Printer) -> CliResult<(Self, reapi::Digest)> {
        let progress = Progress::bytes("Reading the inputs", None, out);
        let scan = move || {
            let mut tree = TreeBuilder { inputs: Self(HashMap::new()), progress };
            let root = tree.directory(Path::new("."), paths.iter().map(|it| &**it).collect())?;
            Ok((tree.inputs, root))
        };
        tokio::task::spawn_blocking(scan).await?
    }

    pub(super) fn add_message(&mut self, message: &impl Message) -> reapi::Digest {
        let data = message.encode_to_vec();
        let digest = Digest::of(FUNCTION, &data);
        self.0.insert(digest, Blob::Memory(data.into()));
        digest.to_proto()
    }

    /// Sends what the store lacks.
    pub(super) async fn upload(&self, cas: &Cas, out: Printer) -> CliResult {
        let missing = cas.missing(&self.0.keys().copied().collect::<Vec<_>>()).await?;
        let missing: Vec<_> = missing.iter().filter_map(|it| self.0.get_key_value(it)).collect();
        let total_bytes = missing.iter().map(|(digest, _)| digest.size_bytes()).sum();
        let progress = Progress::bytes("Sending the inputs", Some(total_bytes), out);
        let sending = stream::iter(batches(&missing, |blob| *blob.0))
            .map(Ok)
            .try_for_each_concurrent(PARALLEL_TRANSFERS, |batch| send(cas, batch, &progress));
        sending.await
    }
}

async fn send(cas: &Cas, batch: &[(&Digest, &Blob)], progress: &Progress) -> CliResult {
    let mut blobs = Vec::new();
    for &(&digest, blob) in batch {
        match blob {
            Blob::Memory(data) => blobs.push((digest, data.clone())),
            Blob::File(path) if digest.size_bytes() > MAX_BATCH_BYTES => {
                let file = File::open(path).map_err(|cause| cannot("read", path, cause))?;
                cas.upload(digest, file).await.map_err(|error| match error {
                    Error::Invalid(_) | Error::Io(_) => changed(path, error),
                    _ => cannot("send", path, error),
                })?;
            }
            Blob::File(path) => {
                let data = fs::read(path).map_err(|cause| cannot("read", path, cause))?;
                digest.verify(&data).map_err(|error| changed(path, error))?;
                blobs.push((digest, data.into()));
            }
        }
    }
    cas.write(blobs).await?;
    progress.advance(batch.iter().map(|blob| blob.0.size_bytes()).sum());
    Ok(())
}

fn changed(path: &Path, cause: Error) -> CliError {
    cannot("send", path, cause).hint("run again once nothing writes to the file")
}

/// Cuts a list into runs that fit in one call, or else hold one large blob.
pub(super) fn batches<T>(items: &[T], digest: fn(&T) -> Digest) -> impl Iterator<Item = &[T]> {
    let mut rest = items;
    std::iter::from_fn(move || {
        let mut total_bytes = 0_u64;
        let fitting = rest.iter().take_while(|item| {
            total_bytes = total_bytes.saturating_add(digest(item).size_bytes());
            total_bytes <= MAX_BATCH_BYTES
        });
        let len = fitting.count().max(1);
        rest.split_off(..len)
    })
}

struct TreeBuilder {
    inputs: Inputs,
    progress: Progress,
}

impl TreeBuilder {
    /// A folder with only the `chosen` paths in it, or with everything if one of them is empty.
    fn directory(&mut self, path: &Path, chosen: Vec<&str>) -> CliResult<reapi::Digest> {
        if path.components().count() > MAX_DEPTH {
            return Err(cannot("send", path, format!("it is over {MAX_DEPTH} folders deep")));
        }
        let whole = chosen.contains(&"");
        let mut children = BTreeMap::<String, Vec<&str>>::new();
        if whole {
            for entry in fs::read_dir(path).map_err(|cause| cannot("read", path, cause))? {
                let entry = entry.map_err(|cause| cannot("read", path, cause))?;
                children.insert(text(entry.file_name().as_ref(), &entry.path())?.into(), vec![""]);
            }
        } else {
            for path in chosen {
                let (name, rest) = path.split_once('/').unwrap_or((path, ""));
                children.entry(name.into()).or_default().push(rest);
            }
        }

        let mut directory = reapi::Directory::default();
        for (name, chosen) in children {
            let path = path.join(&name);
            // A link that the user named is followed, and one inside a folder stays a link.
            let found = if whole { fs::symlink_metadata(&path) } else { fs::metadata(&path) };
            let found = found.map_err(|cause| cannot("read", &path, cause))?;
            if found.is_dir() || chosen != [""] {
                let digest = Some(self.directory(&path, chosen)?);
                directory.directories.push(reapi::DirectoryNode { name, digest });
            } else if found.is_symlink() {
                let target = fs::read_link(&path).map_err(|cause| cannot("read", &path, cause))?;
                let target = text(&target, &path)?.into();
                directory.symlinks.push(reapi::SymlinkNode { name, target, node_properties: None });
            } else {
                directory.files.push(self.file(name, path, &found)?);
            }
        }
        Ok(self.inputs.add_message(&directory))
    }

    fn file(
        &mut self,
        name: String,
        path: PathBuf,
        found: &Metadata,
    ) -> CliResult<reapi::FileNode> {
        if !found.is_file() {
            return Err(cannot("send", &path, "it is a pipe, socket or device"));
        }
        let digest = File::open(&path).and_then(|file| Digest::of_file(FUNCTION, &file));
        let digest = digest.map_err(|cause| cannot("read", &path, cause))?;
        self.progress.advance(digest.size_bytes());
        self.inputs.0.insert(digest, Blob::File(path));
        let (digest, is_executable) =
            (Some(digest.to_proto()), found.permissions().mode() & 0o100 != 0);
        Ok(reapi::FileNode { name, digest, is_executable, node_properties: None })
    }
}
