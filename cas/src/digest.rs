//! The names of blobs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::{fmt, io};

use sha2::Digest as _;

use crate::proto::reapi;
use crate::proto::reapi::digest_function::Value;
use crate::{Error, Result};

/// A hash function that names blobs. One action uses one function, outputs included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DigestFunction {
    /// SHA-256, which a request that names no function means.
    #[default]
    Sha256,
    /// BLAKE3.
    Blake3,
}

impl DigestFunction {
    /// Every function.
    pub const ALL: &[Self] = &[Self::Sha256, Self::Blake3];

    /// Reads a request's `digest_function` field.
    pub fn from_proto(value: i32) -> Result<Self> {
        let name = match Value::try_from(value) {
            Ok(Value::Unknown | Value::Sha256) => return Ok(Self::Sha256),
            Ok(Value::Blake3) => return Ok(Self::Blake3),
            Ok(other) => other.as_str_name().to_owned(),
            Err(_) => value.to_string(),
        };
        Err(Error::Invalid(format!("digest function {name} is unsupported; use SHA256 or BLAKE3")))
    }

    /// The value for a `digest_function` field.
    pub fn to_proto(self) -> i32 {
        match self {
            Self::Sha256 => Value::Sha256 as i32,
            Self::Blake3 => Value::Blake3 as i32,
        }
    }

    /// The lowercase name, as in resource names.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Blake3 => "blake3",
        }
    }
}

/// A blob's hash and size, known to be well formed. Displays as `hash/size`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest {
    function: DigestFunction,
    hash: [u8; 32],
    size_bytes: u64,
}

impl Digest {
    /// Hashes `data`.
    pub fn of(function: DigestFunction, data: &[u8]) -> Self {
        let mut hasher = Hasher::new(function);
        hasher.update(data);
        hasher.finish()
    }

    /// Hashes a whole file, whatever its cursor. Blocks.
    pub fn of_file(function: DigestFunction, file: &File) -> io::Result<Self> {
        let mut hasher = Hasher::new(function);
        let mut buffer = vec![0; file.metadata()?.len().clamp(1 << 10, 256 << 10) as usize];
        loop {
            match file.read_at(&mut buffer, hasher.size_bytes) {
                Ok(0) => return Ok(hasher.finish()),
                Ok(read) => hasher.update(&buffer[..read]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Checks a hash in lowercase hex, and a size.
    pub fn parse(function: DigestFunction, hex: &str, size_bytes: i64) -> Result<Self> {
        let mut hash = [0; 32];
        if hex::decode_to_slice(hex, &mut hash).is_err()
            || hex.bytes().any(|byte| byte.is_ascii_uppercase())
        {
            let shown: String = hex.chars().take(130).collect();
            return Err(Error::Invalid(format!(
                "hash {shown:?} is not {}: expected 64 lowercase hex digits",
                function.name()
            )));
        }
        let size_bytes = u64::try_from(size_bytes)
            .map_err(|_| Error::Invalid(format!("digest {hex} has the size {size_bytes}")))?;
        Ok(Self { function, hash, size_bytes })
    }

    pub(crate) fn from_hash(function: DigestFunction, hash: [u8; 32], size_bytes: u64) -> Self {
        Self { function, hash, size_bytes }
    }

    pub(crate) fn hash(&self) -> [u8; 32] {
        self.hash
    }

    /// Checks a digest from a message.
    pub fn from_proto(function: DigestFunction, digest: &reapi::Digest) -> Result<Self> {
        Self::parse(function, &digest.hash, digest.size_bytes)
    }

    /// Checks a digest field that must be set. `field` names it in the error.
    pub fn required(
        function: DigestFunction,
        digest: Option<&reapi::Digest>,
        field: &str,
    ) -> Result<Self> {
        let digest = digest.ok_or_else(|| Error::Invalid(format!("{field} is not set")))?;
        Self::from_proto(function, digest)
            .map_err(|cause| Error::Invalid(format!("{field}: {cause}")))
    }

    /// The digest for a message.
    pub fn to_proto(&self) -> reapi::Digest {
        reapi::Digest { hash: self.hex(), size_bytes: self.size_bytes as i64 }
    }

    /// The function that made the hash.
    pub fn function(&self) -> DigestFunction {
        self.function
    }

    /// The hash in lowercase hex.
    pub fn hex(&self) -> String {
        hex::encode(self.hash)
    }

    /// The blob's length.
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// Whether this names the empty blob, which every store has without an upload.
    pub fn is_empty(&self) -> bool {
        self.size_bytes == 0 && *self == Self::of(self.function, &[])
    }

    /// The resource name `blobs/[function/]hash/size`.
    pub fn blob_name(&self) -> String {
        match self.function {
            DigestFunction::Sha256 => format!("blobs/{self}"),
            other => format!("blobs/{}/{self}", other.name()),
        }
    }

    /// Checks that `data` is the blob that this names.
    pub fn verify(&self, data: &[u8]) -> Result<()> {
        self.expect(Self::of(self.function, data))
    }

    pub(crate) fn expect(&self, actual: Self) -> Result<()> {
        if actual == *self {
            return Ok(());
        }
        let function = self.function.name();
        Err(Error::Invalid(format!(
            "digest mismatch: {self} has data whose {function} is {actual}"
        )))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.hex(), self.size_bytes)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{self}", self.function.name())
    }
}

/// Makes a [`Digest`] of data that comes in pieces.
#[derive(Clone, Debug)]
pub struct Hasher {
    state: State,
    size_bytes: u64,
}

#[derive(Clone, Debug)]
enum State {
    Sha256(sha2::Sha256),
    Blake3(Box<blake3::Hasher>),
}

impl Hasher {
    /// A hasher that has seen nothing.
    pub fn new(function: DigestFunction) -> Self {
        let state = match function {
            DigestFunction::Sha256 => State::Sha256(sha2::Sha256::new()),
            DigestFunction::Blake3 => State::Blake3(Box::default()),
        };
        Self { state, size_bytes: 0 }
    }

    /// Adds the next piece.
    pub fn update(&mut self, data: &[u8]) {
        self.size_bytes += data.len() as u64;
        match &mut self.state {
            State::Sha256(state) => state.update(data),
            State::Blake3(state) => _ = state.update(data),
        }
    }

    /// The digest of the pieces so far.
    pub fn finish(&self) -> Digest {
        let (function, hash) = match &self.state {
            State::Sha256(state) => (DigestFunction::Sha256, state.clone().finalize().into()),
            State::Blake3(state) => (DigestFunction::Blake3, state.finalize().into()),
        };
        Digest { function, hash, size_bytes: self.size_bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_match_the_published_vectors() {
        assert_eq!(
            Digest::of(DigestFunction::Sha256, b"abc").blob_name(),
            "blobs/ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad/3"
        );
        assert_eq!(
            Digest::of(DigestFunction::Blake3, b"").blob_name(),
            "blobs/blake3/af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262/0"
        );
    }

    #[test]
    fn malformed_digests_are_refused() {
        let good = Digest::of(DigestFunction::Sha256, b"abc");
        let parse = |hex: &str, size| Digest::parse(DigestFunction::Sha256, hex, size);
        assert_eq!(parse(&good.hex(), 3).unwrap(), good);
        assert!(parse(&good.hex(), -1).is_err());
        for hex in ["", &good.hex().to_uppercase(), &good.hex()[..40], &"../".repeat(22)[..64]] {
            assert!(parse(hex, 3).is_err(), "{hex}");
        }
        assert!(!parse(&good.hex(), 0).unwrap().is_empty());
    }
}
