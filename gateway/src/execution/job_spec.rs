//! What the engine needs to know to route and schedule an action.

use headrace_cas::job::KIND;
use headrace_cas::{Digest, DigestFunction};
use headrace_client::JobSpec;
use headrace_client::limits::{MAX_NAME_BYTES, MAX_TEXT_BYTES};

use super::submit::Admitted;
use crate::Config;
use crate::caller::Caller;

pub(super) const INSTANCE_ATTR: &str = "instance";

pub(super) fn job_spec(config: &Config, caller: &Caller, admitted: &Admitted) -> JobSpec {
    let Admitted { job, platform, .. } = admitted;
    let mut spec = JobSpec::default()
        .kind(KIND)
        .payload(job.encode())
        .group(caller.group.clone().unwrap_or_else(|| group(caller)))
        .attempts(config.attempts)
        .size_key(key(&[&job.command.hex()]))
        .unwatched_grace(config.unwatched_grace)
        .unmatched_grace(config.unmatched_grace);
    let tenant = caller.group.as_deref().unwrap_or_default();
    platform.describe(&mut spec, tenant);
    if !job.do_not_cache {
        let action = job.action.blob_name();
        spec.unique = if platform.settings.has_tenant() {
            key(&[&job.instance, &action, tenant])
        } else {
            key(&[&job.instance, &action])
        };
    }
    // A warm process saves more than warm inputs do. A client that takes the trouble to name its
    // branch wants that more than the target.
    if let Some((worker, _)) = platform.settings.worker() {
        spec.affinity = key(&[&job.instance, "worker", tenant, worker]);
    } else if !caller.repository.is_empty() {
        spec.affinity = key(&[&job.instance, &caller.repository, &caller.branch]);
    } else if !caller.target.is_empty() {
        spec.affinity = key(&[&job.instance, &caller.target]);
    }
    for (name, value) in [
        ("action", &job.action.to_string()),
        (INSTANCE_ATTR, &job.instance),
        ("invocation", &caller.invocation),
        ("mnemonic", &caller.mnemonic),
        ("target", &caller.target),
        ("tool", &caller.tool),
    ] {
        if !value.is_empty() {
            spec.attrs.insert(name, &value[..value.floor_char_boundary(MAX_TEXT_BYTES)]);
        }
    }
    spec
}

/// Odd metadata must not fail a build, so an invocation that is no valid name is hashed.
fn group(caller: &Caller) -> String {
    let invocation = &caller.invocation;
    let valid = invocation.len() <= MAX_NAME_BYTES && !invocation.contains(char::is_control);
    if valid { invocation.clone() } else { key(&[invocation]) }
}

/// A valid name for any parts, apart from the keys that other producers choose.
pub(super) fn key(parts: &[&str]) -> String {
    format!("{KIND}:{}", Digest::of(DigestFunction::Sha256, parts.join("\n").as_bytes()).hex())
}
