//! The feature level: the newest version whose events the log may hold.

use headrace_wire::codec;
use headrace_wire::frame::VERSION;

use super::Core;
use super::state::Event;

impl Core {
    pub(crate) fn level(&self) -> u32 {
        self.env.level
    }

    /// It lags [`Self::level`] until there is something to log.
    pub(crate) fn logged_level(&self) -> u32 {
        self.state.level()
    }

    /// The highest level that this release and the config allow.
    pub(crate) fn max_level(&self) -> u32 {
        self.env.policy.tuning().max_feature_level.min(VERSION)
    }

    /// Allows the events of `level`. The next event logs it.
    pub(crate) fn raise_level(&mut self, level: u32) {
        self.env.level = self.env.level.max(level);
    }

    pub(crate) fn log_level(&mut self) {
        self.parts().0.log_level();
    }
}

/// The level that a replicated entry raises the cluster to. That event has an entry of its own,
/// so a follower can find it without decoding the entries that it only stores.
pub(crate) fn level_raised_by(entry: &[u8]) -> Option<u32> {
    const MAX_EVENT_BYTES: usize = 6;
    match (entry.len() <= MAX_EVENT_BYTES).then(|| codec::decode(entry)) {
        Some(Ok(Event::LevelRaised(level))) => Some(level),
        _ => None,
    }
}
