//! Actions in container images, which a registry on loopback serves.

use std::fs;

use headrace_cas::proto::Code;
use headrace_test_registry::{Auth, EntryType, Image, Layer, Registry, Response};

use crate::rig::{Action, Rig, eventually, program, sh, visible_folder};

/// `settings` are more lines of `[executor.images]`.
fn start(settings: &str) -> Option<(Rig, Registry)> {
    let registry = Registry::start();
    let rig = Rig::new(&format!("[images]\nplain_http = ['{}']\n{settings}", registry.address));
    rig.has_namespaces().then_some((rig, registry))
}

fn layer() -> Layer {
    Layer::default()
}

/// These layers, over one that has a shell.
fn image(layers: impl IntoIterator<Item = Layer>) -> Image {
    Image::of([Layer::of_programs(&["sh", "cat", "ls"])].into_iter().chain(layers))
}

fn inside(reference: &str, script: &str) -> Action {
    sh(script).property("container-image", reference)
}

#[test]
fn an_action_sees_its_image_and_its_inputs_and_nothing_of_the_host() {
    let Some((rig, registry)) = start("") else { return };
    let secret = layer().entry(EntryType::Directory, "root", 0o700, "", b"").entry(
        EntryType::Regular,
        "root/text",
        0o600,
        "",
        b"image\n",
    );
    let reference = registry.push("a:1", &image([secret]));
    let script = "cat /root/text in >out; echo >/tmp/scratch; test ! -e /usr/bin/env
        if (echo >/root/text) || (echo >/new); then exit 1; fi";
    let done = rig.run(inside(&reference, script).file("in", "input\n").output("out")).exits(0);
    assert_eq!(rig.blob(&done.result.output_files[0].digest), b"image\ninput\n");

    let requests = registry.requests("").len();
    rig.run(sh("test -e /usr/bin/env; test ! -e /root/text")).exits(0);
    assert_eq!(rig.stdout(inside(&reference, "cat /root/text")), "image\n");
    assert_eq!(registry.requests("").len(), requests);
}

#[test]
fn the_image_fills_in_the_environment_and_decides_nothing_else() {
    let Some((rig, registry)) = start("") else { return };
    let script = b"#!/bin/sh\necho $A $B $PATH; cat in";
    let tool = layer().entry(EntryType::Regular, "opt/tool", 0o700, "", script);
    let mut image = image([tool]).env(&["A=image", "B=old", "B=image", "PATH=/opt:/bin", "odd"]);
    image.config["config"]["Entrypoint"] = vec!["/absent"].into();
    image.config["config"]["WorkingDir"] = "/opt".into();
    image.config["config"]["User"] = "absent".into();
    let action = program(&["tool"]).property("container-image", &registry.push("a:1", &image));
    assert_eq!(rig.stdout(action.env("A", "own").file("in", "in")), "own image /opt:/bin\nin");
}

#[test]
fn whiteouts_and_opaque_folders_hide_lower_layers_only() {
    let Some((rig, registry)) = start("") else { return };
    let files = |names: &str| names.split(' ').fold(layer(), |layer, name| layer.file(name, ""));
    let lower = files("t/gone t/kept t/tree/a t/opaque/old t/before/old t/after/old t/swap/old");
    let upper = files(
        "t/.wh.gone t/.wh.tree t/opaque/new t/opaque/.wh..wh..opq t/opaque/.wh.old t/.wh.before \
         t/before/new t/after/new t/.wh.after t/own t/.wh.own t/swap t/fresh/.wh.nothing",
    );
    let reference = registry.push("a:1", &image([lower, upper]));
    let listing = rig.stdout(inside(&reference, "cd /t; ls -ARF"));
    assert_eq!(
        listing.split_whitespace().collect::<Vec<_>>().join(" "),
        ".: after/ before/ fresh/ kept opaque/ own swap \
         ./after: new ./before: new ./fresh: ./opaque: new"
    );

    let anew = Layer::of_programs(&["sh"]).file(".wh..wh..opq", "");
    let reference = registry.push("a:2", &image([files("old"), anew, files("new")]));
    assert_eq!(rig.stdout(inside(&reference, "test ! -e /old; echo /bin/* /n*")), "/bin/sh /new\n");
}

#[test]
fn the_deepest_image_is_mounted_in_order_even_with_a_layer_twice() {
    let Some((rig, registry)) = start("") else { return };
    let numbered = |n: u32| layer().file(&format!("all/{n}"), "").file("top", n.to_string());
    let reference = registry.push("a:1", &image((1..=254).chain([7]).map(numbered)));
    assert_eq!(rig.stdout(inside(&reference, "set /all/*; echo $#; cat /top")), "254\n7");
}

