//! Looking at pending jobs without taking them.

use bytes::Bytes;
use headrace_wire::limits::MAX_PAGE_ITEMS;
use headrace_wire::{Offer, Refusal, Sample, State};

use super::{REPLY_BYTES, page_size};
use crate::core::collections::Map;
use crate::core::db::Slot;
use crate::core::{Call, Core};

impl Core {
    /// Draws without replacement from the pools of the shapes that fit, as if they were one array.
    pub(in crate::core) fn sample(
        &mut self,
        call: Call,
        mut sample: Sample,
    ) -> Result<Vec<Offer>, Refusal> {
        let claimant = self.identify(call, &mut sample.worker)?;
        if self.is_quarantined(claimant.worker) {
            return Ok(Vec::new());
        }
        let mut total = 0;
        let starts: Vec<_> = self
            .takeable_shapes(claimant)
            .map(|id| {
                let start = total;
                total += self.shapes.table[id].pool.len();
                (start, id)
            })
            .collect();
        // A Fisher-Yates shuffle that stores only the places it has touched.
        let mut moved = Map::<usize, usize>::default();
        let (mut offers, mut bytes) = (Vec::new(), 0);
        for drawn in 0..page_size(sample.max, 1).min(total) {
            let place = self.rng.usize(drawn..total);
            let displaced = moved.get(&drawn).copied().unwrap_or(drawn);
            let index = moved.insert(place, displaced).unwrap_or(place);
            let (start, shape) = starts[starts.partition_point(|&(start, _)| start <= index) - 1];
            let slot = self.shapes.table[shape].pool[index - start];
            offers.push(self.offer(slot));
            bytes += self.db.jobs[slot].definition_bytes();
            if bytes >= REPLY_BYTES {
                break;
            }
        }
        Ok(offers)
    }

    pub(super) fn offer(&self, slot: Slot) -> Offer {
        let job = &self.db.jobs[slot];
        Offer::default()
            .id(job.id())
            .queue(self.queue_of(job))
            .payload(Bytes::copy_from_slice(job.body.payload()))
            .priority(job.priority)
            .group(&**self.db.groups.name(job.group))
    }

    pub(in crate::core) fn still_pending(
        &self,
        mut ids: Vec<String>,
    ) -> Result<Vec<String>, Refusal> {
        if ids.len() > MAX_PAGE_ITEMS as usize {
            return Err(Refusal::invalid(format!(
                "{} ids is over the limit of {MAX_PAGE_ITEMS}",
                ids.len()
            )));
        }
        ids.retain(|id| self.find(id).is_some_and(|slot| self.state_of(slot) == State::Pending));
        Ok(ids)
    }
}
