//! One node's part in a cluster: its state, its clock ticks, and what it does with a packet.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use raft::eraftpb::{Message, MessageType};
use raft::{ProgressState, RawNode, StateRole};

use super::catch_up::{Capture, Receipt, Sending};
use super::contacts::{Contacts, INTRO_EVERY_MS};
use super::lead::Lead;
use super::log::{KEPT_BYTES, Log};
use super::packet::{Body, Intro, Outgoing, Packet, Past, Route};
use super::ready::Unsynced;
use super::roster::{Id, Roster};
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
    /// It led, and its ledger holds entries that may never commit. Open the folder again.
    Rebuild,
    /// Entries that it had acknowledged are gone. Forget its identity, and open the folder again.
    LostEntries,
    /// A committed entry does not fit its ledger.
    Corrupt(Corrupt),
}

pub(crate) struct Replica {
    pub(super) config: Cluster,
    pub(super) id: Id,
    /// Zero until it founds or joins one.
    pub(super) cluster: u64,
    pub(super) past: Past,
    pub(super) raw: RawNode<Log>,
    /// While it leads, the core has the ledger.
    pub(super) ledger: Option<Restorer>,
    pub(super) lead: Option<Lead>,
    pub(super) applied: u64,
    pub(super) unsynced: VecDeque<Unsynced>,
    pub(super) capture: Option<Capture>,
    pub(super) transfers: Vec<Sending>,
    pub(super) receipt: Option<Receipt>,
    pub(super) contacts: Contacts,
    pub(super) disk_full: bool,
    pub(super) rng: fastrand::Rng,
    pub(super) now_ms: u64,
    pub(super) started_ms: u64,
    tick_at_ms: u64,
    intro_at_ms: u64,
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
        let (journal, writer) =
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
        let past = match stored.cluster {
            0 if stored.has_data => Past::Alone,
            0 => Past::Blank,
            cluster => Past::CopyOf(cluster),
        };
        if stored.owner != id {
            stored.leave().map_err(|corrupt| writer.damaged_at_end(corrupt))?;
        }
        let Stored { ledger, applied, log, cluster, .. } = stored;
        let raw = start_raft(id, applied, log).map_err(|error| writer.damaged_at_end(error))?;
        let now_ms = now_ms();
        let replica = Self {
            config,
            id,
            cluster,
            past,
            raw,
            ledger: Some(ledger),
            lead: None,
            applied,
            unsynced: VecDeque::new(),
            capture: None,
            transfers: Vec::new(),
            receipt: None,
            contacts: Contacts::default(),
            disk_full: false,
            rng,
            now_ms,
            started_ms: now_ms,
            tick_at_ms: now_ms,
            intro_at_ms: now_ms,
            election_ticks: ELECTION_TICKS,
            large_probes: BTreeMap::new(),
            policy,
            kept_bytes: KEPT_BYTES,
            outgoing: Vec::new(),
            halt: None,
        };
        Ok((replica, journal, writer))
    }

    pub(super) fn roster(&self) -> &Roster {
        &self.raw.store().roster
    }

    pub(super) fn committed(&self) -> u64 {
        self.raw.raft.raft_log.committed
    }

    /// Whether it must do nothing until it has been given its core back, or opened again.
    pub(super) fn is_stopped(&self) -> bool {
        self.halt.is_some() || self.is_deposed()
    }

    pub(super) fn is_reachable(&self, id: Id) -> bool {
        id == self.id || self.contacts.get(id).is_some_and(|it| it.is_reachable(self.now_ms))
    }

    pub(crate) fn next_wake_ms(&self) -> u64 {
        let has_work = self.raw.has_ready() || !self.outgoing.is_empty() || self.may_take_lead();
        if has_work || self.is_stopped() { 0 } else { self.tick_at_ms }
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
        if self.now_ms >= self.intro_at_ms {
            self.intro_at_ms = self.now_ms + INTRO_EVERY_MS;
            self.introduce();
        }
        if self.cluster == 0 {
            return self.found_if_due(journal);
        }
        self.receipt.take_if(|receipt| receipt.is_abandoned(self.now_ms));
        let raft = &mut self.raw.raft;
        // A node stands for election only with all of its log on disk.
        if raft.state == StateRole::Leader || (self.unsynced.is_empty() && journal.has_room(0)) {
            // The library would draw this from the system's randomness, and no seed would replay.
            if raft.election_elapsed == 0 {
                self.election_ticks = self.rng.usize(ELECTION_TICKS..2 * ELECTION_TICKS);
            }
            raft.set_randomized_election_timeout(self.election_ticks);
            self.raw.tick();
        }
    }

    pub(crate) fn receive(&mut self, Packet { route, body }: Packet, journal: &mut Journal) {
        if self.is_stopped() || route.from == self.id {
            return;
        }
        if let Body::Intro(intro) = body {
            return self.contacts.meet(route, intro, self.now_ms);
        }
        if route.to != self.id || !self.join(route.cluster, journal) {
            return;
        }
        self.contacts.hear(route.from, self.now_ms);
        let taken = match body {
            Body::Raft(message) => return self.step(*message),
            Body::Chunk { transfer, number, bytes } => {
                self.take_chunk(transfer, number, &bytes, journal)
            }
            Body::Snapshot { transfer, chunks, term, base } => {
                return self.take_snapshot(route.from, (transfer, chunks), term, &base, journal);
            }
            Body::Intro(_) => return,
        };
        if let Err(corrupt) = taken {
            tracing::warn!(from = %route.from, %corrupt, "dropping a snapshot");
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

    fn introduce(&mut self) {
        let intro = Intro {
            address: self.config.own_address().into(),
            peers: self.config.peers.keys().copied().collect(),
            past: self.past,
            disk_full: self.disk_full,
        };
        let seats = self.roster().0.values().map(|seat| &seat.address);
        let callers = self.contacts.reachable(self.now_ms).map(|contact| &contact.intro.address);
        let addresses = self.config.peers.values().chain(seats).chain(callers);
        let addresses: BTreeSet<_> = addresses.cloned().collect();
        for address in addresses.into_iter().filter(|address| *address != intro.address) {
            let packet = Packet { route: self.route(Id(0)), body: Body::Intro(intro.clone()) };
            self.outgoing.push(Outgoing::Packet { address, packet });
        }
    }

    pub(super) fn route(&self, to: Id) -> Route {
        Route { cluster: self.cluster, from: self.id, to }
    }

    /// A node's own word comes first: the roster may be out of date, and cannot be put right
    /// without a majority.
    pub(super) fn address_of(&self, id: Id) -> Option<&String> {
        let said = self.contacts.get(id).map(|contact| &contact.intro.address);
        let seated = self.roster().0.get(&id.node()).map(|seat| &seat.address);
        said.or(seated).or(self.config.peers.get(&id.node()))
    }

    pub(super) fn send(&mut self, message: Message) {
        let to = Id(message.to);
        let Some(address) = self.address_of(to).cloned() else { return };
        if message.msg_type == MessageType::MsgSnapshot {
            return self.send_snapshot(address, &message);
        }
        if !self.repeats_large_probe(&message) {
            let packet = Packet { route: self.route(to), body: Body::Raft(Box::new(message)) };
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
