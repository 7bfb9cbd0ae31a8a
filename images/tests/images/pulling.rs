//! Formats, digests, shared pulls and a registry's faults.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::FutureExt;
use futures_util::future::join_all;
use headrace_test_registry::{Blob, Response};

use super::*;

#[test]
fn every_kind_of_image_is_pulled_by_tag_by_digest_and_through_an_index() {
    let rig = Rig::new();
    for (is_docker, compression) in [(false, ""), (false, "gzip"), (false, "zstd"), (true, "gzip")]
    {
        let name = format!("v{is_docker}{compression}");
        let image = made::Image { is_docker, ..made::Image::of([]) }
            .with_tar(Layer::default().file("text", &name).tar(), compression);
        let mut foreign = made::Image { is_docker, ..saying("foreign") };
        foreign.config["architecture"] = "mips".into();
        assert_eq!(text(rig.get(&rig.registry.push(&format!("a/b:{name}"), &image))), name);
        let by_digest = format!("{}/a/b:ignored@{}", rig.registry.address, image.manifest().digest);
        assert_eq!(text(rig.get(&by_digest)), name);
        let index = made::Image::index(&[&foreign, &image]);
        assert_eq!(
            text(rig.get(&rig.registry.push_manifest(&format!("a/b:i{name}"), index))),
            name
        );
        assert_eq!(rig.registry.downloads(&image.layers[0]), 1);
    }
}

#[test]
fn what_cannot_run_here_is_refused_by_name() {
    let rig = Rig::new();
    let Rig { registry, .. } = &rig;
    let absent = format!("{}/absent:1", registry.address);
    refused(rig.get(&absent), &format!("image {absent}: {} answered 404", registry.address));
    assert_eq!(registry.requests("").len(), 1);

    let mut foreign = saying("");
    foreign.config["architecture"] = "mips".into();
    refused(rig.get(&registry.push("a:1", &foreign)), "it is for linux/mips");
    let index = made::Image::index(&[&foreign]);
    refused(rig.get(&registry.push_manifest("a:2", index)), "no image for linux/");
    let mut encrypted = saying("");
    encrypted.layers[0].media_type += "+encrypted";
    refused(rig.get(&registry.push("a:3", &encrypted)), "unknown type");
    refused(rig.get(&registry.push("a:4", &made::Image::of([]))), "0 layers");
    let deep = made::Image::of((0..257).map(|_| Layer::default()));
    refused(rig.get(&registry.push("a:5", &deep)), "257 layers");
    for (json, cause) in [
        ("<html>".into(), "manifest is malformed"),
        (r#"{"schemaVersion": 1, "fsLayers": []}"#.into(), "schema 2"),
        (" ".repeat(5 << 20), "over 4194304 bytes"),
    ] {
        refused(rig.get(&registry.push_manifest("a:6", Blob::new("text/plain", json))), cause);
    }
}

#[test]
fn every_digest_is_verified() {
    let rig = Rig::new();
    let Rig { registry, .. } = &rig;
    let (image, other) = (saying("right"), saying("wrong"));
    let swapped = |right: &Blob, wrong: &Blob| Blob { bytes: wrong.bytes.clone(), ..right.clone() };
    for (right, wrong) in image.blobs().iter().zip(other.blobs()) {
        let reference = registry.push("a:1", &image);
        registry.push_blob("a", swapped(right, &wrong));
        refused(rig.get(&reference), &format!("not {}", right.digest));
    }
    registry.push_blob("a", swapped(&image.layers[0], &saying(&"long".repeat(999)).layers[0]));
    refused(rig.get(&registry.push_manifest("a:1", image.manifest())), "longer than its stated");

    registry.push("a:1", &other);
    let by_tag = registry.push_manifest("a:1", swapped(&image.manifest(), &other.manifest()));
    let by_digest = format!("{by_tag}@{}", image.manifest().digest);
    let by_index = registry.push_manifest("a:2", made::Image::index(&[&image]));
    for reference in [by_tag, by_digest, by_index] {
        refused(rig.get(&reference), &format!("not {}", image.manifest().digest));
    }
    assert_eq!(rig.layers().len(), 0);

    let mixed = made::Image { config: other.config, ..image };
    refused(rig.get(&registry.push("a:3", &mixed)), "does not have the diff ID");
}

#[test]
fn all_who_wait_share_one_download_even_if_the_first_gives_up() {
    let rig = Rig::new();
    let image = saying("shared");
    let reference = rig.registry.push("a:1", &image).parse().unwrap();
    let gate = Arc::new(std::sync::RwLock::new(()));
    let (closed, waiting, layer) =
        (gate.write().unwrap(), gate.clone(), image.layers[0].digest.clone());
    rig.registry.intercept(move |request| {
        drop(request.line.contains(&layer).then(|| waiting.read()));
        None
    });
    let _inside = rig.runtime.enter();
    let ask = |tenant| {
        let mut asking = Box::pin(rig.images.get(&reference, tenant, None));
        assert!((&mut asking).now_or_never().is_none());
        asking
    };
    let first = ask("one");
    eventually("the download", || rig.registry.downloads(&image.layers[0]) == 1);
    let others = ["one", "one", "one", "two"].map(ask);
    drop((first, closed));
    for image in rig.runtime.block_on(join_all(others)) {
        assert_eq!(text(image), "shared");
    }
    assert_eq!(rig.registry.downloads(&image.layers[0]), 1);
    assert_eq!(rig.registry.requests("manifests").len(), 2, "one for each tenant");
}

#[test]
fn a_short_fault_is_ridden_out_and_a_long_one_is_not_the_images() {
    let rig = Rig::new();
    let image = saying("at last");
    let reference = rig.registry.push("a:1", &image);
    rig.registry.intercept(|_| Some(Response::new(503, [])));
    unavailable(rig.get(&reference), "a:1: 127.0.0.1");

    let (count, layer) = (AtomicUsize::new(0), image.layers[0].bytes.clone());
    rig.registry.intercept(move |_| match count.fetch_add(1, Ordering::Relaxed) {
        0 => Some(Response::new(429, []).header("retry-after", "1")),
        3 => Some(Response::new(200, layer.clone()).cut_short()),
        _ => None,
    });
    let started = Instant::now();
    assert_eq!(text(rig.get(&reference)), "at last");
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert_eq!(rig.registry.downloads(&image.layers[0]), 2);
}

#[test]
fn a_registry_that_cannot_be_reached_has_an_outage_only_if_it_is_known() {
    let mut rig = Rig::with(|config| config.plain_http.clear());
    let reference = rig.registry.push("a:1", &saying("plain"));
    // It speaks no TLS, and there is no falling back to plain HTTP.
    refused(rig.get(&reference), "cannot reach");
    assert_eq!(rig.registry.requests("").len(), 0);

    rig.config.registries = Some(vec![rig.registry.address.clone()]);
    rig.restart();
    unavailable(rig.get(&reference), "cannot reach");
}

#[test]
fn only_the_operators_registries_are_asked() {
    let rig = Rig::with(|it| it.registries = Some(vec![format!("{}/team", it.plain_http[0])]));
    refused(rig.get(&rig.registry.push("other/a:1", &saying(""))), "`registries`");
    assert_eq!(rig.registry.requests("").len(), 0);
    assert_eq!(text(rig.get(&rig.registry.push("team/a:1", &saying("ours")))), "ours");
}
