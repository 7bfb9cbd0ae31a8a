//! Credentials from the places that the config names, and from no other.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fmt};

use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;

use super::S3Config;
use super::config::{Sources, refuse};
use crate::Error;

/// Files are read again this often, so that keys can be replaced while the gateway runs.
const REREAD_INTERVAL: Duration = Duration::from_secs(10);
/// A session token takes a few KiB.
const MAX_BYTES: usize = 16 << 10;

pub(super) struct Credentials {
    config: S3Config,
    latest: Mutex<(Arc<AwsCredential>, Instant)>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Credentials(..)")
    }
}

impl Credentials {
    pub(super) fn load(config: &S3Config) -> Result<Self, Error> {
        Ok(Self { latest: Mutex::new((read_all(config)?, Instant::now())), config: config.clone() })
    }

    async fn at(&self, now: Instant) -> Arc<AwsCredential> {
        {
            let mut latest = self.latest.lock();
            if now.saturating_duration_since(latest.1) < REREAD_INTERVAL {
                return latest.0.clone();
            }
            latest.1 = now;
        }
        let config = self.config.clone();
        match tokio::task::spawn_blocking(move || read_all(&config)).await {
            Ok(Ok(credential)) => self.latest.lock().0 = credential,
            Ok(Err(error)) => tracing::warn!(%error, "keeping the bucket's earlier credentials"),
            Err(_stopping) => {}
        }
        self.latest.lock().0.clone()
    }
}

#[tonic::async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        Ok(self.at(Instant::now()).await)
    }
}

fn read_all(config: &S3Config) -> Result<Arc<AwsCredential>, Error> {
    let [key_id, secret_key, token] = config.sources().map(read);
    match (key_id?, secret_key?) {
        (Some(key_id), Some(secret_key)) => {
            Ok(Arc::new(AwsCredential { key_id, secret_key, token: token? }))
        }
        _ => refuse("s3", "needs an access_key_id and a secret_access_key"),
    }
}

/// An error leaves out the path and the variable's name, in case the secret stands in their place.
fn read(Sources { key, inline, file, variable }: Sources<'_>) -> Result<Option<String>, Error> {
    let text = match (inline, file, variable) {
        (Some(text), ..) => text.0.clone(),
        (_, Some(path), _) => read_file(path)
            .or_else(|cause| refuse(key, format!("cannot be read from its file: {cause}")))?,
        (.., Some(name)) => {
            env::var(name).or_else(|_| refuse(key, "is missing: its variable is not set"))?
        }
        _ => return Ok(None),
    };
    match one_word(&text) {
        Some(word) => Ok(Some(word.into())),
        None => refuse(key, "must be one word of visible ASCII characters, at most 16 KiB"),
    }
}

/// The text without the space around it, if a header can hold that.
pub(super) fn one_word(text: &str) -> Option<&str> {
    let word = text.trim_start_matches('\u{FEFF}').trim();
    let is_visible = word.bytes().all(|it| it.is_ascii_graphic());
    (!word.is_empty() && text.len() <= MAX_BYTES && is_visible).then_some(word)
}

pub(super) fn read_file(path: &Path) -> std::io::Result<String> {
    let mut text = String::new();
    File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_string(&mut text)?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_replaced_file_is_picked_up_and_a_broken_one_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let write = |text| std::fs::write(folder.path().join("key"), text).unwrap();
        let table = "endpoint = 'http://127.0.0.1'\nbucket = 'b'\n\
                     access_key_id = 'the-id'\nsecret_access_key_file = 'key'";
        let mut config: S3Config = toml::from_str(table).unwrap();
        config.resolve_paths(folder.path());
        write("first\n");
        let (credentials, start) = (Credentials::load(&config).unwrap(), Instant::now());
        assert_eq!(credentials.at(start).await.secret_key, "first");
        write("second");
        assert_eq!(credentials.at(start + REREAD_INTERVAL).await.secret_key, "second");
        write("");
        assert_eq!(credentials.at(start + REREAD_INTERVAL * 2).await.secret_key, "second");
        assert!(!format!("{config:?} {credentials:?}").contains("the-id"));
    }
}
