//! Bounds that every engine enforces, and the defaults that a request may leave out.

use std::time::Duration;

/// Largest frame, without its length prefix.
pub const MAX_FRAME_BYTES: usize = 64 << 20;
/// Largest handshake frame. Small, because it is read before the peer is known.
pub const MAX_HELLO_BYTES: usize = 4 << 10;
/// Largest job payload, and largest result.
pub const MAX_PAYLOAD_BYTES: usize = 4 << 20;
/// Most jobs in one atomic enqueue.
pub const MAX_BATCH_JOBS: usize = 200_000;
/// Most reports and renewals in one [`Work`](crate::Work).
pub const MAX_WORK_PARTS: usize = 1024;
/// Most dependencies of one job.
pub const MAX_DEPENDENCIES: usize = 200_000;
/// Most jobs, dependencies, properties and other entries in all the lists of one request.
pub const MAX_REQUEST_ENTRIES: usize = 4_000_000;
/// Longest id, key or name.
pub const MAX_NAME_BYTES: usize = 255;
/// Most properties, attributes, resources, blockers or windows in one list.
pub const MAX_PROPERTIES: usize = 128;
/// Longest property value, attribute value, selector or failure reason.
pub const MAX_TEXT_BYTES: usize = 4 << 10;
/// Most queues that one worker names.
pub const MAX_WORKER_QUEUES: usize = 1024;
/// Most items in one reply to a claim, sample or listing. A larger request gets this many.
pub const MAX_PAGE_ITEMS: u32 = 100_000;
/// Most attempts that a job may ask for.
pub const MAX_ATTEMPTS: u32 = 10_000;
/// Longest delay, deadline, lease or wait: ten years.
pub const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
/// Most limits of one job, and most rates.
pub const MAX_LIMITS: usize = 16;
/// Most jobs that a limit or a rate may allow.
pub const MAX_LIMIT: u32 = 1_000_000;
/// Latest time for which a job may ask, in Unix milliseconds. It lies in the year 9999.
pub const MAX_TIME_MS: u64 = 253_402_000_000_000;
/// Most members of a cluster.
pub const MAX_MEMBERS: usize = 9;

/// Attempts of a job that names no number.
pub const DEFAULT_ATTEMPTS: u32 = 5;
/// Length of a lease whose claim names none.
pub const DEFAULT_TTL: Duration = Duration::from_secs(30);
