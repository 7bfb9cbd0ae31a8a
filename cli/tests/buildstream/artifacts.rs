//! The gateway as BuildStream's artifact cache and source cache.

use std::fs;
use std::process::Command;

use headrace_cas::{Digest, DigestFunction};

use crate::harness::{Farm, Finished, Process, S3, run};

/// Runs a command on the machine that `farm` stands for, with its own local caches.
fn bst(farm: &Farm, gateway: &Process, line: &str) -> Finished {
    let servers =
        format!("{{servers: [{{url: 'http://{}', push: true}}]}}", gateway.address("grpc"));
    let config = format!(
        "cachedir: {:?}\nlogdir: {:?}\nsourcedir: {:?}\ncache: {{reserved-disk-space: 1G}}\n\
         artifacts: {servers}\nsource-caches: {servers}\n",
        farm.path("bst"),
        farm.path("logs"),
        farm.path("sources"),
    );
    farm.write("bst.conf", config);
    crate::bst(farm, line)
}

/// The second machine cannot get the project's one source, an archive, from where the first did.
fn a_second_machine_builds_nothing(machines: &[Farm; 2], gateways: [&Process; 2]) {
    let origin = tempfile::tempdir().unwrap();
    let data: Vec<_> = (0..1_500_000_u32).flat_map(u32::to_le_bytes).collect();
    fs::create_dir_all(origin.path().join("top/deep")).unwrap();
    fs::write(origin.path().join("top/deep/large"), &data).unwrap();
    fs::write(origin.path().join("top/small"), "small").unwrap();
    run(Command::new("tar").args(["-cf", "files.tar", "top"]).current_dir(&origin), "").exits(0);
    let archive = origin.path().join("files.tar");
    let hash = Digest::of(DigestFunction::Sha256, &fs::read(&archive).unwrap()).hex();
    for farm in machines {
        fs::create_dir(farm.path("project")).unwrap();
        farm.write("project/project.conf", "name: demo\nmin-version: 2.0\n");
        let source = format!("{{kind: tar, url: 'file://{}', ref: '{hash}'}}", archive.display());
        farm.write("project/files.bst", format!("kind: import\nsources: [{source}]\n"));
    }
    bst(&machines[0], gateways[0], "build files.bst").says("Pushed artifact");
    drop(origin);

    let second = |line| bst(&machines[1], gateways[1], line);
    second("build files.bst").says("Pulled artifact");
    second("artifact checkout --no-integrate --directory ../artifact files.bst");
    second("source checkout --directory ../source files.bst");
    for folder in ["artifact", "source/files"] {
        let read = |name| fs::read(machines[1].path(folder).join(name)).unwrap();
        assert!(read("deep/large") == data && read("small") == b"small", "{folder}");
    }
}

#[test]
fn artifacts_and_sources_are_kept_on_the_disk() {
    let machines = [Farm::engine(""), Farm::engine("")];
    let gateway = machines[0].gateway();
    a_second_machine_builds_nothing(&machines, [&gateway, &gateway]);
}

#[test]
fn artifacts_and_sources_reach_a_gateway_with_an_empty_disk_through_the_bucket() {
    let s3 = S3::start();
    let machines = [Farm::engine(&s3.table()), Farm::engine(&s3.table())];
    a_second_machine_builds_nothing(&machines, [&machines[0].gateway(), &machines[1].gateway()]);
}
