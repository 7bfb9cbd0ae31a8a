//! BuildStream builds a project on an executor that makes the input root `/`, and keeps its
//! artifacts on a gateway.
//!
//! `.ci/full buildstream` installs BuildStream and runs this.

mod artifacts;
#[path = "../harness/mod.rs"]
mod harness;

use std::fs;
use std::process::Command;

use harness::images::archive_of_packages;
use harness::{Farm, Finished, run};

const PROJECT: [(&str, &str); 5] = [
    ("project.conf", "name: demo\nmin-version: 2.0\n"),
    ("system.bst", "kind: import\nsources: [{kind: local, path: system}]\n"),
    ("src/hello.c", "#include <stdio.h>\nint main() { puts(\"hello\"); }\n"),
    // The host has `/etc/passwd`, and the project's system does not.
    (
        "hello.bst",
        "kind: manual\ndepends: [system.bst]\nsources: [{kind: local, path: src}]\n\
         config:\n  build-commands: [test ! -e /etc/passwd, gcc -o hello hello.c]\n  \
         install-commands: ['install -D hello %{install-root}/usr/bin/hello']\n\
         public: {bst: {integration-commands: [hello >/greeting]}}\n",
    ),
    // The integration command changes `/` itself, which is then that action's output.
    (
        "greeting.bst",
        "kind: manual\nbuild-depends: [hello.bst]\n\
         config: {install-commands: ['cp /greeting %{install-root}']}\n",
    ),
];

fn bst(farm: &Farm, line: &str) -> Finished {
    let mut command = Command::new("bst");
    command.args(["--config", "../bst.conf", "--no-colors"]).args(line.split(' '));
    run(command.current_dir(farm.path("project")), "").exits(0)
}

#[test]
fn buildstream_compiles_and_runs_a_program_in_a_system_of_its_own() {
    let farm = Farm::up("executor.input_root_as_root = true", 2);
    for folder in ["project/src", "project/system"] {
        fs::create_dir_all(farm.path(folder)).unwrap();
    }
    PROJECT.iter().for_each(|(name, text)| farm.write(&format!("project/{name}"), text));
    let system = archive_of_packages(&["gcc", "libc6-dev", "dash", "coreutils"]);
    run(Command::new("tar").arg("-xC").arg(farm.path("project/system")), system).exits(0);
    let service = format!("{{url: 'http://{}'}}", farm.server.address("grpc"));
    let config = format!(
        "cachedir: {:?}\nlogdir: {:?}\nsourcedir: {:?}\ncache: {{reserved-disk-space: 1G}}\n\
         remote-execution:\n  execution-service: {service}\n  storage-service: {service}\n  \
         action-cache-service: {service}\n",
        farm.path("bst"),
        farm.path("logs"),
        farm.path("sources"),
    );
    farm.write("bst.conf", config);

    bst(&farm, "build greeting.bst");
    bst(&farm, "artifact checkout --no-integrate --deps none --directory ../out greeting.bst");
    assert_eq!(fs::read_to_string(farm.path("out/greeting")).unwrap(), "hello\n");
    let jobs = || farm.run("list --state completed").exits(0).lines().len();
    assert_eq!(jobs(), 3, "two builds and an integration");

    bst(&farm, "artifact delete hello.bst greeting.bst");
    bst(&farm, "build greeting.bst").says("Action result found in action cache");
    assert_eq!(jobs(), 3);
}
