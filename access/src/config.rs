//! The `[[token]]` and `[tls]` tables of the config file.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use headrace_wire::check_name;
use serde::Deserialize;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserializer, IntoDeserializer, MapAccess, SeqAccess, Visitor};

use crate::{Role, Secret};

/// The unloaded form of an [`Access`](crate::Access): no file or variable has been read.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AccessConfig {
    /// `[[token]]`.
    pub token: Tokens,
    /// `[tls]`.
    pub tls: Option<TlsConfig>,
    /// Where relative paths start: the config file's folder.
    #[serde(skip)]
    pub folder: PathBuf,
}

/// The `[[token]]` tables.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(from = "Unquoted<Vec<Unquoted<TokenConfig>>>")]
pub struct Tokens(pub(crate) Vec<TokenConfig>);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[token]] table")]
pub(crate) struct TokenConfig {
    pub name: String,
    #[serde(default, deserialize_with = "inline_secret")]
    pub secret: Option<Secret>,
    pub secret_file: Option<PathBuf>,
    pub secret_env: Option<String>,
    pub roles: Vec<Role>,
    pub group: Option<String>,
}

/// The `[tls]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
    pub(crate) client_ca: Option<PathBuf>,
    pub(crate) peer_ca: Option<PathBuf>,
    #[serde(default)]
    pub(crate) client_roles: Vec<Role>,
}

/// A bad value in an [`AccessConfig`], with enough to find its line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{table}{}, `{key}`: {cause}", index.map(|i| format!(" {}", i + 1)).unwrap_or_default())]
#[non_exhaustive]
pub struct ConfigError {
    /// `token` or `tls`.
    pub table: &'static str,
    /// Which token, from 0.
    pub index: Option<usize>,
    /// The key in that table.
    pub key: &'static str,
    cause: String,
}

impl ConfigError {
    pub(crate) fn token(index: usize, key: &'static str, cause: impl Display) -> Self {
        Self { table: "token", index: Some(index), key, cause: cause.to_string() }
    }

    pub(crate) fn tls(key: &'static str, cause: impl Display) -> Self {
        Self { table: "tls", index: None, key, cause: cause.to_string() }
    }
}

impl AccessConfig {
    /// Checks all that can be checked without reading a file or a variable.
    pub fn validate(&self) -> Result<(), ConfigError> {
        let mut names = std::collections::HashSet::new();
        for (index, token) in self.token.0.iter().enumerate() {
            let refuse = |key, cause: &str| Err(ConfigError::token(index, key, cause));
            for (key, name) in [("name", Some(&token.name)), ("group", token.group.as_ref())] {
                if let Some(Err(refusal)) = name.map(|name| check_name("it", name)) {
                    return refuse(key, &refusal.message);
                }
            }
            if !names.insert(&token.name) {
                return refuse("name", "an earlier token has this name");
            }
            if token.roles.is_empty() {
                return refuse("roles", "a token needs at least one role");
            }
            let sources =
                [token.secret.is_some(), token.secret_file.is_some(), token.secret_env.is_some()];
            if sources.iter().filter(|&&given| given).count() != 1 {
                return refuse("secret", "give exactly one of secret, secret_file and secret_env");
            }
        }
        let Some(tls) = &self.tls else { return Ok(()) };
        match (tls.client_ca.is_some(), tls.client_roles.is_empty()) {
            (false, false) => Err(ConfigError::tls("client_roles", "it needs a client_ca")),
            (true, true) if self.token.0.is_empty() => Err(ConfigError::tls(
                "client_ca",
                "a certificate alone would allow nothing; add client_roles or a [[token]]",
            )),
            _ => Ok(()),
        }
    }

    /// The files that hold secrets and keys, which a sandbox must hide.
    pub fn private_files(&self) -> impl Iterator<Item = PathBuf> {
        let secrets = self.token.0.iter().filter_map(|token| token.secret_file.as_ref());
        secrets.chain(self.tls.as_ref().map(|tls| &tls.key)).map(|path| self.resolve(path))
    }

    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        self.folder.join(path)
    }
}

fn inline_secret<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Secret>, D::Error> {
    let text = Unquoted::<String>::deserialize(input)?.0;
    Secret::new(&text).map(Some).map_err(de::Error::custom)
}

impl From<Unquoted<Vec<Unquoted<TokenConfig>>>> for Tokens {
    fn from(list: Unquoted<Vec<Unquoted<TokenConfig>>>) -> Self {
        Self(list.0.into_iter().map(|token| token.0).collect())
    }
}

/// A value where someone may write a secret. serde would quote one of the wrong type.
struct Unquoted<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Unquoted<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(UnquotedVisitor(PhantomData)).map(Self)
    }
}

struct UnquotedVisitor<T>(PhantomData<T>);

const SHAPE: &str = "a token is a [[token]] table with a name, roles and a secret in quotes";

macro_rules! refuse_numbers {
    ($($visit:ident: $number:ty),*) => {$(
        fn $visit<E: de::Error>(self, _: $number) -> Result<T, E> {
            Err(E::custom(SHAPE))
        }
    )*};
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for UnquotedVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a [[token]] table")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, seq: A) -> Result<T, A::Error> {
        T::deserialize(SeqAccessDeserializer::new(seq))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        T::deserialize(text.into_deserializer()).map_err(|_: E| E::custom(SHAPE))
    }

    refuse_numbers!(visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128, visit_f64: f64);
}
