//! The entry point for the fuzz target: each reader of the bucket's objects, on any bytes.

use bytes::Bytes;

use super::names::{self, Marker, PackName};
use super::pack::{self, Summary};

/// Whatever a reader accepts must be just what a gateway would have written.
pub fn bucket(input: &[u8]) {
    // No fuzzer can guess a CRC, so the input is also read with the right one before it.
    let sealed = [&crc32fast::hash(input).to_le_bytes(), input].concat();
    for bytes in [Bytes::copy_from_slice(input), sealed.into()] {
        if let Some(summary) = Summary::read(&bytes) {
            assert_eq!(summary.write(), bytes);
            summary.indexes.iter().for_each(|(pack, index)| check_index(*pack, index));
        }
        let entries = (1..=1024).find(|entries| pack::index_bytes(*entries) >= bytes.len());
        if let Some(pack) = entries.and_then(|entries| PackName::new(1 << 32, 2, entries)) {
            check_index(pack, &bytes);
        }
    }
    if let Some(path) = str::from_utf8(input).ok().map(object_store::path::Path::from) {
        if let Some(pack) = PackName::parse(&path) {
            assert_eq!(pack.path().filename(), path.filename());
        }
        if let Some(marker) = Marker::parse(&path) {
            assert_eq!(Marker::parse(&marker.path()), Some(marker));
        }
        _ = (names::parse_object(&path), names::parse_round(&path));
    }
}

fn check_index(pack: PackName, index: &Bytes) {
    if let Some(entries) = pack::read_index(pack, index) {
        assert_eq!(pack::write_index(entries.into_iter()), index);
    }
}
