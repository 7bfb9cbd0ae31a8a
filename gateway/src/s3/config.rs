//! The `[gateway.s3]` table of the config file.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use headrace_client::limits::MAX_DURATION;
use http::Uri;
use serde::de::{Deserialize, Deserializer, Error as _};

use super::role::{self, RoleConfig};
use crate::Error;

/// Where the shared bucket is, how to sign requests to it, and how much it keeps.
///
/// Nothing else is consulted: no profile and no proxy setting, and unless it asks for a role, no
/// metadata service and no `AWS_*` variable that it does not name.
#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct S3Config {
    pub(super) endpoint: Hidden,
    pub(super) bucket: String,
    #[serde(default = "default_region")]
    pub(super) region: String,
    #[serde(default = "default_prefix")]
    pub(super) prefix: String,
    #[serde(default)]
    pub(super) virtual_hosted: bool,
    pub(super) ca: Option<PathBuf>,

    access_key_id: Option<Hidden>,
    access_key_id_file: Option<PathBuf>,
    access_key_id_env: Option<String>,
    secret_access_key: Option<Hidden>,
    secret_access_key_file: Option<PathBuf>,
    secret_access_key_env: Option<String>,
    session_token: Option<Hidden>,
    session_token_file: Option<PathBuf>,
    session_token_env: Option<String>,
    #[serde(default, deserialize_with = "role::with_variables")]
    pub(super) role: Option<RoleConfig>,

    pub(super) max_size: Option<ByteSize>,
    #[serde(default = "default_retention", with = "humantime_serde")]
    pub(super) retention: Duration,
    #[serde(default = "default_min_retention", with = "humantime_serde")]
    pub(super) min_retention: Duration,
    pub(super) max_format: Option<u32>,
}

fn default_region() -> String {
    "us-east-1".into()
}

fn default_prefix() -> String {
    "headrace".into()
}

fn default_retention() -> Duration {
    Duration::from_hours(7 * 24)
}

fn default_min_retention() -> Duration {
    Duration::from_mins(15)
}

/// Text that may hold a secret, so that neither `Debug` nor a parser's error shows it.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Hidden(pub(super) String);

impl fmt::Debug for Hidden {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl<'de> Deserialize<'de> for Hidden {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input).map(Self).map_err(|_| D::Error::custom("expected quoted text"))
    }
}

/// The three ways to give one part of the credentials.
pub(super) struct Sources<'a> {
    pub(super) key: &'static str,
    pub(super) inline: Option<&'a Hidden>,
    pub(super) file: Option<&'a Path>,
    pub(super) variable: Option<&'a str>,
}

pub(super) fn refuse<T>(key: &'static str, fault: impl Into<String>) -> Result<T, Error> {
    Err(Error::Config { key, fault: fault.into() })
}

impl S3Config {
    /// Makes relative paths start at `folder`, which is meant to be the config file's.
    pub fn resolve_paths(&mut self, folder: &Path) {
        let Self { ca, access_key_id_file, secret_access_key_file, session_token_file, .. } = self;
        let paths = [ca, access_key_id_file, secret_access_key_file, session_token_file];
        let token_file = self.role.as_mut().and_then(|role| role.token_file.as_mut());
        paths.into_iter().flatten().chain(token_file).for_each(|path| *path = folder.join(&path));
    }

    /// The files that hold credentials, which a sandbox must hide.
    pub fn private_files(&self) -> impl Iterator<Item = &Path> {
        let token_file = self.role.as_ref().and_then(|role| role.token_file.as_deref());
        // Kubernetes renews a token by swapping the folder `..data` that the file links into, which
        // would show the new one to running actions. Its volume holds nothing else that they need.
        let volume = token_file.and_then(Path::parent).filter(|it| it.join("..data").exists());
        let keys = self.sources().into_iter().filter_map(|sources| sources.file);
        keys.chain(volume.or(token_file))
    }

