//! Bazel's remote downloader, with an origin on loopback.

#[path = "../../../../gateway/tests/gateway/origin.rs"]
mod origin;

use std::io::{self, Read, Write};

use headrace_cas::{Digest, DigestFunction};

use self::origin::{Origin, redirect, respond};
use crate::harness::bazel::Workspace;
use crate::harness::{Farm, Process, S3};

const RULE: &str = r#"
def _files(ctx):
    for name, arguments in json.decode(ctx.attr.files).items():
        ctx.download(output = name, **arguments)
    ctx.file("BUILD", "exports_files(glob(['*']))")

files = repository_rule(_files, attrs = {"files": attr.string()})
"#;

const HUGE_BYTES: u64 = 200_000_000;
/// Of `abc`.
const SHA512: &str = "sha512-3a81oZNherrMQXNJriBBMRLm+k6JqX6iCp7u5ktV05ohkpkqJ0/BqDa6PCOj/uu9RU1EI2Q86A4qmslPpUyknw==";

fn large() -> Vec<u8> {
    (0..1_000_000_u32).flat_map(u32::to_le_bytes).collect()
}

fn sha256(data: &[u8]) -> String {
    Digest::of(DigestFunction::Sha256, data).hex()
}

fn serve(path: &str, to: &mut dyn Write) {
    match path {
        "/moved" => redirect(to, "/large"),
        "/large" => respond(to, "200 OK", &large()),
        "/huge" => {
            _ = write!(to, "HTTP/1.1 200 OK\r\ncontent-length: {HUGE_BYTES}\r\n\r\n");
            _ = io::copy(&mut io::repeat(1).take(HUGE_BYTES), to);
        }
        "/abc" => respond(to, "200 OK", b"abc"),
        _ => respond(to, "404 Not Found", b""),
    }
}

fn fetch_table(origin: &Origin) -> String {
    format!("[gateway.fetch]\nhosts = ['{}']\n", origin.url(""))
}

/// Has caches of its own, which are empty.
fn machine(gateway: &Process) -> Workspace {
    let workspace = Workspace::empty(gateway);
    let grpc = gateway.address("grpc");
    // Other tests forbid downloads. These all go to the gateway, which reaches only the origin.
    workspace.configure(&format!(
        "--experimental_remote_downloader=grpc://{grpc} --noexperimental_repository_disable_download"
    ));
    workspace.write("rule.bzl", RULE);
    workspace.write("BUILD", "");
    workspace
}

/// Makes `@files` the repository that has these, each with the arguments of its download.
fn declare(workspace: &Workspace, files: &serde_json::Value) {
    let call = format!("files(name = 'files', files = '{files}')\n");
    workspace
        .write("MODULE.bazel", format!("files = use_repo_rule('//:rule.bzl', 'files')\n{call}"));
    workspace.write("WORKSPACE", format!("load('//:rule.bzl', 'files')\n{call}"));
}

/// Bazel checks the checksums itself, so a build that succeeds got the right files.
fn a_second_machine_needs_no_origin(origin: Origin, first: &Process, second: &Process) {
    let files = serde_json::json!({
        "large": {"url": [origin.url("/absent"), origin.url("/moved")], "sha256": sha256(&large())},
        "abc": {"url": origin.url("/abc"), "integrity": SHA512},
    });
    let build = |gateway| {
        let workspace = machine(gateway);
        declare(&workspace, &files);
        workspace.bazel("build @files//:large @files//:abc");
    };
    build(first);
    let requests = origin.requests();
    assert_eq!(requests.len(), 4, "{requests:#?}");
    assert!(requests.iter().all(|head| head.contains("user-agent: headrace/")), "{requests:#?}");
    drop(origin);
    build(second);
}

#[test]
fn downloads_are_kept_on_the_disk() {
    let origin = Origin::start(serve);
    let farm = Farm::engine(&fetch_table(&origin));
    let gateway = farm.gateway();
    a_second_machine_needs_no_origin(origin, &gateway, &gateway);
}

#[test]
fn downloads_reach_a_gateway_with_an_empty_disk_through_the_bucket() {
    let (origin, s3) = (Origin::start(serve), S3::start());
    let farms = [fetch_table(&origin), String::new()].map(|it| Farm::engine(&(it + &s3.table())));
    a_second_machine_needs_no_origin(origin, &farms[0].gateway(), &farms[1].gateway());
}

/// Bazel takes a file without a checksum only from an HTTPS URL.
#[test]
fn a_download_takes_little_memory_and_a_failed_one_is_not_taken_for_an_empty_file() {
    let farm = Farm::engine("");
    let origin = Origin::secure(&farm.path(""), serve);
    farm.write("headrace.toml", fetch_table(&origin) + "ca = 'origin.pem'");
    let mut gateway = farm.gateway();
    let workspace = machine(&gateway);
    let build = |arguments| {
        declare(&workspace, &serde_json::json!({"file": arguments}));
        workspace.spawn("build @files//:file").finish()
    };
    build(serde_json::json!({"url": origin.url("/huge")})).exits(0);
    gateway.await_output(&format!("/{HUGE_BYTES}"));
    println!("peak resident size: {} MB", gateway.peak_resident_bytes() / 1_000_000);
    assert!(gateway.peak_resident_bytes() < HUGE_BYTES * 3 / 4);
    build(serde_json::json!({"url": origin.url("/absent?key=a-secret")})).exits(1);
    build(serde_json::json!({"url": origin.url("/abc"), "sha256": sha256(b"other")})).exits(1);
    gateway.await_output("answered 404");
    gateway.await_output("does not match checksum.sri");
    assert!(!gateway.stderr().contains("a-secret"));
}
