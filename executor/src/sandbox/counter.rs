//! A count that the kernel keeps of the times that a limit was hit.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::field;

#[derive(Debug)]
pub(super) struct Counter {
    file: File,
    /// `None` if the file holds just the number.
    key: Option<&'static str>,
    seen: u64,
}

impl Counter {
    pub(super) fn open(path: impl AsRef<Path>, key: Option<&'static str>) -> io::Result<Self> {
        let mut counter = Self { file: File::open(path)?, key, seen: 0 };
        counter.has_risen();
        Ok(counter)
    }

    /// Since the last call.
    pub(super) fn has_risen(&mut self) -> bool {
        let mut text = [0; 4096];
        let len = self.file.read_at(&mut text, 0).unwrap_or(0);
        let text = String::from_utf8_lossy(&text[..len]);
        let now = self.key.map_or_else(|| text.trim().parse().ok(), |key| field(&text, key));
        let now = now.unwrap_or(self.seen);
        std::mem::replace(&mut self.seen, now) < now
    }
}
