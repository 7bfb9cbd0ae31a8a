//! What a member of a cluster writes to its journal.
//!
//! The journal only ever grows, whereas Raft may replace the end of its log. So a batch holds
//! records, and an entry whose index was used before replaces that entry and all later ones.

use std::fmt;

use bytes::Bytes;
use headrace_wire::codec;
use raft::eraftpb::{Entry, EntryType, HardState};
use serde::{Deserialize, Serialize};

use super::membership::{Id, Membership};
use crate::core::{Corrupt, describe_events};

/// Opens a batch or a chunk of records. No integer starts with it, and so no event or item does.
const MARKER: u8 = 0xff;

/// The place in the log at which a database stands.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Base {
    pub index: u64,
    pub term: u64,
    pub membership: Membership,
}

// A dump of the log prints this, so its labels are part of that output.
impl fmt::Debug for Base {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Base")
            .field("index", &self.index)
            .field("term", &self.term)
            .field("roster", &self.membership)
            .finish()
    }
}

/// A variant's position is its tag on disk: add only at the end.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Record {
    /// From here on the folder is that of `id` in `cluster`, with an empty log.
    Enter {
        id: Id,
        cluster: u64,
    },
    /// The log starts afresh, from the chunks received or else from the database as it is.
    Base(Base),
    /// An entry follows.
    Entry,
    Hard {
        term: u64,
        vote: u64,
        commit: u64,
    },
    /// A chunk of the leader's snapshot follows.
    Chunk {
        is_first: bool,
    },
}

/// Records on their way into one atomic batch.
pub(super) struct Records(pub Vec<u8>);

impl Records {
    pub(super) fn new() -> Self {
        Self(vec![MARKER])
    }

    pub(super) fn push(&mut self, record: &Record) -> &mut Self {
        codec::encode(record, &mut self.0);
        self
    }

    /// The commit index comes last, as it may cover these entries.
    pub(super) fn step<'a>(&mut self, entries: impl Iterator<Item = &'a Entry>, hard: &HardState) {
        entries.for_each(|entry| put_entry(entry, &mut self.push(&Record::Entry).0));
        self.push(&Record::Hard { term: hard.term, vote: hard.vote, commit: hard.commit });
    }

    pub(super) fn chunk(&mut self, is_first: bool, chunk: &[u8]) {
        put_bytes(chunk, &mut self.push(&Record::Chunk { is_first }).0);
    }
}

/// The records in `bytes`, unless those are plain events or items.
pub(super) fn records_in(bytes: &[u8]) -> Option<&[u8]> {
    bytes.strip_prefix(&[MARKER])
}

/// Unlike the codec, this has no limit on size.
pub(super) fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    codec::encode(&bytes.len(), out);
    out.extend_from_slice(bytes);
}

pub(super) fn take_bytes<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Corrupt> {
    let len: usize = codec::decode_next(input)?;
    input.split_off(..len).ok_or_else(|| Corrupt::new("a record is cut short"))
}

/// An entry has a batch of events as its data, or a membership as its context, or neither.
pub(super) fn put_entry(entry: &Entry, out: &mut Vec<u8>) {
    codec::encode(&(entry.index, entry.term), out);
    put_bytes(&entry.context, out);
    put_bytes(&entry.data, out);
}

pub(super) fn take_entry(input: &mut &[u8]) -> Result<Entry, Corrupt> {
    let (index, term) = codec::decode_next(input)?;
    let context = Bytes::copy_from_slice(take_bytes(input)?);
    let data = Bytes::copy_from_slice(take_bytes(input)?);
    let entry_type =
        if context.is_empty() { EntryType::EntryNormal } else { EntryType::EntryConfChange };
    Ok(Entry { entry_type, index, term, context, data, ..Entry::default() })
}

/// The membership that `entry` puts in force, if it is that kind.
pub(super) fn membership_in(entry: &Entry) -> Result<Option<Membership>, Corrupt> {
    (!entry.context.is_empty()).then(|| Membership::decode(&entry.context)).transpose()
}

/// One line of text for each record and event of a batch. Payloads are left out.
pub(crate) fn describe(batch: &[u8]) -> Result<Vec<String>, Corrupt> {
    let Some(mut input) = records_in(batch) else { return describe_events(batch) };
    let mut lines = Vec::new();
    while !input.is_empty() {
        match codec::decode_next(&mut input)? {
            Record::Entry => {
                let entry = take_entry(&mut input)?;
                lines.push(format!("Entry {{ index: {}, term: {} }}", entry.index, entry.term));
                lines.extend(membership_in(&entry)?.map(|membership| format!("{membership:?}")));
                lines.extend(describe_events(&entry.data)?);
            }
            Record::Chunk { .. } => {
                lines.push(format!("Chunk {{ bytes: {} }}", take_bytes(&mut input)?.len()));
            }
            record => lines.push(format!("{record:?}")),
        }
    }
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::membership::{Member, MemberState};

    #[test]
    fn a_dump_shows_the_members_under_its_own_labels() {
        let member = Member { address: "a:1".into(), state: MemberState::Voter(Id(2)) };
        let base = Base { index: 3, term: 4, membership: Membership([(2, member)].into()) };
        let members = r#"Roster({2: Seat { address: "a:1", holder: Voter(Id(2)) }})"#;
        assert_eq!(
            describe(&Records::new().push(&Record::Base(base)).0).unwrap(),
            [format!("Base(Base {{ index: 3, term: 4, roster: {members} }})")]
        );
    }
}
