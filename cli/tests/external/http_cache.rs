//! Real Bazel, ccache and sccache on the HTTP cache. One machine builds, and another, which has
//! nothing and may only read, gets the results.

use std::process::Command;

use serde_json::Value;

use crate::harness::bazel::{Workspace, genrule, runners};
use crate::harness::{CacheFarm, Machine, Process, Storage, eventually, run};

/// The object of the first fits in a cached result, and that of the second is streamed.
const SOURCES: [&str; 2] = ["small", "large"];

fn write_sources(machine: &Machine) {
    let mut random = fastrand::Rng::with_seed(1);
    let numbers: String = (0..100_000).map(|_| format!("{}u,", random.u32(..))).collect();
    machine.write("small.c", "int answer(void) { return 42; }\n");
    machine.write("large.c", &format!("unsigned table[] = {{{numbers}}};\n"));
}

fn objects(machine: &Machine) -> [Vec<u8>; 2] {
    SOURCES.map(|name| machine.read(&format!("{name}.o")))
}

fn bazel(storage: Storage) {
    let farm = CacheFarm::start(storage);
    let workspace = |machine: &Machine| {
        let workspace = Workspace::new(machine.server);
        // The output differs at each run, which shows whether it came from the cache.
        let script = "(cat /proc/sys/kernel/random/uuid; seq 500000) >$@";
        workspace.define([genrule("random", &[], script)]);
        workspace.configure("--remote_executor= --spawn_strategy=local");
        workspace
    };
    let build = "build //:primes //rules:random";
    let (writer, reader) = (farm.writer(), farm.reader());
    let first = workspace(&writer);
    let built = first.bazel(&format!("{build} --remote_cache={}", writer.url_with_token("/cache")));
    let actions = runners(&built)["local"];
    assert!(actions >= 4 && !built.stderr.contains("Remote Cache"), "{built:#?}");
    let output = first.read("bazel-bin/rules/random.out");
    drop(first);

    let second = workspace(&reader);
    second.configure("--noremote_upload_local_results --remote_download_outputs=all");
    let over_http = format!("--remote_cache={}", reader.url_with_token("/cache"));
    let (grpc, token) = (reader.server.address("grpc"), &reader.token);
    let over_grpc = format!("--remote_cache=grpc://{grpc} --remote_header=x-api-key={token}");
    for flags in [over_http, over_grpc] {
        let restored = second.bazel(&format!("{build} {flags}"));
        assert_eq!(runners(&restored), [("remote cache hit", actions)].into(), "{restored:#?}");
        assert!(second.read("bazel-bin/rules/random.out") == output);
        assert_eq!(reader.hits("ac"), u64::from(actions));
        second.bazel("clean");
    }
}

#[test]
fn bazel_gets_hits_from_a_disk() {
    bazel(Storage::Disk);
}

#[test]
fn bazel_gets_hits_from_s3() {
    bazel(Storage::S3);
}

/// Compiles the sources with an empty local cache, and gives the remote hits and errors.
fn compile_with_ccache(machine: &Machine, remote: &str) -> [u64; 2] {
    let local = tempfile::tempdir().unwrap();
    let ccache = |line: &str| {
        let mut command = machine.command(&format!("ccache {line}"));
        // Its own timeouts, from 100 ms, are too short for a loaded machine.
        let remote = format!("{remote}|connect-timeout=60000|operation-timeout=60000");
        command.env("CCACHE_DIR", local.path()).env("CCACHE_REMOTE_STORAGE", remote);
        run(&mut command, "").exits(0).stdout
    };
    for name in SOURCES {
        ccache(&format!("gcc -c {name}.c -o {name}.o"));
    }
    let stats = ccache("--print-stats");
    ["remote_storage_hit\t", "remote_storage_error\t"].map(|name| {
        stats.lines().find_map(|line| line.strip_prefix(name)).expect(&stats).parse().unwrap()
    })
}

fn ccache(storage: Storage) {
    let farm = CacheFarm::start(storage);
    let (writer, reader) = (farm.writer(), farm.reader());
    write_sources(&writer);
    write_sources(&reader);
    for layout in ["subdirs", "flat", "bazel"] {
        let path = format!("/cache/ccache-{layout}|layout={layout}");
        assert_eq!(compile_with_ccache(&writer, &writer.url_with_token(&path)), [0, 0], "{layout}");
        let remote = format!("{}|read-only|bearer-token={}", reader.url(&path), reader.token);
        let before = reader.hits("value");
        assert_eq!(compile_with_ccache(&reader, &remote), [2, 0], "{layout}");
        assert!(reader.hits("value") >= before + 2 && objects(&reader) == objects(&writer));
        let [hits, errors] = compile_with_ccache(&reader, &reader.url(&path));
        assert!(hits == 0 && errors > 0, "without a token");
    }
}

#[test]
fn ccache_gets_hits_from_a_disk_in_each_layout() {
    ccache(Storage::Disk);
}

#[test]
fn ccache_gets_hits_from_s3_in_each_layout() {
    ccache(Storage::S3);
}

/// Compiles the sources through a new sccache server, and gives its hits and writes.
fn compile_with_sccache(machine: &Machine, login: &[(&str, &str)]) -> [u64; 2] {
    let socket = machine.home.join("sccache.socket");
    let sccache = |line: &str| -> Command {
        let mut command = machine.command(format!("sccache {line}").trim());
        command.env("SCCACHE_SERVER_UDS", &socket).envs(login.iter().copied());
        command.env("SCCACHE_WEBDAV_ENDPOINT", machine.url("/cache/sccache"));
        command
    };
    // In the foreground, so that it ends with the test.
    let foreground = [("SCCACHE_START_SERVER", "1"), ("SCCACHE_NO_DAEMON", "1")];
    let _server = Process::spawn(sccache("").envs(foreground));
    eventually("sccache to listen", || socket.exists().then_some(()));
    for name in SOURCES {
        run(&mut sccache(&format!("gcc -c {name}.c -o {name}.o")), "").exits(0);
    }
    eventually("sccache to finish its writes", || {
        let stats = run(&mut sccache("--show-stats --stats-format=json"), "").exits(0).stdout;
        let stats = &serde_json::from_str::<Value>(&stats).unwrap()["stats"];
        let count = |name: &str| stats[name].as_u64().unwrap();
        assert_eq!([count("cache_read_errors"), count("cache_write_errors")], [0, 0], "{stats}");
        let hits = stats["cache_hits"]["counts"]["C/C++"].as_u64().unwrap_or(0);
        (hits + count("cache_writes") == 2).then_some([hits, count("cache_writes")])
    })
}

fn sccache(storage: Storage) {
    let farm = CacheFarm::start(storage);
    let (writer, reader) = (farm.writer(), farm.reader());
    write_sources(&writer);
    write_sources(&reader);
    let basic = [("SCCACHE_WEBDAV_USERNAME", "user"), ("SCCACHE_WEBDAV_PASSWORD", &*writer.token)];
    assert_eq!(compile_with_sccache(&writer, &basic), [0, 2]);
    assert_eq!(compile_with_sccache(&reader, &[("SCCACHE_WEBDAV_TOKEN", &reader.token)]), [2, 0]);
    assert!(reader.hits("value") >= 2 && objects(&reader) == objects(&writer));
}

#[test]
fn sccache_gets_hits_from_a_disk() {
    sccache(Storage::Disk);
}

#[test]
fn sccache_gets_hits_from_s3() {
    sccache(Storage::S3);
}
