//! Deciding requests into events, one concern a file. A refusal comes before the first event, so
//! a refused request has changed nothing.

mod claim;
mod collapse;
mod dependencies;
mod describe;
mod endings;
mod enqueue;
mod flow;
mod growth;
mod job_admin;
mod list;
mod ownership;
mod plan;
mod queues;
mod receipts;
mod report;
mod room;
mod sample;
mod schedules;
mod sets;
mod workers;

use headrace_wire::limits::MAX_PAGE_ITEMS;

pub(super) use self::claim::ClaimParams;
pub(super) use self::list::list_sets;
pub(super) use self::ownership::check_ownership;
pub(super) use self::report::Standing;
pub(super) use self::room::KEPT_QUEUES;
pub(super) use self::sample::offer;
pub(super) use self::schedules::Schedules;
pub(super) use self::sets::{set_info, set_named};
use super::collections::Owner;

/// A reply takes no further job once it is this large, which keeps it well inside a frame.
const REPLY_BYTES: u64 = 16 << 20;

/// Who sent a request, and whether an earlier copy of it may have taken effect.
#[derive(Clone, Copy, Default)]
pub(super) struct Call<'a> {
    /// That of the sender's token.
    pub(super) group: Option<&'a str>,
    pub(super) owner: Owner,
    pub(super) resent_after: Option<u64>,
}

impl Call<'_> {
    /// Whether an earlier copy of this request could have made what stands at `position`.
    #[inline]
    fn may_have_made(self, position: u64) -> bool {
        self.resent_after.is_some_and(|seen| position > seen)
    }
}

/// How many items a request for `max` gets.
pub(super) fn page_size(max: u32, default: u32) -> usize {
    (if max == 0 { default } else { max.min(MAX_PAGE_ITEMS) }) as usize
}
