//! The feature level: the newest version whose events the log may hold.
//!
//! The leader logs a higher level once every member supports it. From the moment a node stores
//! that entry, its files carry the new format and it talks only to peers that can read them.

use headrace_wire::frame::VERSION;
use raft::eraftpb::Entry;

use super::Replica;
use super::known_peers::KnownPeer;
use super::membership::Member;
use crate::core::level_raised_by;
use crate::storage::Journal;

impl Replica {
    /// The highest level that this node has stored. A peer below it must be sent nothing.
    pub(crate) fn level(&self) -> u32 {
        self.level
    }

    /// Call before anything of this level is sent or appended.
    pub(super) fn adopt_level(&mut self, level: u32, journal: &mut Journal) {
        self.level = self.level.max(level);
        journal.raise_format(level);
    }

    pub(super) fn adopt_levels_in(&mut self, entries: &[Entry], journal: &mut Journal) {
        for level in entries.iter().filter_map(|entry| level_raised_by(&entry.data)) {
            self.adopt_level(level, journal);
        }
    }

    /// The highest level that every member is known to support right now.
    pub(crate) fn common_level(&self) -> u32 {
        if self.raw.raft.has_pending_conf() {
            return 1;
        }
        self.supported_levels().map(|(_, level)| level.unwrap_or(1)).min().unwrap_or(1)
    }

    /// What an operator must do before the cluster can reach `level`.
    pub(crate) fn steps_to_level(&self, level: u32) -> Vec<String> {
        let step = |(node, supported): (u16, Option<u32>)| match supported {
            None => Some(format!("start or remove node {node}")),
            Some(supported) => (supported < level).then(|| format!("upgrade node {node}")),
        };
        self.supported_levels().filter_map(step).collect()
    }

    /// Names a node that is up, and whose release cannot read this node's log.
    pub(super) fn outdated_peer(&self) -> Option<String> {
        let peer = self.known_peers.reachable(self.now_ms).find(|it| it.version < self.level)?;
        let (node, supported, level) = (peer.id.node(), peer.version, self.level);
        Some(format!(
            "node {node} supports only feature level {supported}, and level {level} is in use: \
             upgrade it"
        ))
    }

    /// A member that is down has none, since it may come back as any release.
    fn supported_levels(&self) -> impl Iterator<Item = (u16, Option<u32>)> {
        self.membership().0.iter().map(|(&node, member)| {
            let peer = self.peer_for(node, member).filter(|it| it.is_reachable(self.now_ms));
            (node, if node == self.config.node { Some(VERSION) } else { peer.map(|it| it.version) })
        })
    }

    /// The peer that is this member or, if it has not joined yet, has its number.
    pub(super) fn peer_for(&self, node: u16, member: &Member) -> Option<&KnownPeer> {
        match member.state.id() {
            Some(id) => self.known_peers.get(id),
            None => self.known_peers.latest_for(node, self.now_ms),
        }
    }
}
