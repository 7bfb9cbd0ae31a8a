//! The store, trees and the job contract, through the public API.

mod contract;
mod eviction;
mod fixture;
mod recovery;
mod results;
mod retries;
mod trees;
