//! Deciding who may connect, and as whom.

use headrace_access::{Access, Identity, Permission};
use headrace_wire::frame::{Hello, MAGIC, STANDBY_MAGIC, VERSION};
use headrace_wire::{Refusal, RefusalKind, codec};

use super::connection::FirstFrame;
use crate::core::Principal;

/// Opens the hello of another node of the cluster.
pub(super) const PEER_MAGIC: [u8; 4] = *b"HDRP";

pub(super) fn not_a_hello() -> Refusal {
    Refusal::invalid("this port speaks the Headrace protocol, and that was not its handshake")
}

pub(super) struct Admitted {
    pub identity: Identity,
    pub principal: Principal,
    pub version: u32,
    /// It asks for a standby connection.
    pub is_standby: bool,
}

/// Reads a connection's first frame.
pub(super) fn admit(body: &[u8], access: &Access) -> Result<FirstFrame, Refusal> {
    let hello = codec::decode_bounded::<Hello>(body)
        .ok()
        .filter(|hello| [MAGIC, STANDBY_MAGIC, PEER_MAGIC].contains(&hello.magic));
    let Hello { magic, min_version, max_version, session, token } =
        hello.ok_or_else(not_a_hello)?;
    let version = max_version.min(VERSION);
    if version < min_version.max(1) {
        let cause = format!(
            "the client speaks protocol versions {min_version} to {max_version}, \
             and the engine 1 to {VERSION}"
        );
        return Err(Refusal::new(RefusalKind::Unsupported, cause));
    }
    let identity = access.authenticate(&token)?;
    if magic == PEER_MAGIC {
        identity.require(Permission::Replicate)?;
        return Ok(FirstFrame::PeerHello(identity, max_version));
    }
    let (session, group) = (identity.scope_session(session), identity.group().map(Into::into));
    Ok(FirstFrame::Hello(Box::new(Admitted {
        identity,
        principal: Principal { session, group },
        version,
        is_standby: magic == STANDBY_MAGIC,
    })))
}
