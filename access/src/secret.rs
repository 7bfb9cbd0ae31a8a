//! The text of a token.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use ring::rand::{SecureRandom, SystemRandom};

use crate::Unusable;

/// Nothing slows a caller who guesses, so a secret must be too long to guess.
const MIN_BYTES: usize = 16;
/// Fits a handshake frame and an HTTP header.
const MAX_BYTES: usize = 1024;
const MAX_FILE_BYTES: u64 = 4 << 20;

/// The text of a token. It has no `Display`, and its `Debug` output hides it.
#[derive(Clone)]
pub struct Secret(Arc<str>);

impl Secret {
    /// Takes 16 to 1024 visible ASCII characters. White space around them is dropped.
    pub fn new(text: &str) -> Result<Self, Unusable> {
        let text = text.trim_start_matches('\u{FEFF}').trim();
        if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Unusable("a secret is one word of visible ASCII characters".into()));
        }
        if !(MIN_BYTES..=MAX_BYTES).contains(&text.len()) {
            return Err(Unusable(format!(
                "a secret has {MIN_BYTES} to {MAX_BYTES} characters; \
                 `openssl rand -hex 32` makes a good one"
            )));
        }
        Ok(Self(text.into()))
    }

    /// Reads a file that holds only the secret. The error leaves out the path, in case someone
    /// gave the secret in its place.
    pub fn from_file(path: &Path) -> Result<Self, Unusable> {
        let bytes = read_small_file(path)
            .map_err(|cause| Unusable(format!("cannot read the secret's file: {cause}")))?;
        Self::new(&String::from_utf8_lossy(&bytes))
    }

    /// The text, to send to a server.
    pub fn expose(&self) -> &str {
        &self.0
    }

    pub(crate) fn random() -> Self {
        let mut bytes = [0; 32];
        SystemRandom::new().fill(&mut bytes).expect("the system has random numbers");
        Self(bytes.map(|byte| format!("{byte:02x}")).concat().into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Reads ASCII text. Dropping byte order marks and zeros makes that of UTF-16 the same.
pub(crate) fn read_small_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is over the limit of 4 MiB"));
    }
    Ok(match &bytes[..] {
        [0xEF, 0xBB, 0xBF, text @ ..] => text.into(),
        [0xFF, 0xFE, text @ ..] | [0xFE, 0xFF, text @ ..] => {
            text.iter().copied().filter(|&byte| byte != 0).collect()
        }
        _ => bytes,
    })
}
