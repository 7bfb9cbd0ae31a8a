//! Deciding who may connect, and as whom.

use headrace_wire::frame::{Hello, MAGIC, VERSION};
use headrace_wire::{Refusal, RefusalKind, codec};

use crate::core::Peer;

pub(super) fn not_a_hello() -> Refusal {
    Refusal::invalid("this port speaks the Headrace protocol, and that was not its handshake")
}

/// Reads a connection's first frame, and gives the peer and the version to speak.
pub(super) fn admit(body: &[u8]) -> Result<(Peer, u32), Refusal> {
    let hello = codec::decode::<Hello>(body).ok().filter(|hello| hello.magic == MAGIC);
    let Hello { min_version, max_version, session, .. } = hello.ok_or_else(not_a_hello)?;
    let version = max_version.min(VERSION);
    if version < min_version.max(1) {
        let cause = format!(
            "the client speaks protocol versions {min_version} to {max_version}, \
             and the engine 1 to {VERSION}"
        );
        return Err(Refusal::new(RefusalKind::Unsupported, cause));
    }
    Ok((Peer { session, group: None }, version))
}
