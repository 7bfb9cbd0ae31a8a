//! Deciding who may connect, and as whom.

use headrace_access::{Access, Identity};
use headrace_wire::frame::{Hello, MAGIC, VERSION};
use headrace_wire::{Refusal, RefusalKind, codec};

use crate::core::Peer;

pub(super) fn not_a_hello() -> Refusal {
    Refusal::invalid("this port speaks the Headrace protocol, and that was not its handshake")
}

pub(super) struct Admitted {
    pub identity: Identity,
    pub peer: Peer,
    pub version: u32,
}

/// Reads a connection's first frame.
pub(super) fn admit(body: &[u8], access: &Access) -> Result<Box<Admitted>, Refusal> {
    let hello = codec::decode_bounded::<Hello>(body).ok().filter(|hello| hello.magic == MAGIC);
    let Hello { min_version, max_version, session, token, .. } = hello.ok_or_else(not_a_hello)?;
    let version = max_version.min(VERSION);
    if version < min_version.max(1) {
        let cause = format!(
            "the client speaks protocol versions {min_version} to {max_version}, \
             and the engine 1 to {VERSION}"
        );
        return Err(Refusal::new(RefusalKind::Unsupported, cause));
    }
    let identity = access.authenticate(&token)?;
    let (session, group) = (identity.scope_session(session), identity.group().map(Into::into));
    Ok(Box::new(Admitted { identity, peer: Peer { session, group }, version }))
}
