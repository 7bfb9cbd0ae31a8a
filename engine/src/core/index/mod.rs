//! What the scheduler derives from the database and from its workers. None of it is stored.

mod arrival_order;
mod demand;
mod keep;
mod leases;
mod locks;
mod profiles;
mod shapes;
mod terms;
mod wait_lists;
mod wait_times;
mod workers;

pub(super) use demand::{Amounts, Demand, Resource};
pub(super) use keep::WORKER_KEY;
pub(super) use leases::{Leases, LiveLease};
pub(super) use locks::{Lock, Locks, unit};
pub(super) use profiles::{ProfileId, Profiles};
pub(super) use shapes::{NextJob, Rank, Shape, ShapeId, ShapeKey, Shapes};
pub(super) use terms::{Terms, kept_for};
pub(super) use wait_lists::{Blocker, WaitLists};
pub(super) use wait_times::WaitTimes;
pub(super) use workers::{Claimant, Worker, WorkerId};
