//! The contract between gateway and executor: how an action travels as a job.
//!
//! **The job.** The gateway checks the action and that its inputs are in the store, then enqueues
//! a job of kind [`KIND`] whose payload is an [`ActionJob`]. The job's properties are the action's
//! platform, from whichever message held it, without the values of secret ones and without
//! those that the gateway is set to ignore. The job's id names the operation.
//!
//! **The result.** Whatever the action itself brought about is an `ExecuteResponse`: any exit
//! code, a timeout with partial output, [missing or invalid
//! inputs](crate::Error::to_execute_status). The executor uploads the outputs, passes the response
//! to [`ActionJob::publish`], and reports the bytes it gets as the job's result, with the outcome
//! `Complete` or `Fail`; the client sees the same either way. `publish` writes the action cache,
//! so the entry exists before any client sees the operation done, and also when none listens.
//!
//! **Faults of the service** (a store that does not answer, a full disk) are reported as `Retry`
//! with a reason and no result. Once attempts run out, the client gets that reason with a non-OK
//! status, and whatever output the executor could keep.
//!
//! **Live output** goes through the store, so that any gateway can serve it. A gateway whose client
//! reads an operation's stream stores a marker blob. Every [`LIVE_INTERVAL`], an executor whose
//! command has unsent output asks [`LiveOutput::is_followed`]; if so it calls
//! [`LiveOutput::append`], then renews its lease with [`LiveOutput::progress`]. A short or silent
//! action therefore costs nothing, and one that nobody follows moves no output. The gateway takes
//! the end of each stream from the result, so there is nothing to flush.

mod live;
mod payload;
#[doc(hidden)]
pub mod platform;
mod result;

pub use live::{LIVE_INTERVAL, LiveOutput, LiveReader, Stream};
pub use payload::ActionJob;
pub use result::read_result;

/// The kind of every job that holds an action, and of every executor.
pub const KIND: &str = "reapi";

/// Changes only when an older reader would misread a payload or a result.
const VERSION: u32 = 1;

fn check_version(what: &str, version: u32) -> crate::Result<()> {
    if version == VERSION {
        return Ok(());
    }
    let fault = format!("{what} has format {version}, and this release reads format {VERSION}");
    Err(crate::Error::Invalid(fault))
}
