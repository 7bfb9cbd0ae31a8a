//! The `[gateway]` table of the config file.

use std::time::Duration;

use bytesize::ByteSize;
use headrace_client::limits::{MAX_ATTEMPTS, MAX_DURATION};
use serde::Deserialize;

use crate::{Error, FetchConfig, S3Config, instance};

/// A gateway's settings. Every key is optional.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The store's size limit. By default, half of the room that the disk has for it at start-up.
    pub max_store_size: Option<ByteSize>,
    /// The memory that the gateway keeps within, by making requests wait. 512 MiB by default.
    pub max_memory: ByteSize,
    /// How long a command may run if its action names no timeout. 1 hour by default.
    #[serde(with = "humantime_serde")]
    pub default_timeout: Duration,
    /// The longest timeout that an action may name. 24 hours by default.
    #[serde(with = "humantime_serde")]
    pub max_timeout: Duration,
    /// Runs that an action may lose to faults of the service. 5 by default.
    pub attempts: u32,
    /// How long an action lives on once no client waits for it. 30 seconds by default.
    #[serde(with = "humantime_serde")]
    pub unwatched_grace: Duration,
    /// How long an action waits while no executor could run it. 1 minute by default.
    #[serde(with = "humantime_serde")]
    pub unmatched_grace: Duration,
    /// How long an open stream waits for an engine that is away. 5 minutes by default.
    #[serde(with = "humantime_serde")]
    pub engine_grace: Duration,
    /// How often an open stream repeats its operation's state. 15 seconds by default.
    #[serde(with = "humantime_serde")]
    pub update_interval: Duration,
    /// Platform properties to treat as if an action did not have them, such as `container-image`.
    pub ignore_properties: Vec<String>,
    /// Bazel tests that get the network unless their platform says otherwise, as patterns such as
    /// `//integration/...`.
    pub network_tests: Vec<String>,
    /// Instances where a request that names no digest function means BLAKE3, as Buck2's can.
    pub blake3_instances: Vec<String>,
    /// A bucket that gateways share. With it, the store on the disk is only a cache.
    pub s3: Option<S3Config>,
    /// What the gateway may download for clients of the Remote Asset API.
    pub fetch: FetchConfig,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            max_store_size: None,
            max_memory: ByteSize::mib(512),
            default_timeout: Duration::from_hours(1),
            max_timeout: Duration::from_hours(24),
            attempts: 5,
            unwatched_grace: Duration::from_secs(30),
            unmatched_grace: Duration::from_mins(1),
            engine_grace: Duration::from_mins(5),
            update_interval: Duration::from_secs(15),
            ignore_properties: Vec::new(),
            network_tests: Vec::new(),
            blake3_instances: Vec::new(),
            s3: None,
            fetch: FetchConfig::default(),
        }
    }
}

impl Config {
    /// Checks the values, as [`Gateway::bind`](crate::Gateway::bind) does.
    pub fn validate(&self) -> Result<(), Error> {
        let refuse = |key, fault: &str| Err(Error::Config { key, fault: fault.into() });
        for (key, duration) in [
            ("default_timeout", self.default_timeout),
            ("max_timeout", self.max_timeout),
            ("unwatched_grace", self.unwatched_grace),
            ("unmatched_grace", self.unmatched_grace),
            ("engine_grace", self.engine_grace),
            ("update_interval", self.update_interval),
        ] {
            if !(Duration::from_millis(1)..=MAX_DURATION).contains(&duration) {
                return refuse(key, "must be between 1ms and ten years");
            }
        }
        if self.default_timeout > self.max_timeout {
            return refuse("default_timeout", "is longer than max_timeout");
        }
        if !(1..=MAX_ATTEMPTS).contains(&self.attempts) {
            return refuse("attempts", &format!("must be between 1 and {MAX_ATTEMPTS}"));
        }
        if self.max_store_size.is_some_and(|size| size < ByteSize::kib(64)) {
            return refuse("max_store_size", "must be at least 64KiB; write it like \"100GiB\"");
        }
        if self.max_memory.as_u64() < crate::memory::MIN_BYTES {
            return refuse("max_memory", "must be at least 256MiB; write it like \"1GiB\"");
        }
        let is_pattern =
            |it: &String| it.contains("//") && (it.ends_with("/...") || it.contains(':'));
        if !self.network_tests.iter().all(is_pattern) {
            return refuse("network_tests", "takes patterns like //a/..., //a:all and //a:test");
        }
        // Executors reach SHA-256 blobs through the unnamed instance.
        if self
            .blake3_instances
            .iter()
            .any(|name| name.is_empty() || instance::check(name).is_err())
        {
            return refuse("blake3_instances", "takes only valid instance names, none empty");
        }
        self.fetch.validate()?;
        self.s3.as_ref().map_or(Ok(()), S3Config::validate)
    }
}
