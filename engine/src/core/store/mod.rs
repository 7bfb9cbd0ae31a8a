//! Containers that never stall the loop as they grow.

mod cow_vec;
mod named;
mod slot_index;
mod table;
mod timers;

use foldhash::fast::FixedState;

pub(super) use cow_vec::CowVec;
pub(super) use named::{Named, Row};
pub(super) use slot_index::SlotIndex;
pub(super) use table::Table;
pub(super) use timers::{Alarms, Timers};

/// A hash map that draws no randomness of its own.
pub(super) type Map<K, V> = hashbrown::HashMap<K, V, FixedState>;

/// `seed` keeps users from choosing keys that collide.
pub(super) fn seeded_map<K, V>(seed: u64) -> Map<K, V> {
    Map::with_hasher(FixedState::with_seed(seed))
}
