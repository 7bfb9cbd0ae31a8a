//! The pieces of line-based protocols, and payloads that carry their job's serial number.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;

use crate::settings::PAYLOAD_BYTES;

pub(super) const CRLF: &[u8] = b"\r\n";

/// Takes a line off the front of `input`, if all of it is there.
pub(super) fn line<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = memchr::memchr(b'\n', input)?.saturating_sub(1);
    block(input, len)
}

/// Takes `len` bytes and the line end after them.
pub(super) fn block<'a>(input: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    let (block, rest) = input.split_at_checked(len + CRLF.len())?;
    *input = rest;
    Some(&block[..len])
}

pub(super) fn number(digits: &[u8]) -> Result<u64> {
    let parsed = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    parsed.with_context(|| format!("{:?} is not a number", String::from_utf8_lossy(digits)))
}

pub(super) fn put(out: &mut Vec<u8>, parts: &[&[u8]]) {
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

pub(super) fn put_number(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// For servers that choose job ids themselves.
pub(super) struct NumberedPayload(Bytes);

impl NumberedPayload {
    pub(super) fn new() -> Self {
        Self(headrace_load::filler(PAYLOAD_BYTES - size_of::<u64>()))
    }

    /// Writes the length that ends a command's line, then the payload.
    pub(super) fn put(&self, out: &mut Vec<u8>, serial: u64) {
        put_number(out, PAYLOAD_BYTES as u64);
        put(out, &[CRLF, &serial.to_le_bytes(), &self.0, CRLF]);
    }

    pub(super) fn serial(&self, payload: &[u8]) -> Result<u64> {
        let (serial, filler) = payload.split_first_chunk().context("a payload is cut short")?;
        ensure!(filler == self.0, "a job has another payload");
        Ok(u64::from_le_bytes(*serial))
    }
}
