//! The loop's side of a cluster: passing packets on, showing the state, and opening the folder
//! again when the replica has halted.

use std::hash::{BuildHasher, RandomState};

use headrace_wire::ClusterInfo;

use super::Error;
use super::event_loop::EventLoop;
use super::log_threads::LogThreads;
use super::peer_senders::PeerSenders;
use crate::cluster::{Cluster, Halt, Replica};
use crate::storage::{Folder, identity};

const PUBLISH_MS: u64 = 50;
/// The longest that a leader which is told to stop waits for its successor.
const LEADER_SHUTDOWN_MS: u64 = 3000;

pub(super) struct Peering {
    config: Cluster,
    folder: Folder,
    pub senders: PeerSenders,
    publish_at_ms: u64,
    stop_at_ms: Option<u64>,
}

impl Peering {
    pub(super) fn new(config: Cluster, folder: Folder, senders: PeerSenders) -> Self {
        Self { config, folder, senders, publish_at_ms: 0, stop_at_ms: None }
    }
}

impl EventLoop {
    pub(super) fn pass_packets(&mut self) -> Result<(), Error> {
        let (Some(peering), Some(replica)) = (&mut self.peering, self.node.replica_mut()) else {
            return Ok(());
        };
        peering.senders.dialer.set_level(replica.level());
        let (mut outgoing, now_ms) = (replica.outgoing.drain(..), self.clock.mono_ms());
        outgoing.try_for_each(|it| peering.senders.send(it, now_ms)).map_err(Error::System)
    }

    /// Says whether the stop must wait, because the lead is being handed over first.
    pub(super) fn begin_leader_shutdown(&mut self) -> bool {
        let (Some(peering), Some(replica)) = (&mut self.peering, self.node.replica_mut()) else {
            return false;
        };
        peering.stop_at_ms =
            replica.transfer_leadership().then(|| self.clock.mono_ms() + LEADER_SHUTDOWN_MS);
        peering.stop_at_ms.is_some()
    }

    /// Whether the loop must end. It stays until its successor is known, who may need its vote.
    pub(super) fn is_done_peering(&self) -> bool {
        let (Some(peering), Some(replica)) = (&self.peering, self.node.replica()) else {
            return false;
        };
        let is_settled =
            || !replica.is_transferring_leadership() && replica.view().leader().is_some();
        replica.halt.is_some()
            || peering.stop_at_ms.is_some_and(|ms| self.clock.mono_ms() >= ms || is_settled())
    }

    /// Once the log is closed: recovers the folder again, if that is why the loop has ended.
    pub(super) fn reopen(&mut self) -> Result<Option<LogThreads>, Error> {
        let (Some(peering), Some(replica)) = (&self.peering, self.node.replica()) else {
            return Ok(None);
        };
        let Peering { config, folder, .. } = peering;
        match &replica.halt {
            Some(Halt::Corrupt(cause)) => return Err(Error::Diverged(cause.to_string())),
            Some(Halt::LostEntries) => {
                tracing::error!("the log has lost entries: joining again as a new member");
                identity::forget(folder)?;
            }
            Some(Halt::Rebuild) | None => {}
        }
        if replica.halt.is_none() || self.shared.is_stopping() {
            return Ok(None);
        }
        let (policy, seed) = (replica.policy.clone(), RandomState::new().hash_one(()));
        let (replica, journal, writer) =
            Replica::open(folder, config.clone(), policy, seed, || self.clock.mono_ms())?;
        self.node.reopened(replica, journal);
        LogThreads::start(folder, writer, &self.shared.mailbox).map(Some).map_err(Error::System)
    }

    /// Now and then shows the cluster to the engine's handles, and logs what stands in its way.
    pub(super) fn publish_cluster(&mut self) {
        let Some(peering) = &mut self.peering else { return };
        let now_ms = self.clock.mono_ms();
        if now_ms < peering.publish_at_ms {
            return;
        }
        peering.publish_at_ms = now_ms + PUBLISH_MS;
        let view = self.node.cluster();
        let ClusterInfo { notice, .. } =
            std::mem::replace(&mut *self.shared.cluster(), view.clone());
        if view.notice != notice && !view.notice.is_empty() {
            tracing::warn!("{}", view.notice);
        }
    }
}
