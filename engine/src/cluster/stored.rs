//! What a data folder adds up to, whether a lone engine wrote it, a member, or each in turn.

use headrace_wire::codec;

use super::log::{KEPT_BYTES, Log};
use super::membership::Id;
use super::record::{Record, membership_in, records_in, take_bytes, take_entry};
use crate::core::{Corrupt, Restorer};
use crate::policy::Policy;
use crate::storage;

pub(crate) struct Stored {
    pub(super) db: Restorer,
    /// The entry after which the database stands.
    pub(super) applied: u64,
    pub(super) log: Log,
    /// Who wrote the log, and in which cluster; zero if a lone engine did.
    pub(super) owner: Id,
    pub(super) cluster: u64,
    pub(super) has_data: bool,
    /// The part of a snapshot that had arrived from the leader.
    received: Option<Restorer>,
}

impl Stored {
    pub(crate) fn new(policy: Policy, seed: u64) -> Self {
        Self {
            db: Restorer::new(policy, seed),
            applied: 0,
            log: Log::default(),
            owner: Id::default(),
            cluster: 0,
            has_data: false,
            received: None,
        }
    }

    /// Takes the folder's next chunk or batch.
    pub(crate) fn replay(&mut self, record: storage::Record<'_>) -> Result<(), String> {
        use storage::Record::{Chunk, Events};
        self.has_data = true;
        let (Chunk(bytes) | Events(bytes)) = record;
        match (records_in(bytes), record) {
            (Some(records), _) => self.replay_records(records),
            (None, Chunk(chunk)) => self.db.load_chunk(chunk),
            (None, Events(events)) => self.leave().and_then(|()| self.db.replay(events)),
        }
        .map_err(|corrupt| corrupt.to_string())
    }

    /// The node number, if the log is that of a member which still has its `identity`.
    pub(crate) fn member(&self, identity: Option<u64>) -> Option<u16> {
        (self.cluster != 0 && identity == Some(self.owner.0)).then(|| self.owner.node())
    }

    /// Its term and index, if a member wrote the log.
    pub(crate) fn last_entry(&self) -> Option<(u64, u64)> {
        (self.cluster != 0).then(|| (self.log.base_at(self.log.end()).term, self.log.end()))
    }

    /// The database, for use outside the cluster that the folder may have been in.
    pub(crate) fn into_db(mut self) -> Result<Restorer, Corrupt> {
        self.leave().map(|()| self.db)
    }

    /// Applies the whole log, as a leader elected with it would: entries past the commit index
    /// that this node knew may well have been acknowledged.
    pub(super) fn leave(&mut self) -> Result<(), Corrupt> {
        if self.cluster != 0 {
            self.apply_to(self.log.end())?;
            (self.log, self.applied, self.received) = (Log::default(), 0, None);
            (self.owner, self.cluster) = (Id::default(), 0);
        }
        Ok(())
    }

    fn replay_records(&mut self, mut input: &[u8]) -> Result<(), Corrupt> {
        while !input.is_empty() {
            match codec::decode_next(&mut input)? {
                Record::Enter { id, cluster } => {
                    self.leave()?;
                    (self.owner, self.cluster) = (id, cluster);
                }
                Record::Base(base) => {
                    if let Some(received) = self.received.take() {
                        self.db = received;
                    }
                    self.applied = base.index;
                    self.log.reset(base);
                }
                Record::Entry => {
                    let entry = take_entry(&mut input)?;
                    if entry.index <= self.applied || entry.index - 1 > self.log.end() {
                        return Err(Corrupt::new("an entry does not continue the log"));
                    }
                    self.log.put(entry);
                }
                Record::Hard { term, vote, commit } => {
                    if !(self.applied..=self.log.end()).contains(&commit) {
                        return Err(Corrupt::new("the commit index is outside the log"));
                    }
                    let hard = &mut self.log.hard;
                    (hard.term, hard.vote, hard.commit) = (term, vote, commit);
                    self.apply_to(commit)?;
                }
                Record::Chunk { is_first } => {
                    if is_first {
                        self.received = Some(self.db.emptied());
                    }
                    let received = self.received.as_mut();
                    let received = received.ok_or_else(|| Corrupt::new("a chunk stands alone"))?;
                    received.load_chunk(take_bytes(&mut input)?)?;
                }
            }
        }
        Ok(())
    }

    fn apply_to(&mut self, index: u64) -> Result<(), Corrupt> {
        let mut membership = None;
        for entry in self.log.after(self.applied).take_while(|entry| entry.index <= index) {
            self.db.replay(&entry.data)?;
            membership = membership_in(entry)?.or(membership);
        }
        if let Some(membership) = membership {
            self.log.membership = membership;
        }
        self.applied = index;
        self.log.trim(index, KEPT_BYTES);
        Ok(())
    }
}
