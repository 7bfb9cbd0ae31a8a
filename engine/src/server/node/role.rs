//! Whether a node decides requests. A lone engine always leads.

use crate::core::Core;

// There is one for each node, and a box would be in the way of every request.
#[allow(clippy::large_enum_variant)]
pub(super) enum Role {
    Leading {
        core: Core,
        /// What the core was last told.
        disk_full: bool,
    },
    /// The replica has the database, and no client's connection is open.
    Following,
}

impl Role {
    pub(super) fn leading(core: Core) -> Self {
        Self::Leading { core, disk_full: false }
    }

    #[inline]
    pub(super) fn core(&self) -> Option<&Core> {
        match self {
            Self::Leading { core, .. } => Some(core),
            Self::Following => None,
        }
    }

    #[inline]
    pub(super) fn core_mut(&mut self) -> Option<&mut Core> {
        match self {
            Self::Leading { core, .. } => Some(core),
            Self::Following => None,
        }
    }

    /// Follows from now on, and gives up the core if it had one.
    pub(super) fn step_down(&mut self) -> Option<Core> {
        match std::mem::replace(self, Self::Following) {
            Self::Leading { core, .. } => Some(core),
            Self::Following => None,
        }
    }

    pub(super) fn position(&self) -> u64 {
        self.core().map_or(0, Core::position)
    }

    /// The size of the events that are in no batch yet.
    #[inline]
    pub(super) fn pending_bytes(&mut self) -> usize {
        self.core_mut().map_or(0, |core| core.events().len())
    }

    pub(super) fn set_disk_full(&mut self, full: bool) {
        if let Self::Leading { core, disk_full } = self
            && std::mem::replace(disk_full, full) != full
        {
            core.set_disk_full(full);
        }
    }
}
