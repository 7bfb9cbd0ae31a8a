//! A text file that someone wrote, and errors that point into it.

use std::fmt::Display;

use crate::decode::decode;

/// What comes with text copied from a web page, and cannot be seen for what it is.
const LOOKALIKES: [(&[char], &str); 3] = [
    (&['\u{A0}', '\u{202F}'], "a no-break space"),
    (&['\u{200B}', '\u{FEFF}'], "a zero-width space"),
    (&['\u{2018}', '\u{2019}', '\u{201C}', '\u{201D}'], "curly quotes"),
];

/// A mistake in a file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}:{line}: {cause}")]
#[non_exhaustive]
pub struct FileError {
    /// The file's name.
    pub file: String,
    /// The line of the mistake, counted from 1.
    pub line: usize,
    /// What is wrong there.
    pub cause: String,
}

/// A file's name and text.
#[derive(Clone, Debug, Default)]
pub struct SourceFile {
    name: String,
    text: String,
}

impl SourceFile {
    /// Decodes UTF-8, UTF-16 or UTF-32, with any system's line ends. Errors start with `name`.
    pub fn from_bytes(name: String, bytes: Vec<u8>) -> Result<Self, FileError> {
        match decode(bytes) {
            Ok(text) => Ok(Self { name, text }),
            Err(error) => {
                let cause = "this is not UTF-8 or UTF-16 text; save the file as UTF-8".into();
                Err(FileError { file: name, line: error.line, cause })
            }
        }
    }

    /// The text, with `\n` as every line end.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// An error at a line, counted from 1.
    pub fn error(&self, line: usize, cause: impl Display) -> FileError {
        let mut cause = cause.to_string();
        let text = self.text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        if let Some((_, what)) = LOOKALIKES.iter().find(|(chars, _)| text.contains(*chars)) {
            cause = format!("{cause} (the line has {what})");
        }
        FileError { file: self.name.clone(), line, cause }
    }

    /// An error at a byte offset.
    pub fn error_at(&self, offset: usize, cause: impl Display) -> FileError {
        let before = self.text.bytes().take(offset);
        self.error(1 + before.filter(|&byte| byte == b'\n').count(), cause)
    }
}
