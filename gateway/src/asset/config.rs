//! The `[gateway.fetch]` table of the config file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use super::hosts::{HostPattern, Network};
use crate::Error;

const MAX_DOWNLOADS: usize = 1024;

/// What the gateway may download for clients of the Remote Asset API. Nothing, by default.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FetchConfig {
    pub(super) hosts: Vec<HostPattern>,
    pub(super) private_networks: Vec<Network>,
    pub(super) ca: Option<PathBuf>,
    pub(super) max_size: ByteSize,
    #[serde(with = "humantime_serde")]
    pub(super) timeout: Duration,
    pub(super) max_downloads: usize,
}

impl Default for FetchConfig {
    fn default() -> Self {
        Self {
            hosts: Vec::new(),
            private_networks: Vec::new(),
            ca: None,
            max_size: ByteSize::gib(4),
            timeout: Duration::from_mins(10),
            max_downloads: 16,
        }
    }
}

impl FetchConfig {
    /// Makes relative paths start at `folder`, which is meant to be the config file's.
    pub fn resolve_paths(&mut self, folder: &Path) {
        self.ca = self.ca.take().map(|path| folder.join(path));
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let refuse = |key, fault: &str| Err(Error::Config { key, fault: fault.into() });
        if self.max_size.as_u64() == 0 {
            return refuse("fetch.max_size", "must be above 0; write it like \"4GiB\"");
        }
        if !(Duration::from_millis(1)..=Duration::from_hours(24)).contains(&self.timeout) {
            return refuse("fetch.timeout", "must be between 1ms and 24h");
        }
        if !(1..=MAX_DOWNLOADS).contains(&self.max_downloads) {
            let fault = format!("must be between 1 and {MAX_DOWNLOADS}");
            return refuse("fetch.max_downloads", &fault);
        }
        Ok(())
    }
}