    /// The key's id, its secret, and the session token.
    pub(super) fn sources(&self) -> [Sources<'_>; 3] {
        [
            Sources {
                key: "s3.access_key_id",
                inline: self.access_key_id.as_ref(),
                file: self.access_key_id_file.as_deref(),
                variable: self.access_key_id_env.as_deref(),
            },
            Sources {
                key: "s3.secret_access_key",
                inline: self.secret_access_key.as_ref(),
                file: self.secret_access_key_file.as_deref(),
                variable: self.secret_access_key_env.as_deref(),
            },
            Sources {
                key: "s3.session_token",
                inline: self.session_token.as_ref(),
                file: self.session_token_file.as_deref(),
                variable: self.session_token_env.as_deref(),
            },
        ]
    }

    /// The URL of the bucket itself.
    pub(super) fn bucket_url(&self) -> Result<String, Error> {
        let uri = self.endpoint.0.parse::<Uri>().unwrap_or_default();
        let bare = uri.path() == "/" && !self.endpoint.0.contains(['@', '?', '#']);
        let url = match (uri.scheme_str(), uri.authority(), &self.bucket) {
            (Some(scheme @ ("http" | "https")), Some(host), bucket) if bare => {
                match self.virtual_hosted {
                    true => format!("{scheme}://{bucket}.{host}"),
                    false => format!("{scheme}://{host}/{bucket}"),
                }
            }
            _ => String::new(),
        };
        // The signer parses it by stricter rules, and would panic on one that breaks them.
        match url::Url::parse(&url) {
            Ok(url) => Ok(url.as_str().trim_end_matches('/').into()),
            Err(_) => {
                refuse("s3.endpoint", "must be https://HOST[:PORT] or http://HOST[:PORT], no more")
            }
        }
    }

    /// Checks all that can be checked without reading a file or a variable.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        for (key, name) in [("s3.bucket", &self.bucket), ("s3.region", &self.region)] {
            if !is_plain(name) {
                return refuse(key, "takes 1 to 255 letters, digits, '-', '_' and '.'");
            }
        }
        if self.prefix.len() > 255 || !self.prefix.split('/').all(is_plain) {
            return refuse("s3.prefix", "takes names like a bucket's, joined by '/'");
        }
        if self.bucket_url()?.starts_with("http:") && self.ca.is_some() {
            return refuse("s3.ca", "needs an https endpoint");
        }
        for (Sources { key, inline, file, variable }, least) in
            self.sources().into_iter().zip([1, 1, 0])
        {
            let given = [inline.is_some(), file.is_some(), variable.is_some()];
            if self.role.is_some() {
                if given.contains(&true) {
                    return refuse(key, "cannot be given beside s3.role");
                }
            } else if !(least..=1).contains(&given.into_iter().filter(|given| *given).count()) {
                let name = key.trim_start_matches("s3.");
                let fault = format!(
                    "needs exactly one of {name}, {name}_file and {name}_env, or the table \
                     s3.role; credentials are looked for nowhere else"
                );
                return refuse(key, fault);
            }
        }
        self.role.as_ref().map_or(Ok(()), RoleConfig::validate)?;
        if self.max_size.is_some_and(|size| size < ByteSize::mib(1)) {
            return refuse("s3.max_size", "must be at least 1MiB; write it like \"2TiB\"");
        }
        if self.max_format == Some(0) {
            return refuse("s3.max_format", "must be at least 1");
        }
        if self.min_retention < Duration::from_secs(1) {
            return refuse("s3.min_retention", "must be at least 1s");
        }
        if !(self.min_retention..=MAX_DURATION).contains(&self.retention) {
            return refuse("s3.retention", "must be between min_retention and ten years");
        }
        Ok(())
    }
}

fn is_plain(name: &str) -> bool {
    (1..=255).contains(&name.len())
        && !matches!(name, "." | "..")
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}
