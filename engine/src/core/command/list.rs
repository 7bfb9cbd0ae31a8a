//! Listing jobs, a bounded stretch at a time.

use headrace_wire::{ListQuery, Page, SetPage};

use super::{REPLY_BYTES, page_size, set_info};
use crate::core::View;
use crate::core::state::Slot;

const DEFAULT_JOBS: u32 = 100;
/// Bounds that keep one page to a few milliseconds.
const MAX_JOBS: usize = 2048;
const JOBS_EXAMINED: usize = 32_768;

impl View<'_> {
    pub(in crate::core) fn list(self, query: &ListQuery) -> Page {
        if query.set.is_empty() {
            let slots = self.state.jobs.slots_from(query.cursor.try_into().unwrap_or(Slot::MAX));
            return self.page(query, slots.map(|slot| (slot.into(), slot)));
        }
        match self.state.sets.find(&query.set) {
            Some(set) => self.page(query, self.scheduler.members(set, query.cursor)),
            None => Page::default(),
        }
    }

    /// `candidates` pairs each slot with the cursor that starts at it.
    fn page(self, query: &ListQuery, candidates: impl Iterator<Item = (u64, Slot)>) -> Page {
        let max = page_size(query.max, DEFAULT_JOBS).min(MAX_JOBS);
        let (mut page, mut bytes) = (Page::default(), 0);
        for (examined, (cursor, slot)) in candidates.enumerate() {
            if page.jobs.len() == max || examined == JOBS_EXAMINED {
                return page.next(cursor);
            }
            if self.is_listed(query, slot) {
                let job = self.state.job(slot);
                bytes += job.definition_bytes() + job.progress_bytes();
                // One job alone may nearly fill a frame.
                if bytes > REPLY_BYTES && !page.jobs.is_empty() {
                    return page.next(cursor);
                }
                page.jobs.push(self.summary(slot));
            }
        }
        page
    }

    fn is_listed(self, query: &ListQuery, slot: Slot) -> bool {
        let job = self.state.job(slot);
        let last_worker = || job.progress().runs.last().map_or("", |run| &run.worker);
        let mut texts = std::iter::once_with(|| job.id()).chain(job.attrs().map(|pair| pair.1));
        (query.queue.is_empty() || query.queue == self.state.queue_of(job))
            && query.state.is_none_or(|state| state == self.state_of(slot))
            && (query.group.is_empty() || query.group == **self.state.groups.name(job.group))
            && (query.worker.is_empty() || query.worker == last_worker())
            && (query.search.is_empty() || texts.any(|text| text.contains(&query.search)))
    }
}

pub(in crate::core) fn list_sets(view: View<'_>, cursor: u64) -> SetPage {
    let end = u64::from(view.state.sets.table().end());
    let until = cursor.saturating_add(MAX_JOBS as u64).min(end);
    let sets = (cursor..until).map(|id| id as u32).filter_map(|id| {
        let (_, oldest) = view.scheduler.members(id, 0).next()?;
        Some((set_info(view.state, id), view.state.job(oldest).created_ms))
    });
    SetPage::default().sets(sets.collect::<Vec<_>>()).next((until < end).then_some(until))
}
