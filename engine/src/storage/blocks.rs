//! Writing a file from front to back in whole, aligned blocks, as direct I/O requires.
//!
//! The copy into this buffer takes the place of the kernel's copy into the page cache.

use super::Result;
use super::folder::File;

/// The buffer is written when it holds this many.
const BUFFER_BLOCKS: usize = 256;

pub(super) struct BlockBuffer {
    /// Never grows, so that the byte at `start` stays aligned.
    bytes: Vec<u8>,
    start: usize,
    block_bytes: usize,
    /// Where in the file the byte at `start` belongs.
    offset: u64,
    /// The file has everything before this offset.
    written: u64,
}

impl BlockBuffer {
    pub(super) fn new(file: &File) -> Self {
        let block_bytes = file.block_bytes();
        let mut bytes = Vec::<u8>::with_capacity((BUFFER_BLOCKS + 1) * block_bytes);
        let start = bytes.as_ptr().addr().wrapping_neg() % block_bytes;
        bytes.resize(start, 0);
        Self { bytes, start, block_bytes, offset: 0, written: 0 }
    }

    /// Goes on in a file that begins with `contents`. Their last block will be written again.
    pub(super) fn resume_after(&mut self, contents: &[u8]) {
        let (whole, rest) = contents.split_at(contents.len() - contents.len() % self.block_bytes);
        self.bytes.truncate(self.start);
        self.bytes.extend_from_slice(rest);
        (self.offset, self.written) = (whole.len() as u64, contents.len() as u64);
    }

    /// The offset in the file of the next byte.
    pub(super) fn end(&self) -> u64 {
        self.offset + (self.bytes.len() - self.start) as u64
    }

    #[inline]
    pub(super) fn put(&mut self, file: &mut File, mut bytes: &[u8]) -> Result<()> {
        let limit = self.start + BUFFER_BLOCKS * self.block_bytes;
        while let Some((fitting, rest)) = bytes.split_at_checked(limit - self.bytes.len()) {
            self.bytes.extend_from_slice(fitting);
            self.flush(file)?;
            bytes = rest;
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    /// Writes what is new, and zeros up to the end of its last block.
    pub(super) fn flush(&mut self, file: &mut File) -> Result<()> {
        if self.written == self.end() {
            return Ok(());
        }
        let (start, len) = (self.start, self.bytes.len() - self.start);
        self.written = self.end();
        self.bytes.resize(start + len.next_multiple_of(self.block_bytes), 0);
        file.write(self.offset, &self.bytes[start..])?;
        let whole = len - len % self.block_bytes;
        self.bytes.copy_within(start + whole..start + len, start);
        self.bytes.truncate(start + len - whole);
        self.offset += whole as u64;
        Ok(())
    }
}
