//! Working on jobs: the guard of one lease, and the loop that fills slots with them.

mod guard;
mod job;
mod renewal;
mod slots;

pub use guard::LeaseGuard;
pub use job::{Failure, Job};
pub use renewal::LeaseLoss;
pub use slots::Worker;
