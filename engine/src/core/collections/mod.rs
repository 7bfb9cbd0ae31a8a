//! Containers that never stall the loop as they grow.

mod cow_vec;
mod linked_rows;
mod named;
mod slot_index;
mod sorted;
mod sparse;
mod table;
mod timers;

use foldhash::fast::FixedState;

pub(super) use cow_vec::CowVec;
pub(super) use linked_rows::LinkedRows;
pub(super) use named::{Named, Row};
pub(super) use slot_index::SlotIndex;
pub(super) use sorted::Sorted;
pub(super) use sparse::Sparse;
pub(super) use table::Table;
pub(super) use timers::{KeyedTimers, Timers};

/// A hash map that draws no randomness of its own.
pub(super) type Map<K, V> = hashbrown::HashMap<K, V, FixedState>;

/// `seed` keeps users from choosing keys that collide.
pub(super) fn seeded_map<K, V>(seed: u64) -> Map<K, V> {
    Map::with_hasher(FixedState::with_seed(seed))
}

/// Starts to bring the first cache line of `value` in.
#[inline]
pub(super) fn prefetch<T>(value: &T) {
    prefetch_at(std::ptr::from_ref(value).cast());
}

#[inline]
pub(super) fn prefetch_all<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    (0..size_of::<T>()).step_by(64).for_each(|offset| prefetch_at(start.wrapping_add(offset)));
}

/// Does nothing where the processor has no way to ask for it.
#[inline]
fn prefetch_at(place: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch reads and changes nothing.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(place.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = place;
}
