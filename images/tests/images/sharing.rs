//! The places and the disk space that all pulls share.

use std::sync::{Arc, RwLock};

use bytesize::ByteSize;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::*;

type Waiter<'a> = LocalBoxFuture<'a, Result<Image, Error>>;

/// Starts a pull, which has a waiter while the result lives.
fn ask<'a>(rig: &'a Rig, reference: String, tenant: &'a str) -> Waiter<'a> {
    let _inside = rig.runtime.enter();
    let mut waiter =
        async move { rig.images.get(&reference.parse()?, tenant, None).await }.boxed_local();
    assert!((&mut waiter).now_or_never().is_none());
    waiter
}

/// Requests that contain `part` go unanswered while the lock is held for writing.
fn gate(rig: &Rig, part: String) -> Arc<RwLock<()>> {
    let gate = Arc::new(RwLock::new(()));
    let waiting = gate.clone();
    rig.registry.intercept(move |request| {
        drop(request.line.contains(&part).then(|| waiting.read()));
        None
    });
    gate
}

#[test]
fn a_tenant_has_only_some_places_and_a_pull_with_no_waiter_gives_up_its_own() {
    let rig = Rig::new();
    let quick = rig.registry.push("quick:1", &saying("quick"));
    let gate = gate(&rig, "/slow/".into());
    let _closed = gate.write().unwrap();
    let slow = |n| format!("{}/slow:{n}", rig.registry.address);
    let fill = |tenant| (0..16).map(|n| ask(&rig, slow(n), tenant)).collect::<Vec<_>>();

    (0..70).for_each(|n| drop(ask(&rig, slow(n), "one")));
    let mut waiters = fill("one");
    unavailable(rig.get_as(&quick, "one", None), "16 pulls of this tenant");
    assert_eq!(text(rig.get_as(&quick, "two", None)), "quick");

    let _others = ["two", "three", "four"].map(fill);
    unavailable(rig.get_as(&quick, "five", None), "64 pulls");
    waiters.pop();
    assert_eq!(text(rig.get_as(&quick, "five", None)), "quick");
}

#[test]
fn pulls_share_their_disk_space_and_one_with_no_waiter_gives_it_up() {
    let rig = Rig::with(|config| config.cache_size = ByteSize::kib(1000));
    let base = Layer::default().file("base", "").tar();
    let gate = gate(&rig, made::Image::of([]).with_tar(base.clone(), "").layers[0].digest.clone());
    let _closed = gate.write().unwrap();
    let large = |byte: u8| Layer::default().file("text", vec![byte; 900 << 10]).tar();
    let records = || rig.layers().iter().filter(|it| it.with_extension("json").exists()).count();
    // Each unpacks 900 KiB, and then waits for its lower layer.
    let stall = |byte: u8, tenant| {
        let image = made::Image::of([]).with_tar(base.clone(), "").with_tar(large(byte), "zstd");
        let waiter = ask(&rig, rig.registry.push(&format!("a:{byte}"), &image), tenant);
        eventually("the upper layer", || records() == usize::from(byte));
        waiter
    };
    let push = |name, kind| rig.registry.push(name, &made::Image::of([]).with_tar(large(0), kind));
    let (plain, packed) = (push("b:plain", ""), push("b:packed", "zstd"));

    let first = [stall(1, "one"), stall(2, "one")];
    unavailable(rig.get_as(&packed, "one", None), "this tenant's pulls would take over");
    let _second = stall(3, "two");
    unavailable(rig.get_as(&packed, "three", None), "all pulls would take over");
    assert_eq!(rig.layers().len(), 3);
    unavailable(rig.get_as(&plain, "three", None), "all pulls would take over");
    let blob = made::Image::of([]).with_tar(large(0), "").layers.remove(0);
    assert_eq!(rig.registry.downloads(&blob), 3, "the download itself had no room");

    drop(first);
    eventually("room", || rig.get_as(&plain, "three", None).is_ok());
}
