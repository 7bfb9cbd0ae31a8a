use std::path::PathBuf;

use bytes::Bytes;
use headrace_cas::proto::{Message, reapi};
use headrace_cas::{Cas, Digest, DigestFunction, RetryPolicy, Store};
use tempfile::TempDir;

pub(crate) const BLOCK: u64 = 4096;

pub(crate) struct Fixture {
    pub(crate) store: Store,
    pub(crate) folder: TempDir,
}

impl Fixture {
    pub(crate) fn with_blocks(blocks: u64) -> Self {
        Self::open(tempfile::tempdir().unwrap(), blocks)
    }

    pub(crate) fn open(folder: TempDir, blocks: u64) -> Self {
        Self { store: Store::open(folder.path(), Some(blocks * BLOCK)).unwrap(), folder }
    }

    pub(crate) fn close(self) -> TempDir {
        self.folder
    }

    pub(crate) fn cas(&self) -> Cas {
        Cas::new(self.store.clone(), RetryPolicy::default())
    }

    pub(crate) async fn put(&self, data: impl Into<Bytes>) -> Digest {
        let data = data.into();
        let digest = digest(&data);
        self.cas().write(vec![(digest, data)]).await.unwrap();
        digest
    }

    pub(crate) async fn put_message(&self, message: &impl Message) -> Digest {
        self.put(message.encode_to_vec()).await
    }

    /// Writes this many blocks of blobs that nothing else names.
    pub(crate) async fn churn(&self, blocks: u64) {
        for _ in 0..blocks {
            self.put(fastrand::u128(..).to_string()).await;
        }
    }

    pub(crate) async fn has(&self, digest: Digest) -> bool {
        self.store.missing(&[digest]).await.unwrap().is_empty()
    }
}

pub(crate) fn digest(data: impl AsRef<[u8]>) -> Digest {
    Digest::of(DigestFunction::Sha256, data.as_ref())
}

/// The files and packs of blobs and results, and the files of uploads.
pub(crate) fn stored_files(folder: &TempDir) -> Vec<PathBuf> {
    let list =
        |folder: PathBuf| folder.read_dir().into_iter().flatten().map(|it| it.unwrap().path());
    let [groups, packs, uploads] =
        ["files", "packs", "uploads"].map(|it| list(folder.path().join(it)));
    groups.flat_map(list).chain(packs).chain(uploads).collect()
}

pub(crate) fn directory(files: &[(&str, Digest)], children: &[(&str, Digest)]) -> reapi::Directory {
    let file = |(name, digest): &(&str, Digest)| reapi::FileNode {
        name: name.to_string(),
        digest: Some(digest.to_proto()),
        ..Default::default()
    };
    let child = |(name, digest): &(&str, Digest)| reapi::DirectoryNode {
        name: name.to_string(),
        digest: Some(digest.to_proto()),
    };
    reapi::Directory {
        files: files.iter().map(file).collect(),
        directories: children.iter().map(child).collect(),
        ..Default::default()
    }
}

pub(crate) fn result_with_stdout(stdout: Digest) -> reapi::ActionResult {
    reapi::ActionResult { stdout_digest: Some(stdout.to_proto()), ..Default::default() }
}