#[test]
fn an_image_cannot_lead_the_sandboxs_mounts_astray() {
    let Some((rig, registry)) = start("") else { return };
    let odd =
        ["run", "tmp", "var", "etc"].iter().fold(layer(), |it, name| it.symlink(name, "/bin"));
    let reference = registry.push("a:1", &image([odd.file("proc", "").file("dev", "")]));
    let script = "echo >/dev/null; test -d /proc/self; echo >/tmp/a; echo /bin/*";
    assert_eq!(rig.stdout(inside(&reference, script)), "/bin/cat /bin/ls /bin/sh\n");
}

#[test]
fn an_evicted_image_is_whole_when_it_is_next_used() {
    let Some((rig, registry)) = start("cache_size = '30MiB'") else { return };
    let images =
        ["a", "b"].map(|it| image([layer().file("name", it).file("large", vec![0; 16 << 20])]));
    for (name, image) in ["a", "b"].iter().zip(&images).cycle().take(3) {
        let reference = registry.push(&format!("{name}:1"), image);
        assert_eq!(rig.stdout(inside(&reference, "cat /name")), *name);
        let kept = || fs::read_dir(rig.path("main/image-layers")).unwrap().count();
        eventually("only two layers and their records", || (kept() == 4).then_some(()));
    }
    assert_eq!(registry.downloads(&images[0].layers[1]), 2);
}

#[test]
fn an_image_that_cannot_be_had_fails_the_first_attempt_by_name() {
    let Some((rig, registry)) = start("") else { return };
    let escaping = registry.push("a:1", &Image::of([layer().file("../out", "")]));
    for (name, cause) in [("a:2", "404"), ("a:1", "`..`"), ("a-:1", "names no image")] {
        let action = inside(&escaping.replace("a:1", name), "true");
        let done = rig.run(action).fails(Code::FailedPrecondition, cause);
        let status = done.response.status.unwrap();
        // With details of that code, Bazel would upload its inputs and try again.
        assert!(status.message.contains(name) && status.details.is_empty(), "{status:?}");
    }
}

#[test]
fn an_action_outlasts_an_outage_of_its_registry() {
    let Some((rig, registry)) = start("") else { return };
    let reference = registry.push("a:1", &image([]));
    registry.intercept(|_| Some(Response::new(503, [])));
    let id = rig.submit(inside(&reference, "true"));
    eventually("a second attempt", || (rig.show(&id).history.len() > 1).then_some(()));
    registry.intercept(|_| None);
    rig.finish(&id).exits(0);
}

#[test]
fn the_registry_is_asked_once_for_each_tenant_and_login() {
    let Some((rig, registry)) = start("") else { return };
    let action = inside(&registry.push("a:1", &image([])), "true");
    rig.run(action.clone().tenant("one")).exits(0);
    registry.protect("a", Auth::Basic, "user:right");
    rig.run(action.clone().tenant("one")).exits(0);
    let other = action.tenant("two");
    rig.run(other.clone()).fails(Code::FailedPrecondition, "401");
    let named = other.clone().property("container-registry-username", "user");
    rig.run(named.property("container-registry-password", "right")).exits(0);
    rig.run(other).fails(Code::FailedPrecondition, "401");
}

#[test]
fn the_operators_logins_are_used_and_hidden() {
    let folder = visible_folder();
    let file = folder.path().join("logins.json");
    fs::write(&file, r#"{"auths": {}}"#).unwrap();
    let Some((rig, registry)) = start(&format!("logins_file = {file:?}")) else { return };
    let reference = registry.push("a:1", &image([]));
    registry.protect("a", Auth::Token, "user:right");
    rig.run(inside(&reference, "true")).fails(Code::FailedPrecondition, "no login was given");
    let login = r#"{"username": "user", "password": "right"}"#;
    fs::write(&file, format!(r#"{{"auths": {{"{}": {login}}}}}"#, registry.address)).unwrap();
    rig.run(inside(&reference, "true")).exits(0);
    assert_eq!(rig.stdout(sh(format!("cat {file:?}"))), "");
}

#[test]
fn an_executor_that_offers_the_image_itself_pulls_nothing() {
    let registry = Registry::start();
    let (reference, address) = (registry.push("a:1", &image([])), &registry.address);
    let rig = Rig::new(&format!(
        "properties.container-image = '{reference}'\nimages.plain_http = ['{address}']"
    ));
    rig.run(inside(&reference, "test -e /usr/bin/env")).exits(0);
    assert_eq!(registry.requests("").len(), 0);
}
