//! Reading an action's platform with what only the gateway knows: its settings and the farm.

use std::collections::HashSet;

use headrace_cas::job::KIND;
use headrace_cas::job::platform::{
    self, IMAGE, Malformed, NETWORK, Platform, READS_TABLE, matching,
};
use headrace_cas::proto::reapi::{Action, Command};
use headrace_client::{JobSpec, WorkerSpec};
use parking_lot::Mutex;
use tonic::Status;

use super::engine_status;
use crate::caller::Caller;
use crate::service::Service;

const MAX_KNOWN_LABELS: usize = 1024;
/// The mnemonic of Bazel's tests.
const TEST_MNEMONIC: &str = "TestRunner";

/// Values without a meaning in the table that an executor has been seen to offer.
#[derive(Default)]
pub(crate) struct Labels(Mutex<HashSet<(String, String)>>);

impl Service {
    pub(super) fn read_platform(
        &self,
        caller: &Caller,
        action: &Action,
        command: &Command,
    ) -> Platform {
        let ignored = |name: &str| self.config.ignore_properties.iter().any(|it| it == name);
        let given = platform::properties_of(action, command);
        let mut platform = Platform::read(given.filter(|(name, _)| !ignored(name)));
        if platform.settings.network().is_none()
            && caller.mnemonic == TEST_MNEMONIC
            && self.config.network_tests.iter().any(|pattern| covers(pattern, &caller.target))
        {
            platform.add(NETWORK, "on");
        }
        platform
    }

    /// Refuses a platform that cannot be honoured. A malformed value stands if an executor offers
    /// it, because to that executor it is a label like any other.
    pub(super) async fn check_platform(
        &self,
        platform: &Platform,
        job: &mut JobSpec,
    ) -> Result<(), Status> {
        for malformed in &platform.malformed {
            let Malformed { name, value, .. } = malformed;
            let refusal = || Status::invalid_argument(malformed.to_string());
            let label = (name.clone(), value.clone().ok_or_else(refusal)?);
            let is_known = self.labels.0.lock().contains(&label);
            if !is_known {
                let workers = self.patient_engine().workers().await.map_err(engine_status)?;
                let specs = || workers.iter().map(|it| &it.spec).filter(|spec| spec.kind == KIND);
                if !specs().any(|spec| spec.properties.contains(name, &label.1)) {
                    specs().any(|spec| takes_any(spec, name)).then_some(()).ok_or_else(refusal)?;
                    continue;
                }
            }
            // An executor that pulls images offers `*`, and must not take this for one.
            if name == IMAGE {
                job.attrs.insert(matching::NEEDS, format!("{name}={}", label.1));
            }
            let mut known = self.labels.0.lock();
            if known.len() < MAX_KNOWN_LABELS {
                known.insert(label);
            }
        }
        if platform.needs_table() {
            if !self.engine.is_connected() {
                self.patient_engine().ping().await.map_err(engine_status)?;
            }
            if !self.engine.knows_reserved_attributes() {
                return Err(Status::failed_precondition(
                    "the action's platform sets variables or overrides dockerNetwork, and the \
                     engine is too old to keep it from executors that would ignore that; upgrade \
                     the engine",
                ));
            }
        }
        Ok(())
    }
}

/// Whether the executor was told to take every value of a property as a label.
fn takes_any(executor: &WorkerSpec, name: &str) -> bool {
    let pulls =
        name == IMAGE && executor.properties.contains(READS_TABLE.0, platform::PULLS_IMAGES);
    match executor.properties.get(name) {
        Some(_) => executor.properties.contains(name, "*") && !pulls,
        None => executor.allow_unmatched,
    }
}

/// Whether a pattern of `network_tests` names a target.
fn covers(pattern: &str, target: &str) -> bool {
    // Bazel writes the main repository as `//`, `@//` or `@@//`.
    let [pattern, target] = [pattern, target].map(|it| it.trim_start_matches('@'));
    let package = target.split_once(':').map_or(target, |(package, _)| package);
    match pattern.strip_suffix("...") {
        Some(folder) => format!("{package}/").starts_with(folder),
        None => pattern == target || pattern.strip_suffix(":all") == Some(package),
    }
}

#[cfg(test)]
mod tests {
    use super::covers;

    #[test]
    fn patterns_name_targets_as_bazel_does() {
        for (pattern, inside, outside) in [
            ("//...", "@@//:a", "@@other//a:b"),
            ("//a/...", "//a:t", "//ab:t"),
            ("//a/...", "//a/b:t", "//b/a:t"),
            ("//a:all", "@//a:t", "//a/b:t"),
            ("//a:t", "//a:t", "//a:t2"),
        ] {
            assert!(covers(pattern, inside) && !covers(pattern, outside), "{pattern}");
        }
    }
}
