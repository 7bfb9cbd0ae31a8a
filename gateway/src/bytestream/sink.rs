//! One stream's way into an upload.

use std::sync::Arc;

use headrace_cas::{Error, Result};

use super::resource::BlobName;
use super::uploads::Partial;
use crate::compression::{Decompressor, MAX_LENT_BYTES};
use crate::memory::{Memory, Reservation, Spool, SpoolFolder};

/// Compressed data up to this size waits in memory for its end, and needs no context of its own.
const MAX_BUFFERED_BYTES: usize = 32 << 10;
/// A larger blob seldom compresses to that.
const MAX_BUFFERED_BLOB_BYTES: u64 = 256 << 10;

pub(super) struct Sink {
    target: Target,
    zstd: Option<Zstd>,
}

struct Target {
    partial: Arc<Partial>,
    /// Counts the blob's own bytes, also when they come compressed.
    offset: u64,
}

impl Target {
    fn write(&mut self, piece: &[u8]) -> Result<()> {
        self.partial.write_at(self.offset, piece)?;
        self.offset += piece.len() as u64;
        Ok(())
    }
}

/// A compressed stream. It is decompressed as it comes if there is memory for a context that waits
/// for the client, and otherwise at its end.
struct Zstd {
    memory: Memory,
    spool_folder: SpoolFolder,
    max_buffered_bytes: usize,
    /// More than any honest compression of the blob takes.
    max_spooled_bytes: u64,
    /// What a context takes for the first frame. Zero until that has begun.
    context_bytes: u64,
    context: Option<(Decompressor, Reservation)>,
    /// With `buffer` after it, what has not been decompressed.
    spool: Option<Spool>,
    buffer: Vec<u8>,
}

impl Sink {
    pub(super) fn new(
        partial: Arc<Partial>,
        write_offset: i64,
        blob: BlobName,
        memory: &Memory,
        spool_folder: &SpoolFolder,
    ) -> Result<Self> {
        let written_bytes = partial.written_bytes();
        let offset = u64::try_from(write_offset).ok().filter(|offset| *offset <= written_bytes);
        let offset = offset.ok_or_else(|| {
            Error::Invalid(format!(
                "write_offset is {write_offset}, but this upload has {written_bytes} bytes"
            ))
        })?;
        let zstd = blob.compressed.then(|| Zstd {
            memory: memory.clone(),
            spool_folder: spool_folder.clone(),
            max_buffered_bytes: match blob.digest.size_bytes() <= MAX_BUFFERED_BLOB_BYTES {
                true => MAX_BUFFERED_BYTES,
                false => 0,
            },
            max_spooled_bytes: blob.digest.size_bytes().saturating_mul(2).saturating_add(1 << 20),
            context_bytes: 0,
            context: None,
            spool: None,
            buffer: Vec::new(),
        });
        Ok(Self { target: Target { partial, offset }, zstd })
    }

    /// Takes the next data. Blocks.
    pub(super) fn take(&mut self, data: &[u8]) -> Result<()> {
        match &mut self.zstd {
            Some(zstd) => zstd.take(data, &mut self.target),
            None => self.target.write(data),
        }
    }

    /// The memory that [`end`](Self::end) needs with this data, if that is more than usual.
    pub(super) fn bytes_to_end(&self, last: &[u8]) -> Option<u64> {
        let zstd = self.zstd.as_ref().filter(|zstd| zstd.context.is_none())?;
        let bytes =
            if zstd.context_bytes > 0 { zstd.context_bytes } else { Decompressor::bytes_for(last) };
        Some(bytes).filter(|bytes| *bytes > MAX_LENT_BYTES)
    }

    /// Takes the stream's last data, and stores the blob if the stream `finishes` it. Blocks.
    pub(super) fn end(mut self, last: &[u8], finishes: bool) -> Result<()> {
        let target = &mut self.target;
        match &mut self.zstd {
            Some(zstd) if zstd.context.is_none() => Decompressor::lend(|lent| {
                zstd.catch_up(lent, target)?;
                lent.decompress(last, |piece| target.write(piece))
            })?,
            _ => self.take(last)?,
        }
        if finishes { self.target.partial.commit() } else { Ok(()) }
    }
}

impl Zstd {
    fn take(&mut self, data: &[u8], target: &mut Target) -> Result<()> {
        if self.context.is_none() {
            if self.context_bytes == 0 && !data.is_empty() {
                self.context_bytes = Decompressor::bytes_for(data);
            }
            if self.spool.is_none() && self.buffer.len() + data.len() <= self.max_buffered_bytes {
                self.buffer.reserve_exact(data.len());
                self.buffer.extend_from_slice(data);
                return Ok(());
            }
            let Some(reservation) = self.memory.try_reserve(self.context_bytes) else {
                return self.put_off(data);
            };
            let mut context = Decompressor::new()?;
            self.catch_up(&mut context, target)?;
            self.context = Some((context, reservation));
        }
        if let Some((context, reservation)) = &mut self.context {
            context.decompress(data, |piece| target.write(piece))?;
            // A later frame may have a larger window.
            reservation.grow_to(context.size_bytes());
        }
        Ok(())
    }

    fn put_off(&mut self, data: &[u8]) -> Result<()> {
        let spool = match &mut self.spool {
            Some(spool) => spool,
            none => none.insert(Spool::new(&self.spool_folder)?),
        };
        if spool.len_bytes() + data.len() as u64 > self.max_spooled_bytes {
            return Err(Error::Invalid("the zstd data is far longer than its blob".into()));
        }
        spool.append(&std::mem::take(&mut self.buffer))?;
        spool.append(data)
    }

    fn catch_up(&mut self, context: &mut Decompressor, target: &mut Target) -> Result<()> {
        let mut expand = |data: &[u8]| context.decompress(data, |piece| target.write(piece));
        self.spool.take().map_or(Ok(()), |spool| spool.replay(&mut expand))?;
        expand(&std::mem::take(&mut self.buffer))
    }
}
