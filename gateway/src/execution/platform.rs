//! Reading an action's platform with what only the gateway knows: its settings and the farm.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use headrace_cas::job::KIND;
use headrace_cas::job::platform::{
    self, IMAGE, Malformed, NETWORK, PULLS_IMAGES, Platform, READS_TABLE, matching,
};
use headrace_cas::proto::reapi::{Action, Command};
use headrace_client::{JobSpec, WorkerSpec};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::Status;

use super::engine_status;
use crate::caller::Caller;
use crate::service::Service;

const MAX_KNOWN_LABELS: usize = 1024;
/// A listing of the executors costs too much to ask for one with every action.
const MAX_LISTING_AGE: Duration = Duration::from_secs(1);
/// The mnemonic of Bazel's tests.
const TEST_MNEMONIC: &str = "TestRunner";

/// Values that executors offer only to be matched on.
#[derive(Default)]
pub(crate) struct Labels {
    /// Those without a meaning in the table that an executor has been seen to offer.
    malformed: Mutex<HashSet<(String, String)>>,
    /// The images that the live executors named, and when they were listed.
    images: Mutex<Option<(HashSet<String>, Instant)>>,
    listing_turns: tokio::sync::Mutex<()>,
}

impl Labels {
    /// `None` without a recent listing.
    fn has_image(&self, image: &str) -> Option<bool> {
        let listing = self.images.lock();
        let (images, listed) = listing.as_ref()?;
        (listed.elapsed() < MAX_LISTING_AGE).then(|| images.contains(image))
    }
}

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
            // An executor that pulls images offers `*`, and must not take this for one.
            if name == IMAGE {
                job.attrs.insert(matching::AVOIDS, format!("{}={PULLS_IMAGES}", READS_TABLE.0));
            }
            let is_known = self.labels.malformed.lock().contains(&label);
            if !is_known {
                let workers = self.patient_engine().workers().await.map_err(engine_status)?;
                let specs = || workers.iter().map(|it| &it.spec).filter(|spec| spec.kind == KIND);
                if !specs().any(|spec| spec.properties.contains(name, &label.1)) {
                    specs().any(|spec| takes_any(spec, name)).then_some(()).ok_or_else(refusal)?;
                    continue;
                }
            }
            let mut known = self.labels.malformed.lock();
            if known.len() < MAX_KNOWN_LABELS {
                known.insert(label);
            }
        }
        // Such an image may be in no registry, so that an executor that pulls would fail the action.
        if let Some(image) = &platform.settings.image
            && self.is_image_offered(image).await?
        {
            job.attrs.insert(matching::NEEDS, format!("{IMAGE}={image}"));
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

    /// Whether a live executor offers just this image, as a label.
    async fn is_image_offered(&self, image: &str) -> Result<bool, Status> {
        if let Some(offered) = self.labels.has_image(image) {
            return Ok(offered);
        }
        // One call lists for all, but in an outage their waits for the engine must not add up.
        let _turn = timeout(MAX_LISTING_AGE, self.labels.listing_turns.lock()).await;
        if let Some(offered) = self.labels.has_image(image) {
            return Ok(offered);
        }
        let workers = self.patient_engine().workers().await.map_err(engine_status)?;
        let executors = workers.iter().map(|it| &it.spec).filter(|spec| spec.kind == KIND);
        let images: HashSet<String> =
            executors.flat_map(|spec| spec.properties.values(IMAGE)).map(Into::into).collect();
        let offered = images.contains(image);
        *self.labels.images.lock() = Some((images, Instant::now()));
        Ok(offered)
    }
}

/// Whether the executor was told to take every value of a property as a label.
fn takes_any(executor: &WorkerSpec, name: &str) -> bool {
    let pulls = name == IMAGE && executor.properties.contains(READS_TABLE.0, PULLS_IMAGES);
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
