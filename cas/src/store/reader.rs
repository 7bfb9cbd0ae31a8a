//! Reading a blob in pieces.

use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::Key;
use super::bucket::Download;
use super::disk::{Disk, Shared, StoredFile};
use crate::{Digest, Error, Result, blocking};

const PIECE_BYTES: u64 = 256 << 10;

/// An open blob. Eviction does not disturb it.
///
/// A blob that is read in order from start to end is checked. If it is damaged, the last read fails
/// with [`Error::Missing`], and the store drops the blob.
#[derive(Debug)]
pub struct BlobReader {
    digest: Digest,
    source: Source,
}

// As in the first release. A read that panics can at worst make a later one find the blob damaged.
impl std::panic::UnwindSafe for BlobReader {}
impl std::panic::RefUnwindSafe for BlobReader {}

#[derive(Debug)]
enum Source {
    Memory(Bytes),
    File(Arc<OpenFile>),
    /// Only between layers. A caller of the store gets one of the others.
    Download(Box<Download>),
}

#[derive(Debug)]
struct OpenFile {
    digest: Digest,
    stored: StoredFile,
    disk: Weak<Shared>,
    /// How far it has been read in order, and the CRC of that much.
    checked: Mutex<(u64, crc32fast::Hasher)>,
}

impl OpenFile {
    /// Blocks.
    fn read(&self, offset: u64, piece: &mut [u8]) -> Result<()> {
        match self.stored.read(offset, piece)? && self.check(offset, piece) {
            true => Ok(()),
            false => {
                self.disk.upgrade().map_or(Ok(()), |disk| disk.discard(Key::Blob(self.digest)))?;
                Err(Error::Missing(vec![self.digest]))
            }
        }
    }

    /// Returns false if this piece ends the blob, and the whole is wrong.
    fn check(&self, offset: u64, piece: &[u8]) -> bool {
        let (end, crc) = &mut *self.checked.lock();
        if let Some(new) = end.checked_sub(offset).and_then(|known| piece.get(known as usize..)) {
            crc.update(new);
            *end += new.len() as u64;
        }
        *end < self.digest.size_bytes() || crc.clone().finalize() == self.stored.crc
    }

    /// The kernel copies, which some file systems do without moving a byte. Reading checks.
    fn copy_to(&self, mut target: &File) -> Result<()> {
        let (mut source, size_bytes) = (&self.stored.file, self.digest.size_bytes());
        let mut piece = vec![0; PIECE_BYTES as usize];
        for offset in (0..size_bytes).step_by(PIECE_BYTES as usize) {
            self.read(offset, &mut piece[..PIECE_BYTES.min(size_bytes - offset) as usize])?;
        }
        source.rewind().and_then(|()| target.rewind())?;
        match io::copy(&mut source, &mut target)? == size_bytes {
            true => Ok(()),
            false => Err(Error::Missing(vec![self.digest])),
        }
    }
}

impl BlobReader {
    pub(super) fn of_bytes(digest: Digest, data: Bytes) -> Self {
        Self { digest, source: Source::Memory(data) }
    }

    pub(super) fn of_file(digest: Digest, stored: StoredFile, disk: &Disk) -> Self {
        let file =
            OpenFile { digest, stored, disk: Arc::downgrade(disk), checked: Mutex::default() };
        Self { digest, source: Source::File(Arc::new(file)) }
    }

    pub(super) fn of_download(digest: Digest, download: Download) -> Self {
        Self { digest, source: Source::Download(Box::new(download)) }
    }

    /// The blob's digest.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Up to `max_bytes` from `offset`; fewer only at the blob's end.
    pub async fn read_at(&self, offset: u64, max_bytes: u64) -> Result<Vec<u8>> {
        let offset = offset.min(self.digest.size_bytes());
        let len = max_bytes.min(self.digest.size_bytes() - offset) as usize;
        match &self.source {
            Source::Memory(data) => Ok(data[offset as usize..][..len].to_vec()),
            Source::Download(download) => download.read(offset, len).await,
            Source::File(file) => {
                let (file, mut piece) = (file.clone(), vec![0; len]);
                blocking(move || file.read(offset, &mut piece).map(|()| piece)).await
            }
        }
    }

    /// Copies the blob to the start of `target`, in the kernel where it can.
    pub async fn copy_to(self, target: Arc<File>) -> Result<()> {
        blocking(move || match self.source {
            Source::Memory(data) => Ok(target.write_all_at(&data, 0)?),
            Source::File(file) => file.copy_to(&target),
            Source::Download(_) => Err(io::Error::from(io::ErrorKind::Unsupported).into()),
        })
        .await
    }
}
