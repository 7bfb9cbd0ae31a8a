//! Splitting a command line, as Bazel does, into what starts the tool and what it is asked to do.

use crate::fault::shortened;

const START_FLAG: &str = "--persistent_worker";
const MAX_DEPTH: usize = 16;
const MAX_FILES: usize = 1024;
const MAX_BYTES: u64 = 16 << 20;
pub(super) const MAX_ARGUMENTS: usize = 1 << 20;

/// Why flag files cannot be expanded.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum BadFlagFile {
    #[error("the flag file {0:?} is not among the inputs")]
    Absent(String),
    #[error("the flag file {0:?} is not UTF-8")]
    NotText(String),
    #[error("the flag file {0:?} cannot be read")]
    Unreadable(String),
    #[error("the flag files are nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("the flag files exceed {MAX_FILES} files, {MAX_BYTES} bytes or {MAX_ARGUMENTS} lines")]
    TooLarge,
}

/// The command that starts the persistent worker, and the arguments that name flag files.
pub(super) fn split(command: &[String]) -> (Vec<String>, Vec<&str>) {
    let (mut start, mut flag_files) = (Vec::new(), Vec::new());
    for argument in command {
        let mut prefixes = ["@", "-flagfile=", "--flagfile="].into_iter();
        let path = prefixes.find_map(|prefix| argument.strip_prefix(prefix));
        if !start.is_empty() && path.is_some_and(|path| !path.is_empty()) {
            flag_files.push(argument.as_str());
        } else {
            start.push(argument.clone());
        }
    }
    start.push(START_FLAG.into());
    (start, flag_files)
}

/// Where flag files come from.
pub(super) trait Source {
    /// The size of the file at `path`, if there is one.
    fn size_bytes(&self, path: &str) -> Option<u64>;
    fn read(&self, path: &str) -> Option<Vec<u8>>;
}

/// Replaces each `@file` by the file's lines, and so on within those.
pub(super) fn expand(arguments: &[&str], source: &impl Source) -> Result<Vec<String>, BadFlagFile> {
    let mut expansion = Expansion { source, arguments: Vec::new(), files: 0, size_bytes: 0 };
    arguments.iter().try_for_each(|argument| expansion.add(argument, 0))?;
    Ok(expansion.arguments)
}

struct Expansion<'a, S> {
    source: &'a S,
    arguments: Vec<String>,
    files: usize,
    size_bytes: u64,
}

impl<S: Source> Expansion<'_, S> {
    fn add(&mut self, argument: &str, depth: usize) -> Result<(), BadFlagFile> {
        // `@@` is an escape that the tool undoes, and `@repository//package` is a label.
        let is_file = |path: &&str| !path.starts_with('@') && !path.contains("//");
        let Some(path) = argument.strip_prefix('@').filter(is_file) else {
            if self.arguments.len() == MAX_ARGUMENTS {
                return Err(BadFlagFile::TooLarge);
            }
            self.arguments.push(argument.into());
            return Ok(());
        };
        if depth == MAX_DEPTH {
            return Err(BadFlagFile::TooDeep);
        }
        let text = self.read(path)?;
        // As in Java, a line ends with LF, CR or both.
        let text = text.replace("\r\n", "\n");
        text.split_terminator(['\n', '\r']).try_for_each(|line| self.add(line, depth + 1))
    }

    fn read(&mut self, path: &str) -> Result<String, BadFlagFile> {
        let name = || shortened(path).to_owned();
        let size_bytes = self.source.size_bytes(path).ok_or_else(|| BadFlagFile::Absent(name()))?;
        self.files += 1;
        self.size_bytes = self.size_bytes.saturating_add(size_bytes);
        if self.files > MAX_FILES || self.size_bytes > MAX_BYTES {
            return Err(BadFlagFile::TooLarge);
        }
        let bytes = self.source.read(path).ok_or_else(|| BadFlagFile::Unreadable(name()))?;
        String::from_utf8(bytes).map_err(|_| BadFlagFile::NotText(name()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl<const N: usize> Source for [(&str, &[u8]); N] {
        fn size_bytes(&self, path: &str) -> Option<u64> {
            Some(self.iter().find(|file| file.0 == path)?.1.len() as u64)
        }

        fn read(&self, path: &str) -> Option<Vec<u8>> {
            Some(self.iter().find(|file| file.0 == path)?.1.to_vec())
        }
    }

    #[test]
    fn flag_files_go_to_the_request_and_the_rest_starts_the_tool() {
        let command = ["@tool", "@a", "-x", "--flagfile=b", "-flagfile=c", "@", "--flagfile="];
        let command = command.map(String::from);
        let (start, flag_files) = split(&command);
        assert_eq!(start, ["@tool", "-x", "@", "--flagfile=", "--persistent_worker"]);
        assert_eq!(flag_files, ["@a", "--flagfile=b", "-flagfile=c"]);
    }

    #[test]
    fn lines_replace_their_file_but_escapes_and_labels_stay() {
        let files: [(_, &[u8]); 3] = [
            ("a", b"one two\r\n\n@b\n@@b\n@repo//x:y\n@empty\n--flagfile=b\n"),
            ("b", b"three\rfour"),
            ("empty", b""),
        ];
        let lines = ["one two", "", "three", "four", "@@b", "@repo//x:y", "--flagfile=b", "last"];
        assert_eq!(expand(&["@a", "last"], &files).unwrap(), lines);
    }

    #[test]
    fn expansion_is_bounded() {
        let (wide, large) = ("@empty\n".repeat(MAX_FILES), vec![b'x'; MAX_BYTES as usize + 1]);
        let lines = vec![b'\n'; MAX_ARGUMENTS + 1];
        let files: [(_, &[u8]); 6] = [
            ("loop", b"@loop"),
            ("wide", wide.as_bytes()),
            ("large", &large),
            ("lines", &lines),
            ("empty", b""),
            ("binary", b"\xff"),
        ];
        let refusal = |argument| expand(&[argument], &files).unwrap_err();
        assert_eq!(refusal("@loop"), BadFlagFile::TooDeep);
        assert_eq!(
            ["@wide", "@large", "@lines"].map(refusal),
            [const { BadFlagFile::TooLarge }; 3]
        );
        assert_eq!(refusal("@binary"), BadFlagFile::NotText("binary".into()));
        assert_eq!(refusal("@other"), BadFlagFile::Absent("other".into()));
    }
}
