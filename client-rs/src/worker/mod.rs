//! Working on jobs: the guard of one lease, and the loop that fills slots with them.

mod guard;
mod job;
mod leases;
mod perform;
mod renewal;
mod run;
mod slots;
mod stopping;

pub use guard::LeaseGuard;
pub use job::{Failure, Job};
pub use leases::LeaseLoss;
pub(crate) use leases::Leases;
pub use run::Worker;
