//! Containers that never stall the loop as they grow, and give memory back as they shrink.

mod cow_vec;
mod named;
mod shares;
mod slot_index;
mod sorted;
mod sparse;
mod table;
mod timers;

use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use foldhash::fast::RandomState;

pub(super) use cow_vec::CowVec;
pub(super) use named::{Named, Row};
pub(super) use shares::{Owner, Shares};
pub(super) use slot_index::SlotIndex;
pub(super) use sorted::{Bound, Sorted};
pub(super) use sparse::Sparse;
pub(super) use table::Table;
pub(super) use timers::{KeyedTimers, Timers};

/// Its random seed keeps users from choosing keys that collide. Nothing may depend on the order of
/// its entries, or a simulation would not repeat.
pub(super) type Map<K, V> = hashbrown::HashMap<K, V, RandomState>;

/// [`Arc::make_mut`] without its atomic write, which it needs only to rule out weak pointers. The
/// core makes none.
#[inline(always)]
pub(super) fn unshare<T: Clone>(shared: &mut Arc<T>) -> &mut T {
    if Arc::strong_count(shared) > 1 {
        return copy_shared(shared);
    }
    // Orders this after the reads of the view that last dropped its pointer.
    fence(Ordering::Acquire);
    // SAFETY: this is the only strong pointer and it is borrowed mutably, so no other can be made,
    // and there is no weak one.
    unsafe { &mut *Arc::as_ptr(shared).cast_mut() }
}

#[cold]
#[inline(never)]
fn copy_shared<T: Clone>(shared: &mut Arc<T>) -> &mut T {
    Arc::make_mut(shared)
}

/// Starts to bring `value` into the cache, up to its first few lines.
#[inline]
pub(super) fn prefetch<T: ?Sized>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    let offsets = (0..size_of_val(value).min(6 * 64)).step_by(64);
    offsets.for_each(|offset| prefetch_at(start.wrapping_add(offset)));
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
