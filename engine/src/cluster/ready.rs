//! Carrying out what Raft has decided: store, send, apply.

use raft::eraftpb::{Entry, Message, MessageType};
use raft::{Ready, StateRole};

use super::membership::{Id, Membership};
use super::record::{Base, Record, Records, membership_in};
use super::{Halt, Replica};
use crate::core::Corrupt;
use crate::storage::Journal;

/// Votes and acknowledgements that may leave once the journal is durable up to `batch`.
pub(super) struct Unsynced {
    batch: u64,
    number: u64,
    messages: Vec<Message>,
    pub since_ms: u64,
}

impl Replica {
    /// Does all that Raft has ready, and all that the journal's progress allows.
    pub(crate) fn process_ready(&mut self, journal: &mut Journal) {
        while !self.is_stopped() {
            let durable = journal.durable_index();
            while let Some(synced) = self.unsynced.pop_front_if(|it| it.batch <= durable) {
                self.raw.on_persist_ready(synced.number);
                synced.messages.into_iter().for_each(|message| self.send(message));
            }
            // A snapshot is applied at once, but counts only when it is on disk.
            let log = &self.raw.raft.raft_log;
            if log.applied < self.applied && self.applied <= log.persisted {
                self.raw.advance_apply_to(self.applied);
            }
            self.release_replies();
            if !self.raw.has_ready() {
                return;
            }
            let ready = self.raw.ready();
            let was_elected = ready.ss().is_some_and(|soft| soft.raft_state == StateRole::Leader);
            self.halt = self.carry_out(ready, journal).err().map(Halt::Corrupt);
            if was_elected {
                // A heartbeat for the driver to repeat while the indexes are built.
                self.raw.ping();
            }
            let raft = &mut self.raw.raft;
            // Its predecessor had proposed its removal. The library leaves this case to its user.
            if raft.state == StateRole::Leader && !raft.promotable() {
                raft.become_follower(raft.term, raft::INVALID_ID);
            }
        }
    }

    fn carry_out(&mut self, mut ready: Ready, journal: &mut Journal) -> Result<(), Corrupt> {
        self.adopt_levels_in(ready.entries(), journal);
        // A leader's appends leave before its own sync, so that all disks work at once.
        ready.take_messages().into_iter().for_each(|message| self.send(message));
        if let Some(soft) = ready.ss().filter(|soft| soft.raft_state == StateRole::Follower) {
            match soft.leader_id {
                raft::INVALID_ID => tracing::info!("there is no leader"),
                id => tracing::info!(leader = Id(id).node(), "following"),
            }
        }
        if let Some(leader) = &mut self.leader {
            ready
                .read_states()
                .iter()
                .for_each(|read| leader.reply_batches.confirm(&read.request_ctx));
        }

        let committed = ready.take_committed_entries();
        self.store(&mut ready, &committed, journal)?;
        committed.iter().try_for_each(|entry| self.apply(entry))?;

        // The answer to a heartbeat promises nothing about the disk, so a slow disk delays none.
        let (heartbeats, messages): (Vec<_>, _) = (ready.take_persisted_messages().into_iter())
            .partition(|message| message.msg_type == MessageType::MsgHeartbeatResponse);
        heartbeats.into_iter().for_each(|message| self.send(message));
        let (batch, number) = (journal.last_index(), ready.number());
        match self.unsynced.back_mut().filter(|last| last.batch == batch) {
            Some(last) => {
                last.number = number;
                last.messages.extend(messages);
            }
            None => {
                let since_ms = self.now_ms;
                self.unsynced.push_back(Unsynced { batch, number, messages, since_ms });
            }
        }
        self.raw.advance_append_async(ready);
        Ok(())
    }

    fn store(
        &mut self,
        ready: &mut Ready,
        committed: &[Entry],
        journal: &mut Journal,
    ) -> Result<(), Corrupt> {
        let mut records = Records::new();
        if !ready.snapshot().is_empty() {
            let (snapshot, at) = (ready.snapshot(), ready.snapshot().get_metadata());
            let membership = Membership::decode(&snapshot.data)?;
            let base = Base { index: at.index, term: at.term, membership };
            records.push(&Record::Base(base.clone()));
            self.install(base);
        }
        let log = self.raw.mut_store();
        if let Some(hard) = ready.hs() {
            log.hard = hard.clone();
        }
        // The commit index alone is not worth a sync, unless a restart would undo a new membership.
        if ready.must_sync() || committed.iter().any(|entry| !entry.context.is_empty()) {
            records.step(ready.entries().iter(), &log.hard);
            journal.append(&mut records.0, self.now_ms);
        }
        ready.take_entries().into_iter().for_each(|entry| log.put(entry));
        Ok(())
    }

    fn apply(&mut self, entry: &Entry) -> Result<(), Corrupt> {
        if let Some(db) = &mut self.db {
            db.replay(&entry.data)?;
        }
        if let Some(membership) = membership_in(entry)? {
            if let Some(change) = self.membership().change_to(&membership) {
                let applied = self.raw.apply_conf_change(&change);
                applied.map_err(|error| Corrupt::new(error.to_string()))?;
                tracing::info!(id = %Id(change.node_id), change = ?change.change_type, "members changed");
            }
            self.raw.mut_store().membership = membership;
        }
        self.applied = entry.index;
        Ok(())
    }
}
