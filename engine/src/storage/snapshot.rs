//! The snapshot file: a header, checksummed chunks, and an empty chunk to end it.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::blocks::BlockBuffer;
use super::folder::{File, failed};
use super::header::{self, HEADER_BYTES, Position, checksum, u32_at};
use super::name::Name;
use super::recycle::FreeFile;
use super::{Folder, Result};

const CHUNK_HEAD_BYTES: usize = 8;
/// Written between syncs. One great flush at the end would stall the log's own syncs.
const SYNC_EVERY_BYTES: u64 = 2 << 20;

/// Takes one chunk.
pub(crate) type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;
/// Gives the chunks of a state, in order.
pub(crate) type Source = Box<dyn FnOnce(Sink<'_>) -> io::Result<()> + Send>;

struct Draft<'a> {
    file: &'a mut File,
    buffer: BlockBuffer,
    synced_offset: u64,
    chain: u32,
}

impl Draft<'_> {
    fn append(&mut self, chunk: &[u8]) -> Result<()> {
        let len = u32::try_from(chunk.len()).map_err(io::Error::other);
        let len = len.map_err(failed("write", self.file.path()))?.to_le_bytes();
        self.chain = checksum(checksum(self.chain, &len), chunk);
        for part in [&len, &self.chain.to_le_bytes(), chunk] {
            self.buffer.put(self.file, part)?;
        }
        if self.buffer.end() - self.synced_offset >= SYNC_EVERY_BYTES {
            self.synced_offset = self.buffer.end();
            self.file.sync()?;
        }
        Ok(())
    }
}

/// Saves the state as of `at`, which is synced.
pub(super) fn write(
    folder: &Folder,
    at: Position,
    source: Source,
    over: Option<FreeFile>,
    stop: &AtomicBool,
) -> Result<()> {
    let name = Name::Snapshot(at.index);
    folder.publish_over(over.map(|file| file.name), name, |file, _| {
        file.bypass_cache();
        let (head, mut buffer) = (header::encode(name, &at), BlockBuffer::new(file));
        buffer.put(file, &head)?;
        let mut draft = Draft { file, buffer, synced_offset: 0, chain: first_chain(&head) };
        source(&mut |chunk| match chunk {
            _ if stop.load(Relaxed) => Err(io::Error::other("the engine is stopping")),
            [] => Ok(()),
            _ => draft.append(chunk).map_err(io::Error::other),
        })
        .map_err(|error| error.downcast().unwrap_or_else(failed("write", draft.file.path())))?;
        draft.append(&[])?;
        draft.buffer.flush(draft.file)?;
        draft.file.truncate(draft.buffer.end())
    })
}

/// Whether the snapshot taken at `at` leaves no use for the file.
pub(super) fn is_replaced(name: Name, at: &Position) -> bool {
    match name {
        Name::Identity | Name::Mark => false,
        Name::Snapshot(index) => index < at.index,
        Name::Segment(number) => number < at.segment,
    }
}

/// The header's own checksum, which ties the chunks to it.
fn first_chain(snapshot: &[u8]) -> u32 {
    u32_at(snapshot, HEADER_BYTES - 4)
}

/// Checks each chunk of `bytes`, whose header is sound, and passes it on with its offset.
pub(super) fn read_chunks(
    folder: &Folder,
    name: Name,
    bytes: &[u8],
    mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let (mut offset, mut chain) = (HEADER_BYTES, first_chain(bytes));
    loop {
        let damaged = |cause| folder.damaged(name, offset as u64, cause);
        let (head, chunk) = bytes[offset..]
            .split_at_checked(CHUNK_HEAD_BYTES)
            .and_then(|(head, rest)| Some((head, rest.get(..u32_at(head, 0) as usize)?)))
            .ok_or_else(|| damaged("a chunk runs past the end of the file"))?;
        chain = checksum(checksum(chain, &head[..4]), chunk);
        if chain != u32_at(head, 4) {
            return Err(damaged("a chunk fails its checksum"));
        }
        if chunk.is_empty() {
            return Ok(());
        }
        visit(offset as u64, chunk)?;
        offset += CHUNK_HEAD_BYTES + chunk.len();
    }
}
