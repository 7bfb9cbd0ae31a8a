//! What an archive can and cannot put on the disk.

use std::os::unix::fs::{FileTypeExt, MetadataExt};

use headrace_test_registry::EntryType;

use super::*;

fn layer() -> Layer {
    Layer::default()
}

/// For a rig that checks each request anew.
fn unpack(rig: &Rig, tar: Vec<u8>) -> Result<Image, Error> {
    rig.get(&rig.registry.push("a:1", &made::Image::of([]).with_tar(tar, "")))
}

fn rig() -> Rig {
    Rig::with(|config| config.recheck_after = Duration::ZERO)
}

#[test]
fn no_entry_reaches_outside_its_layer() {
    let rig = rig();
    let outside = rig.folder.path().join("outside");
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("text"), "untouched").unwrap();
    let (folder, file) = (outside.to_str().unwrap(), &format!("{}/text", outside.display()));
    let linked = || layer().symlink("out", folder);
    for (layer, cause) in [
        (layer().file("../../outside/text", "x"), "`..`"),
        (layer().attribute("path", "../../outside/text").file("a", "x"), "`..`"),
        (layer().hard_link("a", "../../outside/text"), "`..`"),
        (layer().hard_link("a", file), "no earlier file"),
        (linked().hard_link("a", "out/text"), "no earlier file"),
        (linked().file("out/text", "x"), "through a symlink"),
        (linked().file("out/.wh.text", ""), "through a symlink"),
        (linked().file("out/.wh..wh..opq", ""), "through a symlink"),
        (linked().hard_link("again", "out").file("again/new", "x"), "through a symlink"),
        (layer().file("a/b", "").symlink("a", folder).file("a/text", "x"), "through a symlink"),
        (layer().file(".wh...", ""), "whiteout of nothing"),
    ] {
        refused(unpack(&rig, layer.tar()), cause);
    }
    assert_eq!(rig.layers().len(), 0);

    for (layer, inside) in [
        (layer().file(file, "x"), &file[1..]),
        (layer().symlink("a", file).file("a", "x"), "a"),
        (layer().symlink("a", file).hard_link("b", "a").file("b", "x"), "b"),
        (linked().folder("out").file("out/text", "x"), "out/text"),
        (layer().symlink("a/out", folder).file("a", "x"), "a"),
    ] {
        let image = unpack(&rig, layer.tar()).unwrap();
        assert_eq!(fs::read_to_string(image.layers()[0].join(inside)).unwrap(), "x");
    }
    assert_eq!(fs::read_dir(&outside).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(file).unwrap(), "untouched");
    assert_eq!(fs::metadata(file).unwrap().nlink(), 1);
}

#[test]
fn only_content_times_and_the_right_to_run_are_kept() {
    let rig = rig();
    let layer = layer()
        .attribute("SCHILY.xattr.user.overlay.redirect", "/elsewhere")
        .entry(EntryType::Directory, "shut", 0o3000, "", b"")
        .attribute("SCHILY.xattr.user.overlay.metacopy", "")
        .entry(EntryType::Regular, "shut/setuid", 0o6700, "", b"program")
        .entry(EntryType::Block, "disk", 0o666, "", b"")
        .entry(EntryType::Fifo, "pipe", 0o666, "", b"")
        .entry(EntryType::Regular, "shut/secret", 0o002, "", b"data")
        .hard_link("unlisted/link", "./shut/secret")
        .hard_link("unlisted/link", "unlisted/link");
    let image = unpack(&rig, layer.tar()).unwrap();
    let path = |name| image.layers()[0].join(name);
    let found = |name| path(name).symlink_metadata().unwrap();
    for (name, mode, time) in [
        ("shut", 0o755, 1_000_000_000),
        ("shut/setuid", 0o755, 1_000_000_000),
        ("shut/secret", 0o644, 1_000_000_000),
        ("unlisted", 0o755, 0),
    ] {
        assert_eq!((found(name).mode() & 0o7777, found(name).mtime()), (mode, time), "{name}");
        let mut names = [0; 1024];
        let length = rustix::fs::listxattr(path(name), &mut names).unwrap();
        assert!(!String::from_utf8_lossy(&names[..length]).contains("overlay"), "{name}");
    }
    assert_eq!(found("unlisted/link").ino(), found("shut/secret").ino());
    for name in ["disk", "pipe"] {
        assert!(found(name).file_type().is_char_device() && found(name).rdev() == 0, "a whiteout");
    }
}

#[test]
fn a_malformed_or_outsize_archive_is_refused() {
    let rig = rig();
    let cut = layer().file("a", [1; 2000]).tar()[..1024].to_vec();
    let padded = [layer().tar(), vec![0; 17 << 20]].concat();
    for (tar, cause) in [
        (vec![7; 2000], "malformed"),
        (vec![0x1f, 0x8b, 8, 0, 0], "malformed"),
        (cut, "ends inside it"),
        (padded, "too long a header or padding"),
        (layer().file(&"a".repeat(2 << 20), "").tar(), "too long a header"),
        (layer().file(&"a".repeat(256), "").tar(), "over 255 bytes"),
        (layer().file(&"a/".repeat(101), "").tar(), "over 100 deep"),
        (layer().file(&"a".repeat(2049), "").tar(), "over 2048 bytes"),
        (layer().symlink("a", "").tar(), "its target"),
        (layer().symlink(".", "a").tar(), "must be a folder"),
        (layer().file("a/.wh.", "").tar(), "whiteout of nothing"),
        (layer().file(".wh.a/b", "").tar(), "beneath a whiteout"),
        (layer().file(".wh.a", "").hard_link("b", "a").tar(), "no earlier file"),
        (layer().attribute("GNU.sparse.major", "1").file("a", "").tar(), "sparse"),
    ] {
        refused(unpack(&rig, tar), cause);
    }
}
