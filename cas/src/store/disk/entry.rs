//! The index's keys and values.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::store::Key;
use crate::{Digest, DigestFunction};

pub(in crate::store) const NAME_BYTES: usize = 33;
const KINDS: [(Kind, &str); 3] =
    [(Kind::Sha256, "sha256"), (Kind::Blake3, "blake3"), (Kind::Result, "result")];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Kind {
    Sha256,
    Blake3,
    Result,
}

/// A key without its size, so that a blob can be found by its hash alone. Names sort as their bytes do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::store) struct Name {
    hash: [u8; 32],
    kind: Kind,
}

impl From<Key> for Name {
    fn from(key: Key) -> Self {
        let (kind, digest) = match key {
            Key::Blob(digest) => match digest.function() {
                DigestFunction::Sha256 => (Kind::Sha256, digest),
                DigestFunction::Blake3 => (Kind::Blake3, digest),
            },
            Key::Result(digest) => (Kind::Result, digest),
        };
        Self { hash: digest.hash(), kind }
    }
}

impl Name {
    pub(in crate::store) fn to_bytes(self) -> [u8; NAME_BYTES] {
        let mut bytes = [self.kind as u8; NAME_BYTES];
        bytes[..32].copy_from_slice(&self.hash);
        bytes
    }

    pub(in crate::store) fn from_bytes(bytes: &[u8; NAME_BYTES]) -> Option<Self> {
        let [hash @ .., kind] = *bytes;
        Some(Self { hash, kind: KINDS.get(usize::from(kind))?.0 })
    }

    /// Reads the two parts of its text.
    pub(super) fn parse(kind: &str, hex: &str) -> Option<Self> {
        let hash = Digest::parse(DigestFunction::Sha256, hex, 0).ok()?.hash();
        Some(Self { hash, kind: KINDS.iter().find(|(_, word)| *word == kind)?.0 })
    }

    /// The key of a value of this size.
    pub(super) fn key(self, size_bytes: u64) -> Key {
        let digest = |function| Digest::from_hash(function, self.hash, size_bytes);
        match self.kind {
            Kind::Sha256 => Key::Blob(digest(DigestFunction::Sha256)),
            Kind::Blake3 => Key::Blob(digest(DigestFunction::Blake3)),
            Kind::Result => Key::Result(digest(DigestFunction::Sha256)),
        }
    }

    pub(in crate::store) fn is_result(self) -> bool {
        self.kind == Kind::Result
    }

    /// The folder in which format 1 keeps it.
    pub(super) fn shard(self) -> u8 {
        self.hash[0]
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", KINDS[self.kind as usize].1, hex::encode(self.hash))
    }
}

/// Where a value is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) size_bytes: u64,
    /// That of its pack or file.
    pub(super) serial: u64,
    pub(super) place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Place {
    /// In the record that starts at this offset.
    Packed(u32),
    File(Option<Checked>),
    /// In a file of format 1, whose name has this size. Its serial is of that format too.
    Old(u64),
}

/// A file is never synced, so it is trusted only in the run that wrote or hashed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Checked {
    pub(super) run: u64,
    /// Finds later damage at a fraction of the hash's cost.
    pub(super) crc: u32,
}

impl Entry {
    /// Whether it can be the value of `key`. A file that a power cut left short has another size.
    pub(super) fn fits(&self, key: Key) -> bool {
        !matches!(key, Key::Blob(digest) if digest.size_bytes() != self.size_bytes)
    }

    pub(super) fn is_old(&self) -> bool {
        matches!(self.place, Place::Old(_))
    }
}
