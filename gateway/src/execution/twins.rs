//! Telling whether a job does the work that a request asked for.
//!
//! Any producer can enqueue a job under any unique key or id, so neither proves anything.

use headrace_cas::Digest;
use headrace_cas::job::ActionJob;
use headrace_client::JobSpec;

use super::job_spec::key;

/// The attributes that decide which executor may run a job, and with whose rights.
const RESERVED_PREFIX: &str = "headrace.";
/// Of an action's hash, in the id of its job: too many to find another action that has them.
const ID_HASH_DIGITS: usize = 16;

/// Whether a request for `own` may take the result of `other`.
pub(super) fn is_twin(own: &JobSpec, other: &JobSpec) -> bool {
    essence(own).is_some_and(|own| Some(own) == essence(other))
}

/// The unique key under which twins meet while a job that is none has their usual key.
pub(super) fn second_key(job: &JobSpec) -> String {
    let (action, job) = essence(job).unwrap_or_default();
    let pairs = job.properties.iter().chain(job.attrs.iter()).flat_map(<[&str; 2]>::from);
    key(&pairs.chain([&*action]).collect::<Vec<_>>())
}

/// The action as text, and the job without what may differ between two requests for it. A field
/// that is not named here counts, so no rule can hold up or end a job that a request has joined.
fn essence(job: &JobSpec) -> Option<(String, JobSpec)> {
    let ActionJob { instance, action, command, input_root, timeout, do_not_cache, .. } =
        ActionJob::decode(&job.payload).ok()?;
    let (action, timeout) = (action.blob_name(), timeout.as_micros());
    let action = format!("{action} {command} {input_root} {timeout} {do_not_cache} {instance}");
    let mut rest = job.clone().id("").queue("").payload("").unique("").group("").priority(0);
    rest = rest.attempts(0).affinity("").size_key("");
    (rest.unwatched_grace, rest.unmatched_grace) = (None, None);
    rest.attrs = job.attrs.iter().filter(|(name, _)| name.starts_with(RESERVED_PREFIX)).collect();
    Some((action, rest))
}

/// An id that names the job's action. An operation's name outlives its job, whose id is then free.
pub(super) fn job_id(unique: &str, action: Digest) -> String {
    format!("{unique}.{}", &action.hex()[..ID_HASH_DIGITS])
}

/// Whether `id` could be that of a job for `action`. The ids of the first release name no action.
pub(super) fn id_fits(id: &str, action: Digest) -> bool {
    let is_hash = |text: &&str| {
        text.len() == ID_HASH_DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    let hash = id.rsplit_once('.').map(|(_, hash)| hash).filter(is_hash);
    hash.is_none_or(|hash| action.hex().starts_with(hash))
}
