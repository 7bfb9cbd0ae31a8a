//! What members store and send each other, held to the samples in `tests/formats`. Nodes of
//! different releases meet in a rolling upgrade.

use bytes::Bytes;
use headrace_fixtures::{Fixtures, Format, Parts, Reading, Serde};
use headrace_wire::codec;
use headrace_wire::frame::PREFIX_BYTES;
use raft::eraftpb::{Entry, HardState, Message, MessageType};

use super::membership::Id;
use super::packet::{BodyFields, KINDS, Packet, PacketBody, PacketHeader};
use super::record::{Record, Records, records_in, take_bytes, take_entry};

const HEADER: PacketHeader = PacketHeader { cluster: 1, from: Id(2), to: Id(3) };

/// Whether a chunk of a snapshot holds items, and not a member's records.
pub(crate) fn holds_items(chunk: &[u8]) -> bool {
    records_in(chunk).is_none()
}

/// The events in a batch of the log, whether a lone engine wrote it or a member.
pub(crate) fn events_in(batch: &[u8]) -> Vec<u8> {
    let Some(mut input) = records_in(batch) else { return batch.into() };
    let mut events = Vec::new();
    while !input.is_empty() {
        match codec::decode_next(&mut input).unwrap() {
            Record::Entry => events.extend(take_entry(&mut input).unwrap().data),
            Record::Chunk { .. } => _ = take_bytes(&mut input).unwrap(),
            _ => {}
        }
    }
    events
}

fn check(name: &str, format: &impl Format) {
    Fixtures::of(env!("CARGO_MANIFEST_DIR")).check(name, format);
}

fn with_membership(format: Serde) -> Serde {
    format.renamed("Base.membership", "roster").renamed("Member.state", "holder")
}

fn written(packet: &Packet) -> Vec<u8> {
    let mut frame = Vec::new();
    packet.write(&mut frame);
    frame.split_off(PREFIX_BYTES)
}

/// One with a batch of events, and one with a membership.
fn entries() -> [Entry; 2] {
    let entry = |index, term| Entry { index, term, ..Entry::default() };
    [
        Entry { data: Bytes::from("events"), ..entry(7, 11) },
        Entry { context: Bytes::from("roster"), ..entry(8, 12) },
    ]
}

/// Raft's messages, whose kinds and numbers a packet holds by position, with entries after them.
struct RaftMessages;

fn name(kind: &MessageType) -> String {
    format!("{kind:?}")
}

impl Format for RaftMessages {
    fn parts(&self) -> Parts {
        KINDS.iter().map(name).collect()
    }

    fn read(&self, bytes: &[u8]) -> Result<Reading, String> {
        let packet = Packet::read(bytes).map_err(|corrupt| corrupt.to_string())?;
        let PacketBody::Raft(it) = &packet.body else { return Err("it is not for Raft".into()) };
        let Message { from, to, term, log_term, index, commit, commit_term, .. } = &**it;
        let Message { msg_type, reject, reject_hint, context, .. } = &**it;
        let mut meaning = format!(
            "{msg_type:?} {{from: {from}, to: {to}, term: {term}, log_term: {log_term}, \
             index: {index}, commit: {commit}, commit_term: {commit_term}, reject: {reject}, \
             reject_hint: {reject_hint}, context: {context:?}}}"
        );
        for Entry { entry_type, index, term, context, data, .. } in &it.entries {
            meaning += &format!(
                " {entry_type:?} {{index: {index}, term: {term}, context: {context:?}, \
                 data: {data:?}}}"
            );
        }
        Ok(Reading { meaning, written: written(&packet), parts: [name(msg_type)].into() })
    }

    fn invent(&self, missing: &Parts) -> Vec<u8> {
        let msg_type = *KINDS.iter().find(|kind| missing.contains(&name(kind))).unwrap();
        let mut it =
            Message { msg_type, reject: true, context: "why".into(), ..Message::default() };
        [it.term, it.log_term, it.index, it.commit, it.commit_term, it.reject_hint] =
            [4, 5, 6, 7, 8, 9];
        if msg_type == MessageType::MsgAppend {
            it.entries = entries().to_vec().into();
        }
        written(&Packet { header: HEADER, body: PacketBody::Raft(it.into()) })
    }
}

#[test]
fn every_packet_keeps_its_format() {
    let packets = Serde::of::<(PacketHeader, BodyFields)>()
        .renamed("BodyFields::Status", "Intro")
        .renamed("PeerStatus.prior_data", "past");
    check("packets", &with_membership(packets));
    check("raft-messages", &RaftMessages);
}

#[test]
fn the_packets_of_a_snapshot_keep_their_format() {
    let chunk = PacketBody::Chunk { transfer: 4, number: 5, bytes: Bytes::from_static(&[42]) };
    let (chunk, bytes) = (Packet { header: HEADER, body: chunk }, [1, 2, 3, 2, 4, 5, 1, 42]);
    assert_eq!((written(&chunk), Packet::read(&bytes).unwrap()), (bytes.into(), chunk));

    let bytes = [1, 2, 3, 3, 4, 5, 6, 7, 8, 1, 2, 1, b'a', 2, 2];
    let end = Packet::read(&bytes).unwrap();
    assert_eq!(written(&end), bytes);
    let PacketBody::Snapshot { transfer, chunks, term, base } = end.body else { panic!("{end:?}") };
    assert_eq!([transfer, chunks, term, base.index, base.term], [4, 5, 6, 7, 8]);
}

#[test]
fn every_member_record_keeps_its_format() {
    check("member-records", &with_membership(Serde::of::<Record>()));
}

#[test]
fn what_follows_a_record_keeps_its_format() {
    let mut records = Records::new();
    records.chunk(true, b"items");
    records
        .step(entries().iter(), &HardState { term: 4, vote: 5, commit: 6, ..Default::default() });
    let parts: [&[u8]; _] = [
        b"\xff",
        b"\x04\x01\x05items",
        b"\x02\x07\x0b\x00\x06events",
        b"\x02\x08\x0c\x06roster\x00",
        b"\x03\x04\x05\x06",
    ];
    assert_eq!(records.0, parts.concat());
    assert_eq!(events_in(&records.0), b"events");
}
