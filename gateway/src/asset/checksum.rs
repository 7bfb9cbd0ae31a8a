//! The `checksum.sri` qualifier: hashes in the form `ALGORITHM-BASE64`, of which one must match.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use headrace_cas::{Digest, DigestFunction, Hasher};
use ring::digest::{self, Context};
use tonic::Status;

const MAX_CHECKSUMS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Algorithm {
    /// One that can also name a blob.
    Store(DigestFunction),
    Other(&'static digest::Algorithm),
}

static ALGORITHMS: [(&str, Algorithm); 5] = [
    ("sha256", Algorithm::Store(DigestFunction::Sha256)),
    ("blake3", Algorithm::Store(DigestFunction::Blake3)),
    ("sha1", Algorithm::Other(&digest::SHA1_FOR_LEGACY_USE_ONLY)),
    ("sha384", Algorithm::Other(&digest::SHA384)),
    ("sha512", Algorithm::Other(&digest::SHA512)),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Checksum {
    name: &'static str,
    algorithm: Algorithm,
    hash: Vec<u8>,
}

impl Checksum {
    /// Reads a qualifier's value. As in Subresource Integrity, unknown algorithms and options are
    /// passed over. But one algorithm must be known, or nothing would be checked.
    pub(crate) fn parse_all(text: &str) -> Result<Vec<Self>, Status> {
        let refuse = |fault: String| Status::invalid_argument(format!("checksum.sri {fault}"));
        let mut checksums = Vec::new();
        for word in text.split_ascii_whitespace() {
            let (name, rest) = word.split_once('-').unwrap_or((word, ""));
            let Some(&(name, algorithm)) = ALGORITHMS.iter().find(|it| it.0 == name) else {
                continue;
            };
            let hash_bytes = match algorithm {
                Algorithm::Store(_) => 32,
                Algorithm::Other(algorithm) => algorithm.output_len(),
            };
            let encoded = rest.split_once('?').map_or(rest, |it| it.0).trim_end_matches('=');
            let hash = STANDARD_NO_PAD.decode(encoded).ok().filter(|it| it.len() == hash_bytes);
            let malformed = || refuse(format!("needs {hash_bytes} bytes in base64 after {name}-"));
            checksums.push(Self { name, algorithm, hash: hash.ok_or_else(malformed)? });
            if checksums.len() > MAX_CHECKSUMS {
                return Err(refuse(format!("has more than {MAX_CHECKSUMS} hashes")));
            }
        }
        if checksums.is_empty() {
            return Err(refuse("has no sha256, sha384, sha512, sha1 or blake3 hash".into()));
        }
        Ok(checksums)
    }

    /// The hash of the blob that has this checksum, if `function` is its algorithm.
    pub(super) fn as_hash_of(&self, function: DigestFunction) -> Option<String> {
        (self.algorithm == Algorithm::Store(function)).then(|| hex(&self.hash))
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.name, STANDARD.encode(&self.hash))
    }
}

fn hex(hash: &[u8]) -> String {
    hash.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Checks data that comes in pieces against one checksum.
pub(super) struct Verifier {
    expected: Checksum,
    state: State,
}

enum State {
    /// The store hashes the blob in the same way.
    SameAsDigest,
    Store(Hasher),
    Other(Context),
}

impl Verifier {
    /// For a blob whose digest is made with `function`.
    pub(super) fn new(expected: &Checksum, function: DigestFunction) -> Self {
        let state = match expected.algorithm {
            Algorithm::Store(own) if own == function => State::SameAsDigest,
            Algorithm::Store(own) => State::Store(Hasher::new(own)),
            Algorithm::Other(algorithm) => State::Other(Context::new(algorithm)),
        };
        Self { expected: expected.clone(), state }
    }

    pub(super) fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            State::SameAsDigest => {}
            State::Store(hasher) => hasher.update(data),
            State::Other(context) => context.update(data),
        }
    }

    /// The checksum, if the data has it.
    pub(super) fn finish(self, digest: Digest) -> Option<Checksum> {
        let actual = match self.state {
            State::SameAsDigest => digest.hex(),
            State::Store(hasher) => hasher.finish().hex(),
            State::Other(context) => hex(context.finish().as_ref()),
        };
        (actual == hex(&self.expected.hash)).then_some(self.expected)
    }
}
