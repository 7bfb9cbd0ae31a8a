//! Blobs that move in pieces.

use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::Store;
use super::disk::NewFile;
use super::index::MAX_HOT_FILE_BYTES;
use super::layout::Key;
use super::shared::evicted;
use crate::blocking::{blocking, read_exact_at};
use crate::{Digest, Error, Hasher, Result};

impl Store {
    /// Opens a blob for reading in pieces. Eviction does not disturb an open reader.
    pub async fn reader(&self, digest: Digest) -> Result<BlobReader> {
        match (self.reader_on_disk(digest).await?, &self.bucket) {
            (Some(reader), _) => Ok(reader),
            (None, Some(bucket)) if Box::pin(self.fetch(bucket, digest)).await? => {
                self.reader_on_disk(digest).await?.ok_or_else(|| evicted(digest))
            }
            (None, _) => Err(Error::Missing(vec![digest])),
        }
    }

    pub(super) async fn reader_on_disk(&self, digest: Digest) -> Result<Option<BlobReader>> {
        let source = if digest.size_bytes() <= MAX_HOT_FILE_BYTES as u64 {
            self.read_keys([Key::Blob(digest)].into_iter())
                .await?
                .pop()
                .flatten()
                .map(Source::Memory)
        } else {
            let disk = self.disk.clone();
            blocking(move || disk.open_blob(digest)).await?.map(Arc::new).map(Source::File)
        };
        Ok(source.map(|source| BlobReader { digest, source }))
    }

    /// Begins a blob that comes in pieces.
    pub fn upload(&self, digest: Digest) -> Result<Upload> {
        self.check_size(digest)?;
        let file = NewFile::new(self.disk.clone(), Key::Blob(digest));
        Ok(Upload { digest, file, hasher: Hasher::new(digest.function()), small: Vec::new() })
    }
}

/// An open blob.
#[derive(Debug)]
pub struct BlobReader {
    digest: Digest,
    source: Source,
}

#[derive(Debug)]
enum Source {
    Memory(Bytes),
    File(Arc<File>),
}

impl BlobReader {
    /// Up to `max_bytes` from `offset`; fewer only at the blob's end.
    pub async fn read_at(&self, offset: u64, max_bytes: u64) -> Result<Vec<u8>> {
        let offset = offset.min(self.digest.size_bytes());
        let len = max_bytes.min(self.digest.size_bytes() - offset) as usize;
        match &self.source {
            Source::Memory(data) => Ok(data[offset as usize..][..len].to_vec()),
            Source::File(file) => read_exact_at(file.clone(), offset, len).await,
        }
    }

    /// Copies the blob to the start of `target`, inside the kernel where it can.
    pub(super) async fn copy_to(self, target: Arc<File>) -> Result<()> {
        blocking(move || match self.source {
            Source::Memory(data) => Ok(target.write_all_at(&data, 0)?),
            Source::File(file) => {
                (&*target).rewind()?;
                if io::copy(&mut &*file, &mut &*target)? != self.digest.size_bytes() {
                    return Err(Error::Missing(vec![self.digest]));
                }
                Ok(())
            }
        })
        .await
    }
}

/// A blob on its way in. Nobody sees it before [`commit`](Self::commit); dropping it discards it.
#[derive(Debug)]
pub struct Upload {
    digest: Digest,
    file: NewFile,
    hasher: Hasher,
    /// All that has arrived, if the blob is small enough to be kept in memory too.
    small: Vec<u8>,
}

impl Upload {
    /// How much has arrived.
    pub fn written_bytes(&self) -> u64 {
        self.file.size_bytes()
    }

    /// Adds the next piece, or nothing on an error. Blocks.
    pub fn append(&mut self, data: &[u8]) -> Result<()> {
        if data.len() as u64 > self.digest.size_bytes() - self.written_bytes() {
            return Err(Error::Invalid(format!("the data is longer than blob {}", self.digest)));
        }
        if !data.is_empty() {
            self.file.append(data)?;
            self.hasher.update(data);
            if self.digest.size_bytes() <= MAX_HOT_FILE_BYTES as u64 {
                self.small.extend_from_slice(data);
            }
        }
        Ok(())
    }

    /// Stores the blob on the disk if it matches its digest; [`Store::share`] must follow. Blocks.
    pub fn commit(self) -> Result<()> {
        self.digest.expect(self.hasher.finish())?;
        if !self.digest.is_empty() {
            self.file.commit(&self.small);
        }
        Ok(())
    }
}
