//! The `[executor.images]` table of the config file.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use crate::Reference;
use crate::error::{Error, Result};
use crate::reference::{is_repository_part, registry_name};

const DAY: Duration = Duration::from_hours(24);

/// Where images may come from, and how they are kept. Start from [`Default`], then set fields.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The only sources of images, each `HOST[:PORT]` with or without a path. `None` allows all.
    pub registries: Option<Vec<String>>,
    /// The registries that are reached without TLS, each `HOST[:PORT]`.
    pub plain_http: Vec<String>,
    /// A PEM file of authorities that are trusted beside the system's.
    pub ca: Option<PathBuf>,
    /// Logins for requests that bring none, in the format of Docker's `config.json`.
    pub logins_file: Option<PathBuf>,
    /// The size of the unpacked layers that are kept, and the most that one image may have.
    pub cache_size: ByteSize,
    /// How long a registry's word on a tag, and on who may pull it, holds.
    #[serde(with = "humantime_serde")]
    pub recheck_after: Duration,
    /// How much longer that word holds while the registry has an outage.
    #[serde(with = "humantime_serde")]
    pub outage_grace: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            registries: None,
            plain_http: Vec::new(),
            ca: None,
            logins_file: None,
            cache_size: ByteSize::gib(20),
            recheck_after: Duration::from_mins(5),
            outage_grace: Duration::from_hours(1),
        }
    }
}

impl Config {
    /// Checks the values, but not the files that they name.
    pub fn validate(&self) -> Result<()> {
        let refuse = |fault: String| Err(Error::Config(fault));
        if self.cache_size.0 == 0 {
            return refuse("cache_size must be more than zero".into());
        }
        if self.recheck_after > DAY {
            return refuse("recheck_after must be at most a day".into());
        }
        if self.outage_grace > DAY {
            return refuse("outage_grace must be at most a day".into());
        }
        if let Some(cause) = self.plain_http.iter().find_map(|it| registry_name(it).err()) {
            return refuse(format!("plain_http: {cause}"));
        }
        match self.registries.iter().flatten().find(|it| source(it).is_none()) {
            Some(bad) => refuse(format!("registries: {bad:?} is not HOST[:PORT][/PATH]")),
            None => Ok(()),
        }
    }

    pub(crate) fn allows(&self, reference: &Reference) -> bool {
        let covers = |(registry, path): (String, Vec<&str>)| {
            let parts: Vec<_> = reference.repository.split('/').collect();
            registry == reference.registry && parts.starts_with(&path)
        };
        self.registries
            .as_ref()
            .is_none_or(|all| all.iter().filter_map(|it| source(it)).any(covers))
    }

    pub(crate) fn is_plain(&self, registry: &str) -> bool {
        self.plain_http.iter().any(|it| registry_name(it).is_ok_and(|it| it == registry))
    }
}

/// An entry of `registries`, as its registry and the parts of its path.
fn source(entry: &str) -> Option<(String, Vec<&str>)> {
    let mut parts = entry.trim_end_matches('/').split('/');
    let registry = registry_name(parts.next()?).ok()?;
    parts.clone().all(is_repository_part).then(|| (registry, parts.collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_covers_whole_names_only() {
        let sources = ["r.test/team", "Other.test:5000", "docker.io/library"];
        let config =
            Config { registries: Some(sources.map(Into::into).into()), ..Config::default() };
        let allows = |text: &str| config.allows(&text.parse().unwrap());
        assert_eq!(
            ["r.test/team", "r.test/team/a", "other.test:5000/a", "gcc"].map(allows),
            [true; 4]
        );
        assert_eq!(
            ["r.test/teams", "r.test.x/team", "other.test/a", "b/gcc"].map(allows),
            [false; 4]
        );
    }

    #[test]
    fn a_url_is_not_a_registry() {
        let url = vec!["http://r.test".to_string()];
        let plain = Config { plain_http: url.clone(), ..Config::default() };
        assert!(plain.validate().unwrap_err().to_string().starts_with("plain_http: "));
        let limited = Config { registries: Some(url), ..Config::default() };
        assert!(limited.validate().unwrap_err().to_string().starts_with("registries: "));
    }
}
