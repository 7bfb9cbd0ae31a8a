//! The layers of container images. The input is unpacked as a layer, and so is the archive that it
//! describes with a line `KIND PATH [TARGET]` for each entry: few random inputs have checksums.
#![no_main]

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use headrace_test_registry::{EntryType, Layer};

const MAX_SIZE: u64 = 4 << 20;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    check(input);
    let entry = |layer: Layer, line: &str| {
        let mut words = line.split(' ');
        let [kind, path, target] = std::array::from_fn(|_| words.next().unwrap_or_default());
        let kind = EntryType::new(kind.bytes().next().unwrap_or(b'0'));
        layer.entry(kind, path, 0o7777, target, if kind.is_file() { b"new" } else { b"" })
    };
    check(&String::from_utf8_lossy(input).lines().fold(Layer::default(), entry).tar());
});

fn check(blob: &[u8]) {
    let parent = tempfile::tempdir().unwrap();
    let [layer, beside] = ["layer", "beside"].map(|name| parent.path().join(name));
    fs::create_dir(&layer).and_then(|()| fs::write(&beside, "old")).unwrap();
    headrace_images::fuzz_layer(blob, &layer, MAX_SIZE);
    assert_eq!(fs::read_dir(&parent).unwrap().count(), 2, "an entry was made outside");
    assert_eq!(fs::read(&beside).unwrap(), b"old", "a file outside was changed");
    assert_eq!(beside.metadata().unwrap().nlink(), 1, "a file outside was linked");
    assert!(plain_size(&layer) <= MAX_SIZE);
}

/// The size of what lies at `path`, all of which must be harmless.
fn plain_size(path: &Path) -> u64 {
    let found = path.symlink_metadata().unwrap();
    let (kind, mode) = (found.file_type(), found.mode() & 0o7777);
    if kind.is_dir() {
        assert_eq!(mode, 0o755);
        return fs::read_dir(path).unwrap().map(|it| plain_size(&it.unwrap().path())).sum();
    }
    let is_whiteout = kind.is_char_device() && found.rdev() == 0;
    let is_plain = kind.is_file() && [0o644, 0o755].contains(&mode);
    assert!(is_plain || is_whiteout || kind.is_symlink(), "{found:?}");
    found.len() / found.nlink()
}
