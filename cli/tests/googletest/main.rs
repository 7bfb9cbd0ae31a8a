//! Bazel builds and tests GoogleTest: on a data folder that the released binary wrote, and in a
//! container image.
//!
//! `.ci/full googletest` installs Debian's `googletest`, builds the release, and runs this.

#[path = "../harness/mod.rs"]
mod harness;

use std::fs;
use std::process::Command;
use std::time::Duration;

use harness::bazel::{Workspace, runners};
use harness::images::{DockerRegistry, archive_of_packages};
use harness::{Farm, Finished, current_binary, released_binary, run};
use headrace_test_registry::Image;

const SOURCE: &str = "/usr/src/googletest/.";
const SAMPLES: usize = 10;
const OWN_TESTS: usize = 25;

fn googletest(farm: &Farm) -> Workspace {
    let workspace = Workspace::empty(&farm.server);
    run(Command::new("cp").args(["-R", SOURCE]).arg(workspace.path("")), "").exits(0);
    // These need Abseil and Bazel's Python rules.
    for folder in ["googletest", "googlemock"] {
        fs::remove_file(workspace.path(&format!("{folder}/test/BUILD.bazel"))).unwrap();
    }
    workspace.write("MODULE.bazel", r#"bazel_dep(name = "rules_cc", version = "0.2.14")"#);
    workspace.write("BUILD", include_str!("BUILD.googletest"));
    workspace
}

/// Builds and tests `targets` from clean, so that only the server can spare Bazel any work.
fn test(workspace: &Workspace, farm: &Farm, targets: &str) -> Finished {
    workspace.bazel("clean");
    let grpc = farm.server.address("grpc");
    let line = format!("test {targets} --remote_executor=grpc://{grpc} --test_output=errors");
    workspace.spawn(&line).finish_within(Duration::from_mins(30)).exits(0)
}

/// How many tests passed, and how many of those Bazel did not have to run.
fn passed_and_cached(build: &Finished) -> (usize, usize) {
    let count = |verdict| build.stdout.lines().filter(|line| line.contains(verdict)).count();
    (count(" PASSED in "), count("(cached) PASSED in "))
}

#[test]
fn bazel_builds_and_tests_googletest_on_the_data_of_the_release() {
    let mut farm = Farm::start(&released_binary(), "up --grpc 127.0.0.1:0 --slots 2", "");
    let workspace = googletest(&farm);
    let first = test(&workspace, &farm, "//:samples");
    assert_eq!(passed_and_cached(&first), (SAMPLES, 0), "{first:#?}");
    let old_jobs = farm.run("list --state completed").exits(0).lines();
    assert_eq!(runners(&first), [("remote", old_jobs.len() as u32)].into());
    farm.server.terminate().exits(0);

    farm.switch_to(current_binary()).restart();
    let second = test(&workspace, &farm, "//...");
    println!("{}{}", second.stdout, second.stderr);
    assert_eq!(passed_and_cached(&second), (SAMPLES + OWN_TESTS, SAMPLES));
    let jobs = farm.run("list --state completed").exits(0).lines();
    for old in &old_jobs {
        let kept = jobs.iter().find(|job| job["id"] == old["id"]).expect("the release's job");
        // A later release may print more fields.
        for (field, value) in old.as_object().unwrap() {
            assert_eq!(&kept[field], value, "{field} of {old}");
        }
    }
    let (hits, new_jobs) = (old_jobs.len(), jobs.len() - old_jobs.len());
    assert!(new_jobs >= 3 * OWN_TESTS, "each test is compiled, linked and run");
    assert_eq!(
        runners(&second),
        [("remote cache hit", hits as u32), ("remote", new_jobs as u32)].into()
    );
}

#[test]
fn bazel_builds_and_tests_googletest_in_an_image() {
    let packages = ["g++", "bash", "dash", "coreutils", "findutils", "grep", "sed", "perl-base"];
    let image = Image::of([]).with_tar(archive_of_packages(&packages), "zstd");
    let registry = DockerRegistry::start("http");
    let reference = registry.push("tools/gcc", &image);
    // Outside the image, an action has neither a compiler nor a shell.
    let config = "[executor]\nisolation = 'required'\nhide = ['/usr/bin']";
    let farm = Farm::up(&format!("{config}\nimages.plain_http = ['{}']", registry.address), 2);
    let workspace = googletest(&farm);
    let on_the_host = workspace.spawn("build //:sample_code").finish();
    assert_ne!(on_the_host.says("headrace: cannot run").status, Some(0));

    for property in [
        format!("container-image={reference}"),
        format!("container-registry-username={}", DockerRegistry::USER),
        format!("container-registry-password={}", DockerRegistry::PASSWORD),
    ] {
        workspace.configure(&format!("--remote_default_exec_properties={property}"));
    }
    let own = ["//:googletest-death-test-test", "//:googletest-filepath-test", "//:gmock_test"];
    let build = test(&workspace, &farm, &format!("//:samples {}", own.join(" ")));
    assert_eq!(passed_and_cached(&build), (SAMPLES + own.len(), 0), "{build:#?}");
    assert_eq!(Vec::from_iter(runners(&build).into_keys()), ["remote"]);
}
