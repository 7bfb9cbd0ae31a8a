//! The protocol's bytes.

mod formats;
mod garbage;
mod manual;
mod oracle;
mod samples;
mod versions;
mod views;

fn encoded(value: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    headrace_wire::codec::encode(value, &mut bytes);
    bytes
}

/// With up to three bytes changed, often to small numbers and the markers of wide ones.
fn damaged(original: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.u8(1..4) {
        let byte = if rng.bool() { rng.u8(..) } else { rng.i8(-6..8) as u8 };
        bytes[rng.usize(..original.len())] = byte;
    }
    bytes
}
