//! Actions whose inputs are all that there is at `/`.

use std::fs;
use std::process::Command;

use headrace_cas::proto::{Message, reapi};

use crate::large_inputs::with_large;
use crate::rig::{Action, Rig, program};

/// The host's shell and its libraries, as inputs.
fn with_a_shell(script: &str) -> Action {
    let libraries = String::from_utf8(Command::new("ldd").arg("/bin/sh").output().unwrap().stdout);
    let libraries = libraries.unwrap();
    let paths =
        libraries.split_whitespace().filter(|word| word.starts_with('/')).chain(["/bin/sh"]);
    let add = |action: Action, path: &str| action.executable(&path[1..], fs::read(path).unwrap());
    paths.fold(program(&["sh", "-ec", script]), add)
}

#[test]
fn the_inputs_are_the_whole_root() {
    let rig = Rig::new("input_root_as_root = true");
    if !rig.has_namespaces() {
        return;
    }
    let script = "test ! -e /usr/bin/env; test ! -e /../../usr/bin/env; test -e /proc/self/status; \
                  echo >/dev/null; echo $PWD /etc/*; echo made >/out/file";
    let small = with_a_shell(script).file("etc/only", "").directory("work").output("../out/file");
    for action in [small.clone(), with_large(small.clone(), "usr/share", ""), small] {
        let done = rig.run(action).exits(0);
        assert_eq!(done.stdout, "/work /etc/only\n");
        assert_eq!(rig.blob(&done.result.output_files[0].digest), b"made\n");
    }
}

#[test]
fn the_folders_that_the_sandbox_adds_are_not_outputs() {
    let rig = Rig::new("input_root_as_root = true");
    if !rig.has_namespaces() {
        return;
    }
    let done = rig.run(with_a_shell("test -d /tmp; test -c /dev/null").output("")).exits(0);
    let tree = rig.blob(&done.result.output_directories[0].tree_digest);
    let top = reapi::Tree::decode(&tree[..]).unwrap().root.unwrap().directories;
    let names: Vec<_> = top.iter().map(|folder| &*folder.name).collect();
    assert!(names.contains(&"bin") && ["dev", "proc", "tmp"].iter().all(|it| !names.contains(it)));
}
