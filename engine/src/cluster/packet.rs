//! What peers send each other. Raft's messages travel in our codec: no protobuf is read from the
//! network.

use bytes::Bytes;
use headrace_wire::codec;
use headrace_wire::frame::PREFIX_BYTES;
use raft::eraftpb::{Message, MessageType};
use serde::{Deserialize, Serialize};

use super::SnapshotTransfer;
use super::membership::Id;
use super::record::{Base, put_bytes, put_entry, take_bytes, take_entry};
use crate::core::Corrupt;

/// The messages that pass between nodes, by their tag. A proposal is not among them: events make
/// sense only in the log of the leader that decided them.
pub(super) const KINDS: [MessageType; 9] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgTimeoutNow,
];

/// What a driver must send. Any of it may be lost, repeated or overtaken.
pub(crate) enum Outgoing {
    Packet {
        address: String,
        packet: Packet,
    },
    /// Its end goes to [`Replica::transfer_ended`](super::Replica::transfer_ended).
    Transfer {
        address: String,
        transfer: SnapshotTransfer,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Packet {
    pub(super) header: PacketHeader,
    pub(super) body: PacketBody,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct PacketHeader {
    /// Zero from a node that is in none yet.
    pub cluster: u64,
    pub from: Id,
    /// Zero for whoever has the address.
    pub to: Id,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum PacketBody {
    Status(PeerStatus),
    Raft(Box<Message>),
    Chunk {
        transfer: u64,
        number: u64,
        bytes: Bytes,
    },
    /// Follows the last chunk.
    Snapshot {
        transfer: u64,
        chunks: u64,
        term: u64,
        base: Base,
    },
}

/// What every node keeps telling every other about itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct PeerStatus {
    pub address: String,
    /// The nodes with which it would bootstrap a cluster.
    pub peers: Vec<u16>,
    pub prior_data: PriorData,
    pub disk_full: bool,
}

/// What is in the folder of a node that is in no cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum PriorData {
    #[default]
    Blank,
    /// The data of an engine that ran alone.
    Alone,
    /// A repaired or restored copy of the data of this cluster.
    CopyOf(u64),
}

impl PriorData {
    /// Whether nothing is lost when the data of `cluster` replaces it.
    pub(super) fn yields_to(self, cluster: u64) -> bool {
        [Self::Blank, Self::CopyOf(cluster)].contains(&self)
    }
}

/// A [`PacketBody`] without its bulk, which follows. A variant's position is its tag: add only at
/// the end.
#[derive(Serialize, Deserialize)]
pub(super) enum BodyFields {
    Status(PeerStatus),
    Raft { kind: usize, numbers: [u64; 6], reject: bool, context: Bytes },
    Chunk { transfer: u64, number: u64 },
    Snapshot { transfer: u64, chunks: u64, term: u64, base: Base },
}

impl Packet {
    fn is(&self, kind: MessageType) -> bool {
        matches!(&self.body, PacketBody::Raft(message) if message.msg_type == kind)
    }

    /// Whether it may be large, and so must not travel in front of a heartbeat.
    pub(crate) fn is_bulky(&self) -> bool {
        self.is(MessageType::MsgAppend) || matches!(self.body, PacketBody::Chunk { .. })
    }

    /// Whether it tells a peer only that the sender is alive, however often it is repeated.
    pub(crate) fn is_heartbeat(&self) -> bool {
        self.is(MessageType::MsgHeartbeat) || self.is(MessageType::MsgHeartbeatResponse)
    }

    /// Appends the packet to `out` as one frame.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; PREFIX_BYTES]);
        codec::encode(&(self.header, self.fields()), out);
        match &self.body {
            PacketBody::Raft(message) => {
                message.entries.iter().for_each(|entry| put_entry(entry, out))
            }
            PacketBody::Chunk { bytes, .. } => put_bytes(bytes, out),
            PacketBody::Status(_) | PacketBody::Snapshot { .. } => {}
        }
        let len = u32::try_from(out.len() - start - PREFIX_BYTES).unwrap_or(u32::MAX);
        out[start..start + PREFIX_BYTES].copy_from_slice(&len.to_le_bytes());
    }

    fn fields(&self) -> BodyFields {
        match &self.body {
            PacketBody::Status(status) => BodyFields::Status(status.clone()),
            PacketBody::Raft(it) => BodyFields::Raft {
                kind: KINDS.iter().take_while(|kind| **kind != it.msg_type).count(),
                numbers: [
                    it.term,
                    it.log_term,
                    it.index,
                    it.commit,
                    it.commit_term,
                    it.reject_hint,
                ],
                reject: it.reject,
                context: it.context.clone(),
            },
            &PacketBody::Chunk { transfer, number, .. } => BodyFields::Chunk { transfer, number },
            &PacketBody::Snapshot { transfer, chunks, term, ref base } => {
                BodyFields::Snapshot { transfer, chunks, term, base: base.clone() }
            }
        }
    }

    /// Reads the body of a frame.
    pub(crate) fn read(mut input: &[u8]) -> Result<Self, Corrupt> {
        let (header, fields): (PacketHeader, BodyFields) = codec::decode_next(&mut input)?;
        let body = match fields {
            BodyFields::Status(status) => PacketBody::Status(status),
            BodyFields::Raft { kind, numbers, reject, context } => {
                let mut it = Message { reject, context, ..Message::default() };
                it.msg_type = *KINDS.get(kind).ok_or_else(|| Corrupt::new("an unknown message"))?;
                [it.term, it.log_term, it.index, it.commit, it.commit_term, it.reject_hint] =
                    numbers;
                (it.from, it.to) = (header.from.0, header.to.0);
                while !input.is_empty() {
                    let entry = take_entry(&mut input)?;
                    if entry.index.checked_sub(it.index) != Some(it.entries.len() as u64 + 1) {
                        return Err(Corrupt::new("entries are out of order"));
                    }
                    it.entries.push(entry);
                }
                PacketBody::Raft(Box::new(it))
            }
            BodyFields::Chunk { transfer, number } => {
                let bytes = Bytes::copy_from_slice(take_bytes(&mut input)?);
                PacketBody::Chunk { transfer, number, bytes }
            }
            BodyFields::Snapshot { transfer, chunks, term, base } => {
                PacketBody::Snapshot { transfer, chunks, term, base }
            }
        };
        Ok(Self { header, body })
    }
}
