//! A count that the kernel keeps of the times that a limit was hit.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use super::field;

const MAX_BYTES: u64 = 64 << 10;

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
        let mut text = String::new();
        let _ = self
            .file
            .rewind()
            .and_then(|()| Read::take(&self.file, MAX_BYTES).read_to_string(&mut text));
        let now = self.key.map_or_else(|| text.trim().parse().ok(), |key| field(&text, key));
        let now = now.unwrap_or(self.seen);
        std::mem::replace(&mut self.seen, now) < now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_found_past_the_first_page() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let count = |kills| std::fs::write(&file, "other 1\n".repeat(900) + kills).unwrap();
        count("oom_kill 9\n");
        let mut counter = Counter::open(&file, Some("oom_kill")).unwrap();
        assert!(!counter.has_risen());
        count("oom_kill 10\n");
        assert!(counter.has_risen() && !counter.has_risen());
    }
}
