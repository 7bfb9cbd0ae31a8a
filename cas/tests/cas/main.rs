//! The store, trees and the job contract, through the public API.

mod bucket;
mod contract;
mod eviction;
mod fixture;
mod formats;
mod packs;
mod recovery;
mod results;
mod retries;
mod trees;
