//! One node's part in a cluster: its state, its clock ticks, and what it does with a packet.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use raft::eraftpb::{Message, MessageType};
use raft::{ProgressState, RawNode, StateRole};

use super::known_peers::{KnownPeers, STATUS_EVERY_MS};
use super::leader::LeaderState;
use super::log::{KEPT_BYTES, Log};
use super::membership::{Id, Membership};
use super::packet::{Outgoing, Packet, PacketBody, PacketHeader, PeerStatus, PriorData};
use super::ready::Unsynced;
use super::snapshots::{CapturedSnapshot, IncomingSnapshot, OutgoingSnapshot};
use super::{Cluster, Stored};
use crate::core::{Corrupt, Restorer};
use crate::policy::Policy;
use crate::storage::{self, Folder, Journal, StorageError, SyncMode, Writer, identity};

const TICK_MS: u64 = 25;
const HEARTBEAT_TICKS: usize = 4;
/// A follower stands for election after between this and twice this without a leader.
const ELECTION_TICKS: usize = 20;
const MAX_APPEND_BYTES: u64 = 1 << 20;
const MAX_APPENDS_IN_FLIGHT: usize = 256;
const LARGE_PROBE_BYTES: usize = 256 << 10;
const LARGE_PROBE_MS: u64 = 1000;

/// Why a replica takes no further step.
#[derive(Debug)]
pub(crate) enum Halt {
    /// It led, and its database holds entries that may never commit. Open the folder again.
    Rebuild,
    /// Entries that it had acknowledged are gone. Forget its identity, and open the folder again.
    LostEntries,
    /// A committed entry does not fit its database.
    Corrupt(Corrupt),
}

pub(crate) struct Replica {
    pub(super) config: Cluster,
    pub(super) id: Id,
    /// Zero until it bootstraps or joins one.
    pub(super) cluster: u64,
    pub(super) prior_data: PriorData,
    pub(super) raw: RawNode<Log>,
    /// While it leads, the core has the database.
    pub(super) db: Option<Restorer>,
    pub(super) leader: Option<LeaderState>,
    pub(super) applied: u64,
    pub(super) level: u32,
    pub(super) unsynced: VecDeque<Unsynced>,
    pub(super) capture: Option<CapturedSnapshot>,
    pub(super) transfers: Vec<OutgoingSnapshot>,
    pub(super) incoming: Option<IncomingSnapshot>,
    pub(super) known_peers: KnownPeers,
    pub(super) disk_full: bool,
    pub(super) rng: fastrand::Rng,
    pub(super) now_ms: u64,
    pub(super) started_ms: u64,
    tick_at_ms: u64,
    status_at_ms: u64,
    election_ticks: usize,
    /// When each was sent, by follower, term and index.
    large_probes: BTreeMap<(u64, u64, u64), u64>,
    pub policy: Policy,
    pub kept_bytes: usize,
    pub outgoing: Vec<Outgoing>,
    pub halt: Option<Halt>,
}

pub(super) fn start_raft(id: Id, applied: u64, log: Log) -> raft::Result<RawNode<Log>> {
    let config = raft::Config {
        id: id.0,
        applied,
        election_tick: ELECTION_TICKS,
        heartbeat_tick: HEARTBEAT_TICKS,
        pre_vote: true,
        check_quorum: true,
        // The next append or heartbeat says what is committed, and no follower is waiting for it.
        skip_bcast_commit: true,
        max_size_per_msg: MAX_APPEND_BYTES,
        max_inflight_msgs: MAX_APPENDS_IN_FLIGHT,
        ..raft::Config::default()
    };
    RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()))
}

