//! Looking at pending jobs without taking them.

use bytes::Bytes;
use headrace_wire::limits::MAX_PAGE_ITEMS;
use headrace_wire::{Offer, Refusal, State as JobState};

use super::{REPLY_BYTES, page_size};
use crate::core::collections::Map;
use crate::core::scheduler::Claimant;
use crate::core::state::{Slot, State};
use crate::core::{Txn, View};

impl Txn<'_> {
    /// Draws without replacement from the shapes that fit, as if their jobs were one array.
    pub(in crate::core) fn sample(&mut self, claimant: Claimant, max: u32) -> Vec<Offer> {
        let (state, scheduler, _) = self.split();
        let matcher = &scheduler.matcher;
        if matcher.is_quarantined(state, claimant.worker) {
            return Vec::new();
        }
        let shapes: Vec<_> =
            matcher.takeable_shapes(claimant).map(|id| &matcher.shapes.table[id]).collect();
        let total = shapes.iter().map(|shape| shape.claimable).sum();
        // A Fisher-Yates shuffle that stores only the places it has touched.
        let mut moved = Map::<usize, usize>::default();
        let draw = |drawn| {
            let place = scheduler.rng.usize(drawn..total);
            let displaced = moved.get(&drawn).copied().unwrap_or(drawn);
            (moved.insert(place, displaced).unwrap_or(place), drawn)
        };
        let mut draws: Vec<_> = (0..page_size(max, 1).min(total)).map(draw).collect();
        // In the order of the array, one pass finds them all.
        draws.sort_unstable();
        let (mut slots, mut draws, mut start) =
            (vec![0; draws.len()], draws.into_iter().peekable(), 0);
        let of_groups = shapes.iter().flat_map(|shape| shape.by_group.values());
        for chunk in of_groups.flat_map(|of_group| of_group.jobs.chunks()) {
            while let Some((index, drawn)) =
                draws.next_if(|(index, _)| *index < start + chunk.len())
            {
                slots[drawn] = chunk[index - start].0.slot;
            }
            start += chunk.len();
        }
        let mut bytes = 0;
        let fits_reply = |&slot: &Slot| {
            let fits = bytes < REPLY_BYTES;
            bytes += state.job(slot).definition_bytes();
            fits
        };
        let claimable = slots.into_iter().filter(|&slot| !scheduler.is_held_back(state, slot));
        claimable.take_while(fits_reply).map(|slot| offer(state, slot)).collect()
    }
}

pub(in crate::core) fn offer(state: &State, slot: Slot) -> Offer {
    let job = state.job(slot);
    Offer::default()
        .id(job.id())
        .queue(state.queue_of(job))
        .payload(Bytes::copy_from_slice(job.payload()))
        .priority(job.priority)
        .group(&**state.groups.name(job.group))
}

impl View<'_> {
    pub(in crate::core) fn still_pending(
        self,
        mut ids: Vec<String>,
    ) -> Result<Vec<String>, Refusal> {
        if ids.len() > MAX_PAGE_ITEMS as usize {
            return Err(Refusal::invalid(format!(
                "{} ids is over the limit of {MAX_PAGE_ITEMS}",
                ids.len()
            )));
        }
        ids.retain(|id| self.find(id).is_some_and(|slot| self.state_of(slot) == JobState::Pending));
        Ok(ids)
    }
}
