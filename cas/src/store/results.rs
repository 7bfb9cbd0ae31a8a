//! The action cache. A file is a checksum of its key and result, then the encoded result.

use bytes::Bytes;

use super::{Key, OldResults, Store};
use crate::blocking::blocking;
use crate::proto::reapi::ActionResult;
use crate::proto::{Message, decode_directory, delimited_fields};
use crate::tree::{Directory, Loaded, MAX_TREE_BYTES};
use crate::{Digest, DigestFunction, Error, Hasher, Result};

const CHECKSUM_BYTES: usize = 64;

/// It leaves out the action's size, which a client of the HTTP cache does not say.
fn key_of(instance: &str, action: Digest) -> Digest {
    let (function, hash) = (action.function().name(), action.hex());
    Digest::of(DigestFunction::Sha256, format!("{function}/{hash}\n{instance}").as_bytes())
}

/// Where format 1 keeps a result.
fn old_key_of(instance: &str, action: Digest) -> Digest {
    Digest::of(DigestFunction::Sha256, format!("{}\n{instance}", action.blob_name()).as_bytes())
}

fn checksum(key: Digest, encoded: &[u8]) -> String {
    let mut hasher = Hasher::new(DigestFunction::Sha256);
    hasher.update(key.hex().as_bytes());
    hasher.update(encoded);
    hasher.finish().hex()
}

/// The file for an encoded result.
pub(super) fn sealed(key: Digest, encoded: &[u8]) -> Vec<u8> {
    [checksum(key, encoded).as_bytes(), encoded].concat()
}

pub(super) fn is_intact(key: Digest, file: &[u8]) -> bool {
    file.split_at_checked(CHECKSUM_BYTES)
        .is_some_and(|(stored, encoded)| stored == checksum(key, encoded).as_bytes())
}

/// The blobs that a result names itself.
#[derive(Default)]
struct Outputs {
    files: Vec<Digest>,
    trees: Vec<Digest>,
    roots: Vec<Digest>,
}

impl Outputs {
    fn of(function: DigestFunction, result: &ActionResult) -> Result<Self> {
        let parse = |digest| Digest::from_proto(function, digest);
        let mut outputs = Self::default();
        for file in &result.output_files {
            let digest = Digest::required(function, file.digest.as_ref(), "OutputFile.digest")?;
            outputs.files.push(digest);
        }
        for log in result.stdout_digest.iter().chain(&result.stderr_digest) {
            outputs.files.push(parse(log)?);
        }
        for directory in &result.output_directories {
            let (tree, root) = (&directory.tree_digest, &directory.root_directory_digest);
            if tree.is_none() && root.is_none() {
                return Err(Error::Invalid("OutputDirectory.tree_digest is not set".into()));
            }
            outputs.trees.extend(tree.as_ref().map(parse).transpose()?);
            outputs.roots.extend(root.as_ref().map(parse).transpose()?);
        }
        Ok(outputs)
    }
}

impl Store {
    /// Makes `result` the cached result of an action, in place of any other. Only the action's hash
    /// counts, not its size.
    pub async fn put_result(
        &self,
        instance: &str,
        action: Digest,
        result: &ActionResult,
    ) -> Result<()> {
        Outputs::of(action.function(), result)?;
        let encoded = result.encode_to_vec();
        self.write_result(key_of(instance, action), &encoded).await?;
        // Asked after the write, which is when a gateway of format 1 is noticed at the latest.
        match self.old_results(action).await? {
            OldResults::InUse => self.write_result(old_key_of(instance, action), &encoded).await,
            OldResults::Possible | OldResults::Gone => Ok(()),
        }
    }

    async fn write_result(&self, key: Digest, encoded: &[u8]) -> Result<()> {
        self.stack.write(&[(Key::Result(key), sealed(key, encoded).into())]).await
    }

    /// An action without a size has no key in format 1.
    async fn old_results(&self, action: Digest) -> Result<OldResults> {
        match action.size_bytes() {
            0 => Ok(OldResults::Gone),
            _ => Ok(self.stack.terms().await?.old_results),
        }
    }

    /// The cached result of an action, if every blob that it needs is in the store, those inside
    /// its directories too. A hit counts as a use of all of them.
    pub async fn result(&self, instance: &str, action: Digest) -> Result<Option<ActionResult>> {
        let (new, old) = (key_of(instance, action), old_key_of(instance, action));
        let old_results = self.old_results(action).await?;
        let keys: &[_] = match old_results {
            OldResults::Gone => &[new],
            OldResults::Possible => &[new, old],
            // A gateway of format 1 replaces only the old one.
            OldResults::InUse => &[old, new],
        };
        for &key in keys {
            let Some(hit) = self.result_under(key, action.function()).await? else { continue };
            if (key, old_results) == (old, OldResults::Possible)
                && let Err(error) = self.write_result(new, &hit.encode_to_vec()).await
            {
                tracing::debug!(%error, "cannot move a cached result to format 2");
            }
            return Ok(Some(hit));
        }
        Ok(None)
    }

    /// The result under a key, if the store has its blobs.
    async fn result_under(
        &self,
        key: Digest,
        function: DigestFunction,
    ) -> Result<Option<ActionResult>> {
        let Some(file) = self.stack.read(&[Key::Result(key)]).await?.pop().flatten() else {
            return Ok(None);
        };
        let Ok(result) = ActionResult::decode(&file[CHECKSUM_BYTES..]) else { return Ok(None) };
        match self.check_outputs(function, &result).await {
            Ok(()) => Ok(Some(result)),
            Err(Error::Missing(_) | Error::Invalid(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    async fn check_outputs(&self, function: DigestFunction, result: &ActionResult) -> Result<()> {
        let Outputs { mut files, trees, roots } = Outputs::of(function, result)?;
        files.extend(self.not_vouched_by_reading(&trees));
        self.require(&files).await?;
        for tree in trees {
            if tree.size_bytes() > MAX_TREE_BYTES {
                return Err(Error::Invalid(format!("tree {tree} is too large to check")));
            }
            let blob = self.read(&[tree]).await?.pop().flatten();
            let blob = blob.ok_or_else(|| Error::Missing(vec![tree]))?;
            self.require(&blocking(move || files_in_tree(function, blob)).await?).await?;
        }
        for root in roots {
            let Loaded { directories, missing } = self.load(root, |_| false).await?;
            if !missing.is_empty() {
                return Err(Error::Missing(missing));
            }
            let mut files: Vec<_> = directories.values().flat_map(Directory::files).collect();
            files.extend(self.not_vouched_by_reading(directories.keys()));
            self.require(&files).await?;
        }
        Ok(())
    }

    /// Having read a blob shows that a lone store has it, but not that a bucket will keep it.
    pub(super) fn not_vouched_by_reading<'a>(
        &self,
        read: impl IntoIterator<Item = &'a Digest>,
    ) -> impl Iterator<Item = Digest> {
        self.bucket.is_some().then_some(read).into_iter().flatten().copied()
    }

    pub(super) async fn require(&self, digests: &[Digest]) -> Result<()> {
        let missing = self.missing(digests).await?;
        if missing.is_empty() { Ok(()) } else { Err(Error::Missing(missing)) }
    }
}

/// Decodes a `Tree`'s root and children one at a time.
fn files_in_tree(function: DigestFunction, blob: Bytes) -> Result<Vec<Digest>> {
    let mut files = Vec::new();
    for field in delimited_fields(&blob) {
        let (1 | 2, directory) = field? else { continue };
        for file in decode_directory(directory)?.files {
            files.push(Digest::required(function, file.digest.as_ref(), "a file's digest")?);
        }
    }
    Ok(files)
}
