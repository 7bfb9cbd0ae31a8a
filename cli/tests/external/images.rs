//! Images from a real registry, through a gateway.

use std::process::Command;

use headrace_test_registry::{Image, Layer};
use serde_json::json;

use crate::harness::images::{DockerRegistry, archive_of_packages};
use crate::harness::{Farm, Finished, run, visible_folder};

fn run_in(farm: &Farm, reference: &str, line: &str) -> Finished {
    let grpc = farm.server.address("grpc");
    let line = format!("run --grpc {grpc} --property container-image={reference} {line}");
    run(&mut farm.command(&line), "")
}

fn login(password: &str) -> String {
    let (flag, user) = ("--property container-registry", DockerRegistry::USER);
    format!("{flag}-username={user} {flag}-password={password}")
}

#[test]
fn a_private_images_compiler_builds_a_program_for_those_who_have_the_login() {
    let registry = DockerRegistry::start("http");
    let header = Layer::default().file("usr/include/only_here.h", "#define PLACE \"the image\"\n");
    let image = Image::of([])
        .with_tar(archive_of_packages(&["gcc", "libc6-dev"]), "zstd")
        .with_tar(header.tar(), "gzip");
    let reference = registry.push("tools/gcc", &image);
    let farm = Farm::up(&format!("executor.images.plain_http = ['{}']", registry.address), 1);
    farm.write("a.c", "#include <stdio.h>\n#include <only_here.h>\nint main() { puts(PLACE); }");
    let compile = "--input a.c --output a -- gcc -o a a.c";
    run_in(&farm, &reference, &format!("{} {compile}", login(DockerRegistry::PASSWORD))).exits(0);
    assert_eq!(run(&mut Command::new(farm.path("a")), "").exits(0).stdout, "the image\n");

    let absent = reference.replace("gcc:1", "gcc:2");
    for (reference, login, cause) in [
        (&reference, String::new(), "401"),
        (&reference, login("wrong"), "401"),
        (&absent, login(DockerRegistry::PASSWORD), "manifest unknown"),
    ] {
        let failed = run_in(&farm, reference, &format!("{login} {compile}"));
        assert_ne!(failed.status, Some(0));
        failed.says(cause).says(reference.trim_start_matches("docker://"));
    }
    let shown = farm.run("list").exits(0).stdout + &farm.server.stderr();
    assert!(shown.contains("tools/gcc") && !shown.contains(DockerRegistry::PASSWORD), "{shown}");
}

#[test]
fn an_image_comes_over_tls_with_the_operators_login_and_authority() {
    let registry = DockerRegistry::start("https");
    let layer = Layer::of_programs(&["cat"]).file("text", "over TLS");
    let image = Image { is_docker: true, ..Image::of([]) }.with_tar(layer.tar(), "gzip");
    let reference = registry.push("a", &image);
    let folder = visible_folder();
    let logins = folder.path().join("logins.json");
    let login = json!({"username": DockerRegistry::USER, "password": DockerRegistry::PASSWORD});
    std::fs::write(&logins, json!({"auths": {&registry.address: login}}).to_string()).unwrap();
    let config = format!("[executor.images]\nlogins_file = {logins:?}\nca = {:?}", registry.ca());
    let trusting = Farm::up(&config, 1);
    assert_eq!(run_in(&trusting, &reference, "-- cat /text").exits(0).stdout, "over TLS");
    run_in(&Farm::up("", 1), &reference, "-- cat /text").says("UnknownIssuer");
}

#[test]
fn a_gateway_that_ignores_the_property_runs_the_action_on_the_host() {
    let farm = Farm::up("gateway.ignore_properties = ['container-image']", 1);
    let registry = headrace_test_registry::Registry::start();
    let reference = registry.push("a:1", &Image::of([Layer::default()]));
    run_in(&farm, &reference, "-- test -e /usr/bin/env").exits(0);
}
