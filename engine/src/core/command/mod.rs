//! Deciding requests into events, one concern a file. A refusal comes before the first event, so
//! a refused request has changed nothing.

mod claim;
mod collapse;
mod dependencies;
mod endings;
mod enqueue;
mod frequent;
mod job_admin;
mod list;
mod offers;
mod ownership;
mod pick;
mod plan;
mod queues;
mod registry;
mod report;
mod sample;
mod schedules;
mod sets;
mod subscribe;
mod waiters;
mod watch;

pub(super) use claim::ClaimParams;
pub(super) use frequent::LastClaim;
pub(super) use offers::OfferState;
pub(super) use schedules::Schedules;
pub(super) use subscribe::Subscribers;
pub(super) use watch::Watches;

use headrace_wire::limits::MAX_PAGE_ITEMS;

/// A reply takes no further job once it is this large, which keeps it well inside a frame.
const REPLY_BYTES: u64 = 16 << 20;

/// How many items a request for `max` gets.
fn page_size(max: u32, default: u32) -> usize {
    (if max == 0 { default } else { max.min(MAX_PAGE_ITEMS) }) as usize
}
