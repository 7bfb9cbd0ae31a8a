//! Names and passwords for registries.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;
use std::{fmt, io};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;

use crate::error::{Error, Result};
use crate::reference::registry_name;

const MAX_FILE_SIZE: u64 = 1 << 20;

/// A name and a password for a registry. `Debug` shows neither.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Login {
    /// `NAME:PASSWORD`, as basic authentication sends it.
    pair: Vec<u8>,
}

impl Login {
    /// A login as `docker login` takes it.
    pub fn new(username: &str, password: &str) -> Self {
        Self { pair: format!("{username}:{password}").into() }
    }

    pub(crate) fn authorization(&self) -> String {
        format!("Basic {}", BASE64_STANDARD.encode(&self.pair))
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").finish_non_exhaustive()
    }
}

#[derive(Deserialize)]
struct DockerConfig {
    auths: BTreeMap<String, Entry>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    auth: String,
    username: String,
    password: String,
}

/// The logins in a Docker `config.json`, by registry. No error quotes a secret.
pub(crate) fn read_logins(path: &Path) -> Result<HashMap<String, Login>> {
    let bad = |cause: String| Error::Config(format!("logins_file {}: {cause}", path.display()));
    let file = File::open(path).map_err(|cause: io::Error| bad(cause.to_string()))?;
    let config: DockerConfig = serde_json::from_reader(BufReader::new(file.take(MAX_FILE_SIZE)))
        .map_err(|at| bad(format!("line {} does not fit Docker's config.json", at.line())))?;
    let read = |(key, entry): (String, Entry)| {
        // Docker writes some keys as URLs, such as `https://index.docker.io/v1/`.
        let host =
            key.split_once("://").map_or(&*key, |(_, url)| url.split('/').next().unwrap_or(url));
        let registry = registry_name(host).map_err(|cause| bad(cause.to_string()))?;
        let login = match BASE64_STANDARD.decode(&entry.auth) {
            Ok(pair) if pair.contains(&b':') => Login { pair },
            _ if !entry.username.is_empty() => Login::new(&entry.username, &entry.password),
            _ => return Err(bad(format!("{registry} has no name and password in the file"))),
        };
        Ok((registry, login))
    };
    config.auths.into_iter().map(read).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<HashMap<String, Login>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read_logins(file.path())
    }

    #[test]
    fn both_of_dockers_forms_are_read() {
        let logins = read(
            r#"{"auths": {"https://index.docker.io/v1/": {"auth": "YTpi"},
                          "r.test:5000": {"username": "c", "password": "d"}}}"#,
        );
        let expected = [("docker.io", Login::new("a", "b")), ("r.test:5000", Login::new("c", "d"))];
        assert_eq!(logins.unwrap(), expected.map(|(key, login)| (key.into(), login)).into());
    }

    #[test]
    fn an_error_quotes_no_secret() {
        for text in
            [r#"{"auths": {"r.test": "hush"}}"#, r#"{"auths": {"r.test": {"auth": "hush"}}}"#]
        {
            assert!(!read(text).unwrap_err().to_string().contains("hush"));
        }
    }
}
