//! The core on a simulated clock.

mod fairness;
mod feed;
mod frequent;
mod graphs;
mod jobs;
mod leases;
mod limits;
mod locks;
mod matching;
mod naive;
mod random;
mod resends;
mod rig;
mod times;
