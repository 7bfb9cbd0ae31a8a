//! The names of objects.
//!
//! ```text
//! v1/data/<generation>/<hash>-<size>.sha256   a blob, as it is
//! v1/data/<generation>/<hash>-<size>.result   an action cache entry, as on the disk
//! v1/state/begun-<generation>                 written when the generation was announced
//! v1/state/wrote-<generation>-<writer>-<n>    one run of a gateway put n bytes in it
//! v1/state/clock                              written before each listing, to read the time
//! v1/state/damaged                            written when a damaged object was removed
//! ```
//!
//! The objects under `state` are *markers*. They are empty, so that one listing tells all. The hash
//! comes first in a name because S3 spreads load by the start of a key.

use object_store::path::Path;

use crate::store::Key;

pub(super) const DATA: &str = "v1/data";
pub(super) const STATE: &str = "v1/state";

pub(super) fn object(generation: u64, key: Key) -> Path {
    let (kind, digest) = key.parts();
    format!("{DATA}/{generation}/{}-{}.{kind}", digest.hex(), digest.size_bytes()).into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Marker {
    Begun { generation: u64 },
    Wrote { generation: u64, writer: u64, bytes: u64 },
    Clock,
    Damaged,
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
        for marker in [Marker::Begun { generation: 4 }, wrote, Marker::Clock, Marker::Damaged] {
            let name = match marker {
                Marker::Begun { .. } => "v1/state/begun-4",
                Marker::Wrote { .. } => "v1/state/wrote-1-2-3",
                Marker::Clock => "v1/state/clock",
                Marker::Damaged => "v1/state/damaged",
            };
            assert_eq!((marker.path().as_ref(), Marker::parse(&name.into())), (name, Some(marker)));
        }
    }
}
