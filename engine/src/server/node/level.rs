//! Raising the feature level, and refusing the requests that need a higher one.

use headrace_wire::version::{Addition, Version};
use headrace_wire::{Refusal, RefusalKind};

use super::Node;
use crate::core::Core;
use crate::server::Stream;

impl<S: Stream> Node<S> {
    /// What a connection of the newest version may ask for.
    #[inline]
    pub(super) fn version(&self) -> Version {
        self.newest.level(self.role.core().map_or(1, Core::level))
    }

    /// A lone engine logs its level with its next change. A leader logs it at once, by itself.
    pub(super) fn raise_level(&mut self) {
        let Some(core) = self.role.core_mut().filter(|it| it.level() < it.max_level()) else {
            return;
        };
        let Some(replica) = self.log.replica() else { return core.raise_level(core.max_level()) };
        let level = replica.common_level().min(core.max_level());
        if level > core.level() && replica.can_propose() && core.events().is_empty() {
            tracing::info!(level, "every member supports a higher feature level: raising it");
            core.raise_level(level);
            core.log_level();
            self.cut_batch();
        }
    }

    pub(super) fn level_too_low(&self, needed: &Addition) -> Refusal {
        let (level, wanted) = (self.version().level, needed.version);
        let mut steps = self.log.replica().map_or(Vec::new(), |it| it.steps_to_level(wanted));
        if self.role.core().is_some_and(|core| core.max_level() < wanted) {
            steps.push("remove `max_feature_level` from the config".into());
        }
        let (kind, advice) = match steps.is_empty() {
            true => (RefusalKind::Unavailable, "it is about to rise, so try again".into()),
            false => (RefusalKind::Unsupported, steps.join(", ")),
        };
        let cause = format!("{needed} needs feature level {wanted}, and the level is {level}");
        Refusal::new(kind, format!("{cause}: {advice}"))
    }
}
