//! The names that registries give to content.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::error::{Error, Result, refuse, shortened};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Digest([u8; 32]);

impl Digest {
    pub(crate) fn of(content: &[u8]) -> Self {
        Self(Sha256::digest(content).into())
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let mut hash = [0; 32];
        match text.strip_prefix("sha256:").map(|hex| hex::decode_to_slice(hex, &mut hash)) {
            Some(Ok(())) => Ok(Self(hash)),
            _ => refuse(format!("{:?} is not sha256: and 64 hex digits", shortened(text))),
        }
    }

    pub(crate) fn verify(self, found: Self) -> Result<()> {
        if self != found {
            return refuse(format!("the registry sent content with digest {found}, not {self}"));
        }
        Ok(())
    }
}

impl From<Sha256> for Digest {
    fn from(hasher: Sha256) -> Self {
        Self(hasher.finalize().into())
    }
}

impl TryFrom<String> for Digest {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::parse(&text)
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        digest.to_string()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", hex::encode(self.0))
    }
}
