//! The names of the files in a data folder.

use std::fmt;

/// Ends the name of a file that is still being written, or waits to be written over.
pub(super) const DRAFT_SUFFIX: &str = ".tmp";

/// A finished file. Any other name in the folder is left alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    /// Not part of the data, so no listing has it.
    Identity,
    Mark,
    /// By the index of the last batch that it covers.
    Snapshot(u64),
    /// By number, from 1.
    Segment(u64),
}

impl Name {
    /// The finished files among `texts`, in order.
    pub(super) fn sorted(texts: &[String]) -> Vec<Self> {
        let mut names: Vec<_> = texts.iter().filter_map(|text| Self::parse(text)).collect();
        names.sort_unstable();
        names
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let number = text.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0);
        [Self::Mark, Self::Snapshot(number), Self::Segment(number)]
            .into_iter()
            .find(|name| name.to_string() == text)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Identity => f.write_str("member.id"),
            Self::Mark => f.write_str("synced.mark"),
            Self::Snapshot(index) => write!(f, "snapshot-{index:016}.snap"),
            Self::Segment(number) => write!(f, "log-{number:010}.wal"),
        }
    }
}
