//! The ContentAddressableStorage and ActionCache services.

mod batch;
mod results;
mod storage;
mod tree_pages;
