//! The store, trees and the job contract, through the public API.

mod bucket;
mod contract;
mod eviction;
mod fixture;
mod recovery;
mod results;
mod retries;
mod trees;
