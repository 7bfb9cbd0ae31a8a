//! The names of objects.
//!
//! ```text
//! v2/packs/<round>-<id>-<entries>             a pack; all three are in hex, of fixed width
//! v2/summaries/<round>                        the indexes of that round's packs
//! v2/data/<generation>/<hash>-<size>.<kind>   a value that is too large for a pack
//! v2/probe                                    written and deleted while packs cannot be written
//! v1/data/<generation>/<hash>-<size>.<kind>   a value of format 1, of any size
//! v1/state/begun-<generation>                 written when the generation was announced
//! v1/state/wrote-<generation>-<writer>-<n>    one run of a gateway put n bytes in it
//! v1/state/clock                              written before each listing, to read the time
//! v1/state/clock-2                            the same, by a gateway that allows format 2
//! v1/state/damaged                            written when a damaged object was removed
//! v1/state/id-<number>                        tells this bucket from another, or from an emptied one
//! v1/state/imported-<generation>-<part>-<t>   the log names these objects of format 1
//! v1/state/unreadable-<round>-<id>            a gateway found this pack's index damaged
//! ```
//!
//! The objects under `state` are *markers*. They are empty, so that one listing tells all. Both
//! formats share them, and so agree on generations. Format 1 passes over those that it does not know.
//! The hash comes first in a name because S3 spreads load by the start of a key.

use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::pack::MAX_ENTRIES;
use crate::store::Key;
use crate::{Digest, DigestFunction};

pub(super) const STATE: &str = "v1/state";
pub(super) const PACKS: &str = "v2/packs";
pub(super) const SUMMARIES: &str = "v2/summaries";
pub(super) const PROBE: &str = "v2/probe";
/// A generation of format 1 is imported in parts, by the first hex digit of the hash.
pub(super) const IMPORT_PARTS: u8 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Format {
    One,
    Two,
}

impl Format {
    pub(super) fn data(self) -> &'static str {
        match self {
            Self::One => "v1/data",
            Self::Two => "v2/data",
        }
    }
}

pub(super) fn object(format: Format, generation: u64, key: Key) -> Path {
    let (data, (kind, digest)) = (format.data(), key.parts());
    format!("{data}/{generation}/{}-{}.{kind}", digest.hex(), digest.size_bytes()).into()
}

pub(super) fn parse_object(path: &Path) -> Option<Key> {
    let (hash, rest) = path.filename()?.split_once('-')?;
    let (size, kind) = rest.split_once('.')?;
    let digest = |function| Digest::parse(function, hash, size.parse().ok()?).ok();
    match DigestFunction::ALL.iter().find(|function| function.name() == kind) {
        Some(function) => digest(*function).map(Key::Blob),
        None => digest(DigestFunction::Sha256).filter(|_| kind == "result").map(Key::Result),
    }
}

/// A round's upper half is the generation with which its packs are deleted.
pub(super) fn generation_of(round: u64) -> u64 {
    round >> 32
}

pub(super) fn first_round(generation: u64) -> u64 {
    generation << 32
}

/// The summary of a round, or what the names of its packs start with.
pub(super) fn of_round(folder: &str, round: u64) -> Path {
    format!("{folder}/{round:016x}").into()
}

/// That of a pack or a summary.
pub(super) fn parse_round(path: &Path) -> Option<u64> {
    u64::from_str_radix(path.filename()?.get(..16)?, 16).ok().filter(|round| *round < MAX_ROUND)
}

/// Leaves room to count on without overflow.
const MAX_ROUND: u64 = 1 << 63;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(super) struct PackName {
    pub(super) round: u64,
    /// Random, so that no two writes meet.
    pub(super) id: u64,
    /// So that one request for a range gets just the index.
    pub(super) entries: u16,
}

impl PackName {
    pub(super) fn new(round: u64, id: u64, entries: u16) -> Option<Self> {
        let is_sound = round < MAX_ROUND && (1..=MAX_ENTRIES).contains(&entries.into());
        is_sound.then_some(Self { round, id, entries })
    }

    fn filename(self) -> String {
        format!("{:016x}-{:016x}-{:03x}", self.round, self.id, self.entries)
    }

