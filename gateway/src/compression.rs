//! zstd on the wire. The store holds plain bytes.
//!
//! A context takes far more memory than a small blob, and longer to make than to use, so contexts
//! are lent for one piece of work and used again. Only a stream of many chunks has its own.

use headrace_cas::{Error, Result};
use parking_lot::Mutex;
use zstd::bulk::Compressor;
use zstd::zstd_safe::zstd_sys::ZSTD_EndDirective::{ZSTD_e_end, ZSTD_e_flush};
use zstd::zstd_safe::{
    self, CCtx, CParameter, DCtx, DParameter, InBuffer, OutBuffer, ResetDirective,
};

/// The fastest ordinary level: a gateway compresses each blob again for each reader.
const LEVEL: i32 = 1;
/// A frame's header chooses how much memory its reader needs. This allows 32 MiB.
const MAX_WINDOW_LOG: u32 = 25;
const PIECE_BYTES: usize = 128 << 10;
/// What a decompressor takes beside its window.
const DECOMPRESSOR_BYTES: u64 = 640 << 10;
/// Enough for the window of 2 MiB that Bazel's frames ask for.
pub(crate) const MAX_LENT_BYTES: u64 = 3 << 20;
const MAX_IDLE_CONTEXTS: usize = 8;

static COMPRESSORS: Mutex<Vec<Compressor<'static>>> = Mutex::new(Vec::new());
static DECOMPRESSORS: Mutex<Vec<Decompressor>> = Mutex::new(Vec::new());

fn give_back<T>(idle: &Mutex<Vec<T>>, context: T) {
    let mut idle = idle.lock();
    if idle.len() < MAX_IDLE_CONTEXTS {
        idle.push(context);
    }
}

/// One whole frame. Blocks.
pub(crate) fn compress(data: &[u8]) -> Result<Vec<u8>> {
    let idle = COMPRESSORS.lock().pop();
    let mut compressor = idle.map_or_else(|| Compressor::new(LEVEL), Ok)?;
    let frame = compressor.compress(data)?;
    give_back(&COMPRESSORS, compressor);
    Ok(frame)
}

/// How far back an [`Encoder`] looks for matches, which decides its memory.
#[derive(Clone, Copy)]
pub(crate) struct Window {
    log: u32,
    hash_log: u32,
    pub(crate) encoder_bytes: u64,
}

impl Window {
    pub(crate) const LARGE: Self = Self { log: 17, hash_log: 14, encoder_bytes: 1 << 20 };
    pub(crate) const SMALL: Self = Self { log: 13, hash_log: 12, encoder_bytes: 128 << 10 };
}

/// Makes one frame, which states its size, of data that comes in chunks. Some clients decode only
/// the first frame of a blob.
pub(crate) struct Encoder(CCtx<'static>);

fn failed(code: usize) -> Error {
    std::io::Error::other(format!("cannot compress: {}", zstd_safe::get_error_name(code))).into()
}

impl Encoder {
    pub(crate) fn new(window: Window, size_bytes: u64) -> Result<Self> {
        let mut context = CCtx::create();
        for parameter in [
            CParameter::CompressionLevel(LEVEL),
            CParameter::WindowLog(window.log),
            CParameter::HashLog(window.hash_log),
        ] {
            context.set_parameter(parameter).map_err(failed)?;
        }
        context.set_pledged_src_size(Some(size_bytes)).map_err(failed)?;
        Ok(Self(context))
    }

    /// The part of the frame that holds `chunk`. Blocks.
    pub(crate) fn encode(&mut self, chunk: &[u8], is_last: bool) -> Result<Vec<u8>> {
        let (mut input, mut part) = (InBuffer::around(chunk), Vec::new());
        let directive = if is_last { ZSTD_e_end } else { ZSTD_e_flush };
        let mut left_bytes = zstd_safe::compress_bound(chunk.len());
        while left_bytes > 0 {
            part.reserve(left_bytes);
            let len = part.len();
            let mut output = OutBuffer::around_pos(&mut part, len);
            left_bytes =
                self.0.compress_stream2(&mut output, &mut input, directive).map_err(failed)?;
        }
        Ok(part)
    }
}

/// Decompresses in constant memory, however far the data expands.
pub(crate) struct Decompressor {
    context: DCtx<'static>,
    piece: Vec<u8>,
}

fn invalid(code: usize) -> Error {
    Error::Invalid(format!("cannot decompress zstd data: {}", zstd_safe::get_error_name(code)))
}

impl Decompressor {
    pub(crate) fn new() -> Result<Self> {
        let mut context = DCtx::create();
        context.set_parameter(DParameter::WindowLogMax(MAX_WINDOW_LOG)).map_err(invalid)?;
        Ok(Self { context, piece: Vec::with_capacity(PIECE_BYTES) })
    }

    /// Lends one to `work`, which must not wait for a client.
    pub(crate) fn lend<T>(work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let idle = DECOMPRESSORS.lock().pop();
        let mut lent = idle.map_or_else(Self::new, Ok)?;
        let outcome = work(&mut lent);
        if lent.size_bytes() <= MAX_LENT_BYTES
            && lent.context.reset(ResetDirective::SessionOnly).is_ok()
        {
            give_back(&DECOMPRESSORS, lent);
        }
        outcome
    }

    /// The memory that one will take for the frame that begins with `start`.
    pub(crate) fn bytes_for(start: &[u8]) -> u64 {
        const SINGLE_SEGMENT: u8 = 0x20;
        let window_bytes = match *start {
            [_, _, _, _, flags, window, ..] if flags & SINGLE_SEGMENT == 0 => {
                (8 + u64::from(window & 7)) << (7 + (window >> 3))
            }
            _ => zstd_safe::get_frame_content_size(start).ok().flatten().unwrap_or(0),
        };
        window_bytes.min(1 << MAX_WINDOW_LOG) + DECOMPRESSOR_BYTES
    }

    /// The memory that it takes now.
    pub(crate) fn size_bytes(&self) -> u64 {
        (self.context.sizeof() + PIECE_BYTES) as u64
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
            let mut output = OutBuffer::around(&mut self.piece);
            self.context.decompress_stream(&mut output, &mut input).map_err(invalid)?;
            sink(&self.piece)?;
            if input.pos() == data.len() && self.piece.len() < self.piece.capacity() {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_encoder_stays_within_the_memory_of_its_window() {
        for window in [Window::SMALL, Window::LARGE] {
            for size_bytes in [40_000, 200_000, 1 << 32] {
                let mut encoder = Encoder::new(window, size_bytes).unwrap();
                encoder.encode(&[7; 32 << 10], false).unwrap();
                let taken_bytes = encoder.0.sizeof() as u64;
                assert!(taken_bytes <= window.encoder_bytes, "{taken_bytes}");
            }
        }
    }

    #[test]
    fn a_frames_header_tells_what_its_decompressor_will_take() {
        let data = vec![7; 3 << 20];
        let streamed = |level| zstd::encode_all(&data[..], level).unwrap();
        for frame in [streamed(1), streamed(3), streamed(12), compress(&data[..300_000]).unwrap()] {
            let mut decompressor = Decompressor::new().unwrap();
            for piece in frame.chunks(10) {
                decompressor.decompress(piece, |_| Ok(())).unwrap();
            }
            let (told, taken) = (Decompressor::bytes_for(&frame), decompressor.size_bytes());
            assert!(told.abs_diff(taken) < 300_000, "{told} and {taken}");
        }
    }
}
