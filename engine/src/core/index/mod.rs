//! What the scheduler derives from the ledger and from its workers. None of it is stored.

mod demand;
mod gates;
mod keep;
mod leases;
mod line;
mod locks;
mod profiles;
mod shapes;
mod waits;
mod workers;

pub(super) use demand::{Amounts, Demand, Resource};
pub(super) use gates::{Barrier, Gates};
pub(super) use keep::{WORKER_KEY, accepts};
pub(super) use leases::{Leases, LiveLease};
pub(super) use locks::{Lock, Locks, unit};
pub(super) use profiles::{ProfileId, Profiles};
pub(super) use shapes::{Head, Rank, Shape, ShapeId, ShapeKey, Shapes};
pub(super) use waits::Waits;
pub(super) use workers::{Taker, Worker, WorkerId};
