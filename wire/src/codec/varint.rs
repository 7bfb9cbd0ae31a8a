//! Integers: one byte below 251, and otherwise a marker of the width that follows.

pub(crate) const U16_MARKER: u8 = 251;
pub(crate) const U32_MARKER: u8 = 252;
pub(crate) const U64_MARKER: u8 = 253;

/// Interleaves signed values, so that small ones of either sign stay short.
#[inline]
pub(super) fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

#[inline]
pub(super) fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}

#[inline(always)]
pub(super) fn write(value: u64, out: &mut Vec<u8>) {
    if value < U16_MARKER.into() { out.push(value as u8) } else { write_wide(value, out) }
}

fn write_wide(value: u64, out: &mut Vec<u8>) {
    let (marker, width) = match value {
        0..=0xffff => (U16_MARKER, 2),
        0x1_0000..=0xffff_ffff => (U32_MARKER, 4),
        _ => (U64_MARKER, 8),
    };
    // A copy of a fixed size is two stores, where one of a varying size is a call.
    let (mut widest, end) = ([marker; 9], out.len() + 1 + width);
    widest[1..].copy_from_slice(&value.to_le_bytes());
    out.extend_from_slice(&widest);
    out.truncate(end);
}
