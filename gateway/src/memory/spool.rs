//! Data that has to be taken from a connection before there is memory for it.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use headrace_cas::Result;

const PIECE_BYTES: u64 = 128 << 10;

/// A file without a name, which is gone once it is dropped. Its methods block.
#[derive(Debug)]
pub(crate) struct Spool {
    file: File,
    len_bytes: u64,
}

impl Spool {
    pub(crate) fn new(folder: &Path) -> Result<Self> {
        Ok(Self { file: tempfile::tempfile_in(folder)?, len_bytes: 0 })
    }

    pub(crate) fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    pub(crate) fn append(&mut self, data: &[u8]) -> Result<()> {
        self.file.write_all(data)?;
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
