//! What the store files a value under.

use crate::Digest;

/// Names a blob or a cached result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Key {
    Blob(Digest),
    /// The SHA-256 of the text that says whose result it is.
    Result(Digest),
}

impl Key {
    /// The word for its kind in a name, and its digest.
    pub(super) fn parts(self) -> (&'static str, Digest) {
        match self {
            Self::Blob(digest) => (digest.function().name(), digest),
            Self::Result(digest) => ("result", digest),
        }
    }

    /// Whether `value` is whole, and belongs under this key.
    pub(super) fn matches(self, value: &[u8]) -> bool {
        match self {
            Self::Blob(digest) => digest.verify(value).is_ok(),
            Self::Result(digest) => super::results::is_intact(digest, value),
        }
    }
}
