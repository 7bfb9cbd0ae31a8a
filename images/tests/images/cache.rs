//! The size of the cache, and what it keeps through a restart.

use std::os::unix::fs::MetadataExt;

use bytesize::ByteSize;

use super::*;

/// With room for two of the images that [`push`] makes.
fn small() -> Rig {
    Rig::with(|config| config.cache_size = ByteSize::kib(250))
}

fn push(rig: &Rig, letter: &str) -> String {
    rig.registry.push(&format!("{letter}:1"), &saying(&letter.repeat(100_000)))
}

fn cached(rig: &Rig) -> String {
    let first = |it: &PathBuf| fs::read_to_string(it.join("text")).ok()?.chars().next();
    let mut letters: Vec<_> = rig.layers().iter().filter_map(first).collect();
    letters.sort_unstable();
    letters.into_iter().collect()
}

#[test]
fn the_layer_that_was_unused_longest_goes_first_and_comes_back_when_needed() {
    let rig = small();
    let [a, b, c] = ["a", "b", "c"].map(|letter| push(&rig, letter));
    for reference in [&a, &b, &a, &c] {
        rig.get(reference).unwrap();
    }
    assert_eq!(cached(&rig), "ac");
    assert!(text(rig.get(&b)).starts_with('b'));
    assert_eq!(cached(&rig), "bc");
}

#[test]
fn an_image_in_use_stays_until_it_is_let_go() {
    let rig = small();
    let [_a, b, _c] = ["a", "b", "c"].map(|letter| rig.get(&push(&rig, letter)).unwrap());
    assert_eq!(cached(&rig), "abc");
    drop(b);
    eventually("an eviction", || cached(&rig) == "ac");
}

#[test]
fn an_image_that_is_larger_than_the_cache_is_refused_however_well_it_compresses() {
    let rig = small();
    for compression in ["", "zstd"] {
        let large = Layer::default().file("text", vec![0; 1 << 20]).tar();
        let image = made::Image::of([]).with_tar(large, compression);
        refused(rig.get(&rig.registry.push("a:1", &image)), "over the cache_size");
    }
    let many = (0..100).fold(Layer::default(), |layer, n| layer.file(&n.to_string(), ""));
    refused(rig.get(&rig.registry.push("a:1", &made::Image::of([many]))), "over the cache_size");
    assert_eq!(rig.layers().len(), 0);
}

#[test]
fn a_restart_keeps_whole_layers_and_no_others() {
    let mut rig = Rig::new();
    let images = ["whole", "unrecorded", "torn"].map(saying);
    let references = [0, 1, 2].map(|n| rig.registry.push(&format!("a:{n}"), &images[n]));
    let folders = references.each_ref().map(|it| rig.get(it).unwrap().layers()[0].clone());
    // As a crash while unpacking, and a power cut while recording, leave them.
    fs::remove_file(folders[1].with_extension("json")).unwrap();
    fs::write(folders[2].with_extension("json"), r#"{"format":1,"#).unwrap();
    folders[1..].iter().for_each(|it| fs::write(it.join("text"), "").unwrap());
    rig.restart();
    assert_eq!(rig.layers(), folders[..1]);
    assert_eq!(references.map(|it| text(rig.get(&it))), ["whole", "unrecorded", "torn"]);
    assert_eq!(images.map(|it| rig.registry.downloads(&it.layers[0])), [1, 2, 2]);
    assert_eq!(folders[0].parent().unwrap().metadata().unwrap().mode() & 0o777, 0o700);

    rig.config.cache_size = ByteSize::kib(10);
    rig.restart();
    assert_eq!(rig.layers().len(), 1);
}