    pub(super) fn path(self) -> Path {
        format!("{PACKS}/{}", self.filename()).into()
    }

    pub(super) fn parse(path: &Path) -> Option<Self> {
        let name = path.filename()?;
        let mut numbers = name.split('-').map(|it| u64::from_str_radix(it, 16).ok());
        let mut next = || numbers.next().flatten();
        Self::new(next()?, next()?, next()?.try_into().ok()?).filter(|it| it.filename() == name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Marker {
    Begun {
        generation: u64,
    },
    Wrote {
        generation: u64,
        writer: u64,
        bytes: u64,
    },
    /// Shows that a gateway is there which needs format 1.
    Clock,
    Damaged,
    Clock2,
    Id(u64),
    /// It holds for as long as [`Clock`](Self::Clock) keeps this time.
    Imported {
        generation: u64,
        part: u8,
        clock_secs: u64,
    },
    /// Asks the gateways that have this pack's index to write its entries again.
    Unreadable {
        round: u64,
        id: u64,
    },
}

impl Marker {
    pub(super) fn path(self) -> Path {
        Path::from(match self {
            Self::Begun { generation } => format!("{STATE}/begun-{generation}"),
            Self::Wrote { generation, writer, bytes } => {
                format!("{STATE}/wrote-{generation}-{writer}-{bytes}")
            }
            Self::Clock => format!("{STATE}/clock"),
            Self::Damaged => format!("{STATE}/damaged"),
            Self::Clock2 => format!("{STATE}/clock-2"),
            Self::Unreadable { round, id } => format!("{STATE}/unreadable-{round}-{id}"),
            Self::Id(id) => format!("{STATE}/id-{id}"),
            Self::Imported { generation, part, clock_secs } => {
                format!("{STATE}/imported-{generation}-{part}-{clock_secs}")
            }
        })
    }

    pub(super) fn parse(path: &Path) -> Option<Self> {
        Some(match *path.filename()?.split('-').collect::<Vec<_>>() {
            ["begun", generation] => Self::Begun { generation: parse_generation(generation)? },
            ["wrote", generation, writer, bytes] => Self::Wrote {
                generation: parse_generation(generation)?,
                writer: writer.parse().ok()?,
                bytes: bytes.parse().ok()?,
            },
            ["clock"] => Self::Clock,
            ["damaged"] => Self::Damaged,
            ["clock", "2"] => Self::Clock2,
            ["unreadable", round, id] => {
                Self::Unreadable { round: round.parse().ok()?, id: id.parse().ok()? }
            }
            ["id", id] => Self::Id(id.parse().ok()?),
            ["imported", generation, part, clock_secs] => Self::Imported {
                generation: parse_generation(generation)?,
                part: part.parse().ok()?,
                clock_secs: clock_secs.parse().ok()?,
            },
            _ => return None,
        })
    }
}

/// Leaves room to count on without overflow.
pub(super) fn parse_generation(text: &str) -> Option<u64> {
    text.parse::<u32>().ok().map(u64::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gateways of different releases share a bucket.
    #[test]
    fn every_marker_keeps_its_format() {
        let wrote = Marker::Wrote { generation: 1, writer: 2, bytes: 3 };
        let imported = Marker::Imported { generation: 5, part: 6, clock_secs: 7 };
        let first = [Marker::Begun { generation: 4 }, wrote, Marker::Clock, Marker::Damaged];
        let unreadable = Marker::Unreadable { round: 9, id: 10 };
        for marker in first.into_iter().chain([Marker::Clock2, Marker::Id(8), imported, unreadable])
        {
            let name = match marker {
                Marker::Begun { .. } => "v1/state/begun-4",
                Marker::Wrote { .. } => "v1/state/wrote-1-2-3",
                Marker::Clock => "v1/state/clock",
                Marker::Damaged => "v1/state/damaged",
                Marker::Clock2 => "v1/state/clock-2",
                Marker::Id(_) => "v1/state/id-8",
                Marker::Imported { .. } => "v1/state/imported-5-6-7",
                Marker::Unreadable { .. } => "v1/state/unreadable-9-10",
            };
            assert_eq!((marker.path().as_ref(), Marker::parse(&name.into())), (name, Some(marker)));
        }
    }
}
