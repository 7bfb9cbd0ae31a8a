//! The core on a simulated clock.

mod clock;
mod fairness;
mod feed;
mod flow;
mod graphs;
mod jobs;
mod leases;
mod limits;
mod locks;
mod matching;
mod memory;
mod naive;
mod random;
mod resends;
mod rig;
mod shares;
mod times;
mod turns;
