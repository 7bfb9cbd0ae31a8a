//! What the Headrace gateway and executor share: the Remote Execution API's messages, digests,
//! trees, access to blobs, and the [contract](job) by which an action becomes a job.
//!
//! ```
//! use headrace_cas::{Digest, DigestFunction};
//!
//! let digest = Digest::of(DigestFunction::Sha256, b"hello");
//! assert_eq!(digest.size_bytes(), 5);
//! assert!(digest.verify(b"hullo").is_err());
//! ```

mod blocking;
mod client;
mod digest;
mod error;
pub mod job;
pub mod proto;
pub mod store;
pub mod tree;

pub use blocking::blocking;
pub use client::channel;
#[doc(hidden)]
pub use client::{BUCKET_FAILING_HEADER, DISK_ONLY_HEADER, transfer_time};
pub use client::{Backend, Cas, Check, MAX_BATCH_BYTES, MAX_MESSAGE_BYTES, RetryPolicy};
pub use digest::{Digest, DigestFunction, Hasher};
pub use error::{Error, Result};
pub use store::Store;
