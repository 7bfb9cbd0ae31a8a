//! Data that has to be taken from a connection before there is memory for it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use headrace_cas::{Result, Store};

const PIECE_BYTES: u64 = 128 << 10;

/// Where spools are made: the store's folder, in which the store makes room for them.
#[derive(Clone, Debug)]
pub(crate) struct SpoolFolder {
    pub(crate) store: Store,
    pub(crate) path: Arc<Path>,
}

/// A file without a name, which is gone once it is dropped. Its methods block.
#[derive(Debug)]
pub(crate) struct Spool {
    store: Store,
    file: File,
    len_bytes: u64,
}

impl Spool {
    pub(crate) fn new(folder: &SpoolFolder) -> Result<Self> {
        let file = folder.store.evicting_if_full(|| tempfile::tempfile_in(&folder.path))?;
        Ok(Self { store: folder.store.clone(), file, len_bytes: 0 })
    }

    pub(crate) fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    pub(crate) fn append(&mut self, data: &[u8]) -> Result<()> {
        self.store.evicting_if_full(|| self.file.write_all_at(data, self.len_bytes))?;
        self.len_bytes += data.len() as u64;
        Ok(())
    }

    /// Passes on all of the data, in pieces.
    pub(crate) fn replay(self, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut piece = Vec::new();
        for offset in (0..self.len_bytes).step_by(PIECE_BYTES as usize) {
            piece.resize(PIECE_BYTES.min(self.len_bytes - offset) as usize, 0);
            self.file.read_exact_at(&mut piece, offset)?;
            sink(&piece)?;
        }
        Ok(())
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use headrace_cas::{Digest, DigestFunction, Error};

    use super::*;

    #[test]
    fn a_full_disk_makes_the_store_evict() {
        let folder = tempfile::tempdir().unwrap();
        let (store, data) = (Store::open(folder.path(), None).unwrap(), vec![1; 1 << 20]);
        store.put(Digest::of(DigestFunction::Sha256, &data), &data).unwrap();
        let file = File::options().write(true).open("/dev/full").unwrap();
        let mut spool = Spool { store: store.clone(), file, len_bytes: 0 };
        assert!(matches!(spool.append(b"data"), Err(Error::Full(_))));
        assert_eq!((store.usage().evicted_files, spool.len_bytes()), (1, 0));
    }
}
