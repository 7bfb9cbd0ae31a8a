//! A text file that someone wrote, and errors that point into it.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::decode::decode;
use crate::failure::Failure;

/// Twice the largest frame, and twice again for UTF-16: nothing that could be sent is refused.
const MAX_FILE_BYTES: u64 = 256 << 20;

/// What comes with text copied from a web page, and cannot be seen for what it is.
const LOOKALIKES: [(&[char], &str); 3] = [
    (&['\u{A0}', '\u{202F}'], "a no-break space"),
    (&['\u{200B}', '\u{FEFF}'], "a zero-width space"),
    (&['\u{2018}', '\u{2019}', '\u{201C}', '\u{201D}'], "curly quotes"),
];

#[derive(Clone, Default)]
pub(crate) struct Source {
    pub(crate) name: String,
    pub(crate) text: String,
}

impl Source {
    /// Reads a file, or standard input for `-`.
    pub(crate) fn read(path: &Path) -> Result<Self, Failure> {
        let name = if path == "-" { "stdin".into() } else { path.display().to_string() };
        Self::from_bytes(name, Self::read_bytes(path)?)
    }

    pub(crate) fn from_bytes(name: String, bytes: Vec<u8>) -> Result<Self, Failure> {
        match decode(bytes) {
            Ok(text) => Ok(Self { name, text }),
            Err(error) => Err(Failure::new(format!(
                "{name}:{}: this is not UTF-8 or UTF-16 text; save the file as UTF-8",
                error.line
            ))),
        }
    }

    /// Reads a file, or standard input for `-`, as it is.
    pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>, Failure> {
        let unreadable = |cause| Failure::new(format!("cannot read {}: {cause}", path.display()));
        let input: Box<dyn Read> = if path == "-" {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path).map_err(unreadable)?)
        };
        let mut bytes = Vec::new();
        input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            return Err(unreadable(io::Error::other("it is over the limit of 256 MiB")));
        }
        Ok(bytes)
    }

    /// An error at a line, counted from 1.
    pub(crate) fn error(&self, line: usize, cause: impl Display) -> Failure {
        let cause = cause.to_string();
        let mut cause = suggest_key(&cause).unwrap_or(cause);
        let text = self.text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        if let Some((_, what)) = LOOKALIKES.iter().find(|(chars, _)| text.contains(*chars)) {
            cause = format!("{cause} (the line has {what})");
        }
        Failure::new(format!("{}:{line}: {cause}", self.name))
    }

    /// An error at a byte offset.
    pub(crate) fn error_at(&self, offset: usize, cause: impl Display) -> Failure {
        let before = self.text.bytes().take(offset);
        self.error(1 + before.filter(|&byte| byte == b'\n').count(), cause)
    }
}

/// Shortens serde's "unknown field `x`, expected one of …" to the likely key, if there is one.
fn suggest_key(cause: &str) -> Option<String> {
    let (head, expected) = cause.split_once("`, expected ")?;
    let (_, unknown) = head.split_once("unknown ")?.1.split_once('`')?;
    let keys = expected.trim_start_matches("one of ").split([',', ' ', '`']);
    let advice = did_you_mean(unknown, keys.filter(|key| !key.is_empty() && *key != "or"));
    (!advice.is_empty()).then(|| format!("{head}`{advice}"))
}

/// `; did you mean …?` with the nearest of `known`, or nothing if none is near.
pub(crate) fn did_you_mean<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let typed = typed.to_lowercase();
    let scored = known.into_iter().map(|word| (strsim::jaro(&typed, &word.to_lowercase()), word));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, word)) if score > 0.8 => format!("; did you mean `{word}`?"),
        _ => String::new(),
    }
}
