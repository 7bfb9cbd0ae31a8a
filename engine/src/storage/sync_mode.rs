//! How long a reply waits for the disk.

use std::fmt;
use std::str::FromStr;

/// When the log is synced. In every mode a change is written before its reply leaves, so only a
/// crash of the whole machine tells them apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SyncMode {
    /// Before every reply. No acknowledged change is lost.
    #[default]
    Always,
    /// Every 100 ms. A power cut may lose the changes since.
    Interval,
    /// Only at the end of a segment, for a snapshot and on a clean stop.
    Never,
}

impl FromStr for SyncMode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        [Self::Always, Self::Interval, Self::Never]
            .into_iter()
            .find(|mode| mode.to_string() == text)
            .ok_or_else(|| format!("{text:?} is not a sync mode: use always, interval or never"))
    }
}

impl fmt::Display for SyncMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Always => "always",
            Self::Interval => "interval",
            Self::Never => "never",
        })
    }
}