impl Replica {
    /// Recovers `folder`. One without an identity gets a new one, and is then in no cluster.
    pub(crate) fn open(
        folder: &Folder,
        config: Cluster,
        policy: Policy,
        seed: u64,
        now_ms: impl FnOnce() -> u64,
    ) -> Result<(Self, Journal, Writer), StorageError> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut stored = Stored::new(policy.clone(), rng.u64(..));
        let (mut journal, writer) =
            storage::recover(folder, SyncMode::Always, rng.u64(..), |it| stored.replay(it))?;
        let known = identity::read(folder, &writer)?;
        if let Some(node) = stored.member(known).filter(|node| *node != config.node) {
            return Err(identity::taken(folder, node));
        }
        let id = match known.map(Id).filter(|id| id.node() == config.node) {
            Some(id) => id,
            None => {
                let id = Id::draw(config.node, &mut rng);
                identity::publish(folder, &writer, id.0).map(|()| id)?
            }
        };
        let prior_data = match stored.cluster {
            0 if stored.has_data => PriorData::Alone,
            0 => PriorData::Blank,
            cluster => PriorData::CopyOf(cluster),
        };
        if stored.owner != id {
            stored.leave().map_err(|corrupt| writer.damaged_at_end(corrupt))?;
        }
        let Stored { db, applied, log, cluster, .. } = stored;
        let raw = start_raft(id, applied, log).map_err(|error| writer.damaged_at_end(error))?;
        journal.raise_format(db.level());
        let now_ms = now_ms();
        let replica = Self {
            config,
            id,
            cluster,
            prior_data,
            raw,
            db: Some(db),
            leader: None,
            applied,
            level: journal.format(),
            unsynced: VecDeque::new(),
            capture: None,
            transfers: Vec::new(),
            incoming: None,
            known_peers: KnownPeers::default(),
            disk_full: false,
            rng,
            now_ms,
            started_ms: now_ms,
            tick_at_ms: now_ms,
            status_at_ms: now_ms,
            election_ticks: ELECTION_TICKS,
            large_probes: BTreeMap::new(),
            policy,
            kept_bytes: KEPT_BYTES,
            outgoing: Vec::new(),
            halt: None,
        };
        Ok((replica, journal, writer))
    }

    pub(super) fn membership(&self) -> &Membership {
        &self.raw.store().membership
    }

    pub(super) fn committed(&self) -> u64 {
        self.raw.raft.raft_log.committed
    }

    /// Whether it must do nothing until it has been given its core back, or opened again.
    pub(super) fn is_stopped(&self) -> bool {
        self.halt.is_some() || self.is_deposed()
    }

    pub(super) fn is_reachable(&self, id: Id) -> bool {
        let peer = self.known_peers.get(id).filter(|peer| peer.version >= self.level);
        id == self.id || peer.is_some_and(|peer| peer.is_reachable(self.now_ms))
    }

    pub(crate) fn next_wake_ms(&self) -> u64 {
        let has_work =
            self.raw.has_ready() || !self.outgoing.is_empty() || self.may_start_leading();
        let round_ms = self.leader.as_ref().and_then(|it| it.reply_batches.next_round_ms());
        let timer_ms = round_ms.map_or(self.tick_at_ms, |ms| ms.min(self.tick_at_ms));
        if has_work || self.is_stopped() { 0 } else { timer_ms }
    }

    /// Sets the time, before the packets of a turn.
    pub(crate) fn set_time(&mut self, now_ms: u64) {
        self.now_ms = now_ms;
    }

    /// Runs the timers, after the packets of a turn. However long the node stood still, that is
    /// one tick: its own silence says nothing about the others.
    pub(crate) fn tick(&mut self, journal: &mut Journal) {
        if self.now_ms < self.tick_at_ms || self.is_stopped() {
            return;
        }
        self.tick_at_ms = self.now_ms + TICK_MS;
        if self.now_ms >= self.status_at_ms {
            self.status_at_ms = self.now_ms + STATUS_EVERY_MS;
            self.broadcast_status();
        }
        if self.cluster == 0 {
            return self.bootstrap_if_due(journal);
        }
        self.incoming.take_if(|incoming| incoming.is_abandoned(self.now_ms));
        let raft = &self.raw.raft;
        // A node stands for election only with all of its log on disk.
        if raft.state == StateRole::Leader || (self.unsynced.is_empty() && journal.has_room(0)) {
            // The library would draw this from the system's randomness, and no seed would replay.
            if raft.election_elapsed == 0 {
                self.election_ticks = self.draw_election_ticks();
            }
            self.raw.raft.set_randomized_election_timeout(self.election_ticks);
            self.raw.tick();
        }
    }

    /// Each voter draws from timeouts of its own. Two that stood at the same moment would split the
    /// vote, which doubles the time without a leader.
    fn draw_election_ticks(&mut self) -> usize {
        // The nodes do not tick together, so timeouts that are one tick apart may end together.
        const TIMEOUTS: usize = ELECTION_TICKS / 2;
        let voters = self.membership().voters().count().clamp(1, TIMEOUTS);
        let rank = self.membership().voters().position(|id| id == self.id).unwrap_or(0) % voters;
        ELECTION_TICKS + 2 * (rank + voters * self.rng.usize(..(TIMEOUTS - rank).div_ceil(voters)))
    }

    /// `version` is the newest that the sender speaks.
    pub(crate) fn receive(&mut self, packet: Packet, version: u32, journal: &mut Journal) {
        let Packet { header, body } = packet;
        if self.is_stopped() || header.from == self.id {
            return;
        }
        if let PacketBody::Status(status) = body {
            return self.known_peers.record_status(header, status, version, self.now_ms);
        }
        // A peer that is sent nothing would only disturb the others with its elections.
        if version < self.level || header.to != self.id || !self.join(header.cluster, journal) {
            return;
        }
        self.known_peers.hear(header.from, self.now_ms);
        let taken = match body {
            PacketBody::Raft(message) => return self.step(*message),
            PacketBody::Chunk { transfer, number, bytes } => {
                self.take_chunk(transfer, number, &bytes, journal)
            }
            PacketBody::Snapshot { transfer, chunks, term, base } => {
                return self.take_snapshot(header.from, (transfer, chunks), term, &base, journal);
            }
            PacketBody::Status(_) => return,
        };
        if let Err(corrupt) = taken {
            tracing::warn!(from = %header.from, %corrupt, "dropping a snapshot");
        }
    }

    fn step(&mut self, message: Message) {
        let raft = &self.raw.raft;
        // The library takes a message without a term for one of its own, and does not check it.
        if message.term == 0 {
            return;
        }
        // A heartbeat commits only what this node has said that it holds.
        if message.msg_type == MessageType::MsgHeartbeat
            && message.term >= raft.term
            && message.commit > raft.raft_log.last_index()
        {
            self.halt = Some(Halt::LostEntries);
        } else if let Err(error) = self.raw.step(message) {
            tracing::debug!(%error, "dropping a peer's message");
        }
    }

    fn broadcast_status(&mut self) {
        let status = PeerStatus {
            address: self.config.own_address().into(),
            peers: self.config.peers.keys().copied().collect(),
            prior_data: self.prior_data,
            disk_full: self.disk_full,
        };
        let members = self.membership().0.values().map(|member| &member.address);
        let heard_from = self.known_peers.reachable(self.now_ms).map(|peer| &peer.status.address);
        let addresses = self.config.peers.values().chain(members).chain(heard_from);
        let addresses: BTreeSet<_> = addresses.cloned().collect();
        for address in addresses.into_iter().filter(|address| *address != status.address) {
            let packet =
                Packet { header: self.header(Id(0)), body: PacketBody::Status(status.clone()) };
            self.outgoing.push(Outgoing::Packet { address, packet });
        }
    }

    pub(super) fn header(&self, to: Id) -> PacketHeader {
        PacketHeader { cluster: self.cluster, from: self.id, to }
    }

    /// A node's own word comes first: the membership may be out of date, and cannot be put right
    /// without a majority.
    pub(super) fn address_of(&self, id: Id) -> Option<&String> {
        let said = self.known_peers.get(id).map(|peer| &peer.status.address);
        let logged = self.membership().0.get(&id.node()).map(|member| &member.address);
        said.or(logged).or(self.config.peers.get(&id.node()))
    }

    pub(super) fn send(&mut self, message: Message) {
        let to = Id(message.to);
        let Some(address) = self.address_of(to).cloned() else { return };
        if message.msg_type == MessageType::MsgSnapshot {
            return self.send_snapshot(address, &message);
        }
        if !self.repeats_large_probe(&message) {
            let packet =
                Packet { header: self.header(to), body: PacketBody::Raft(Box::new(message)) };
            self.outgoing.push(Outgoing::Packet { address, packet });
        }
    }

    /// Until a follower answers its first append, Raft sends that again for each heartbeat, and
    /// copies of a large one would hold up the entries behind them.
    fn repeats_large_probe(&mut self, message: &Message) -> bool {
        if message.entries.iter().map(|entry| entry.data.len()).sum::<usize>() < LARGE_PROBE_BYTES {
            return false;
        }
        let progress = self.raw.raft.prs().get(message.to);
        if progress.is_none_or(|it| it.state != ProgressState::Probe) {
            return false;
        }
        let probe = (message.to, message.term, message.index);
        self.large_probes.retain(|_, sent_ms| self.now_ms < *sent_ms + LARGE_PROBE_MS);
        let is_repeat = self.large_probes.contains_key(&probe);
        self.large_probes.entry(probe).or_insert(self.now_ms);
        is_repeat
    }
}
