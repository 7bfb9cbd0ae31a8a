//! zstd on the wire. The store holds plain bytes.

use headrace_cas::{Error, Result};
use zstd::stream::raw::{DParameter, Decoder, InBuffer, Operation, OutBuffer};

/// The fastest ordinary level: a gateway compresses each blob again for each reader.
pub(crate) const LEVEL: i32 = 1;
/// A frame's header chooses how much memory its reader needs. This allows 32 MiB.
const MAX_WINDOW_LOG: u32 = 25;
const PIECE_BYTES: usize = 128 << 10;

/// Decompresses in constant memory, however far the data expands.
pub(crate) struct Decompressor {
    decoder: Decoder<'static>,
    piece: Vec<u8>,
}

impl Decompressor {
    pub(crate) fn new() -> Result<Self> {
        let mut decoder = Decoder::new()?;
        decoder.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG))?;
        Ok(Self { decoder, piece: Vec::with_capacity(PIECE_BYTES) })
    }

    /// Passes on what `data` expands to. An error from `sink` stops the expansion. Blocks.
    pub(crate) fn decompress(
        &mut self,
        data: &[u8],
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut input = InBuffer::around(data);
        loop {
            self.piece.clear();
            self.decoder
                .run(&mut input, &mut OutBuffer::around(&mut self.piece))
                .map_err(|cause| Error::Invalid(format!("cannot decompress zstd data: {cause}")))?;
            sink(&self.piece)?;
            if input.pos() == data.len() && self.piece.len() < self.piece.capacity() {
                return Ok(());
            }
        }
    }
}
