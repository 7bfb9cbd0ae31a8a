//! Writing a blob in pieces.

use std::sync::Arc;

use super::Key;
use super::disk::{Disk, Draft, Shared};
use crate::{Digest, DigestFunction, Error, Hasher, Result};

/// A blob on its way in. Nobody sees it before [`commit`](Self::commit); dropping it discards it.
#[derive(Debug)]
pub struct Upload {
    disk: Arc<Shared>,
    expected: Option<Digest>,
    hasher: Hasher,
    written_bytes: u64,
    /// All that has arrived, for as long as the blob may go into a pack.
    small: Vec<u8>,
    draft: Option<Draft>,
}

impl Upload {
    pub(super) fn new(disk: &Disk, function: DigestFunction, expected: Option<Digest>) -> Self {
        let (disk, hasher) = (Arc::clone(disk), Hasher::new(function));
        Self { disk, expected, hasher, written_bytes: 0, small: Vec::new(), draft: None }
    }

    /// How much has arrived.
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// The digest of what has arrived.
    pub fn digest(&self) -> Digest {
        self.hasher.finish()
    }

    /// Adds the next piece, or nothing on an error. Blocks.
    pub fn append(&mut self, data: &[u8]) -> Result<()> {
        let written_bytes = self.written_bytes + data.len() as u64;
        if let Some(digest) = self.expected.filter(|it| written_bytes > it.size_bytes()) {
            return Err(Error::Invalid(format!("the data is longer than blob {digest}")));
        }
        if self.disk.packs(self.expected.map_or(written_bytes, |it| it.size_bytes())) {
            self.small.extend_from_slice(data);
        } else {
            self.disk.check_size(written_bytes)?;
            let draft =
                self.draft.get_or_insert_with(|| Draft::new(self.disk.clone(), self.expected));
            draft.append(&self.small)?;
            self.small = Vec::new();
            draft.append(data)?;
        }
        self.hasher.update(data);
        self.written_bytes = written_bytes;
        Ok(())
    }

    /// Stores the blob on the disk if it matches its digest; [`Store::share`](super::Store::share)
    /// must follow. Blocks.
    pub fn commit(self) -> Result<()> {
        let digest = self.digest();
        self.expected.map_or(Ok(()), |expected| expected.expect(digest))?;
        match self.draft {
            _ if digest.is_empty() => Ok(()),
            Some(draft) if self.small.is_empty() => draft.commit(Key::Blob(digest)),
            _ => self.disk.put(&[(Key::Blob(digest), &self.small)]),
        }
    }
}
