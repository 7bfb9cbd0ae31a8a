//! The ContentAddressableStorage and ActionCache services.

mod batch;
mod results;
mod storage;
mod tree_pages;

pub(crate) use self::batch::{IDENTITY, ZSTD, put_entries};
