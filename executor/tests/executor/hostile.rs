//! Trees, paths and leftovers that are meant to do harm.

use std::fs;

use headrace_cas::Digest;
use headrace_cas::proto::{Code, reapi};

use crate::rig::{MODES, Rig, digest, eventually, sh};

fn holding(rig: &Rig, names: &[&str], child: Digest) -> Digest {
    let node = |name: &&str| reapi::DirectoryNode {
        name: name.to_string(),
        digest: Some(child.to_proto()),
    };
    rig.put(&reapi::Directory {
        directories: names.iter().map(node).collect(),
        ..Default::default()
    })
}

#[test]
fn hostile_input_trees_never_reach_the_disk() {
    let (rig, empty) = (Rig::new(""), digest(b""));
    let gigabyte = reapi::Digest { size_bytes: 1 << 30, ..digest(b"absent").to_proto() };
    let file = reapi::FileNode { name: "f".into(), digest: Some(gigabyte), ..Default::default() };
    let large = rig.put(&reapi::Directory { files: vec![file], ..Default::default() });
    let nested =
        |levels, names, leaf| (0..levels).fold(leaf, |child, _| holding(&rig, names, child));
    for (root, cause) in [
        (holding(&rig, &[".."], empty), "single path segment"),
        (holding(&rig, &["a/b"], empty), "single path segment"),
        (holding(&rig, &["a", "a"], empty), "twice"),
        (nested(40, &["a", "b"], empty), "expands"),
        (nested(300, &["a"], empty), "deep"),
        (nested(10, &["a", "b"], large), "the inputs come to 1.0 TiB"),
    ] {
        rig.run(sh("true").with(|action| action.root = Some(root)))
            .fails(Code::InvalidArgument, cause);
    }
    assert_eq!(fs::read_dir(rig.path("main/work")).unwrap().count(), 0);
}

#[test]
fn no_path_of_a_command_leads_outside() {
    let rig = Rig::new("");
    let outside = rig.path("outside");
    fs::create_dir(&outside).unwrap();
    let action = sh("true").symlink("absolute", outside.to_str().unwrap());
    let action = action.symlink("relative", "../../../outside").symlink("loop", "loop");
    for path in ["../made", "a/../../made", "absolute/made", "relative/made", "loop/made"] {
        rig.run(action.clone().directory(path)).fails(Code::InvalidArgument, "outside");
        rig.run(action.clone().output(&format!("{path}/file")))
            .fails(Code::InvalidArgument, "outside");
    }
    rig.run(action.output(outside.to_str().unwrap())).fails(Code::InvalidArgument, "absolute");
    assert_eq!(fs::read_dir(outside).unwrap().count(), 0);
}

#[test]
fn the_daemon_follows_no_symlink_out_of_the_workspace() {
    let rig = Rig::new("");
    fs::write(rig.path("secret"), "secret").unwrap();
    let folder = rig.path("").display().to_string();
    for target in [&*folder, "../../.."] {
        let swap = sh(format!("rmdir out; ln -s {target} out")).output("out/secret");
        rig.run(swap).fails(Code::FailedPrecondition, "outside the input root");
    }
    let result = rig.run(sh(format!("ln -s {folder}secret out")).output("out")).exits(0).result;
    assert!(result.output_files.is_empty() && result.output_symlinks.len() == 1);
    let inside = sh("rmdir out; mkdir real; ln -s real out; touch real/f").output("out/f");
    assert_eq!(rig.run(inside).exits(0).result.output_files.len(), 1);
    assert!(rig.path("secret").exists());
}

#[test]
fn outputs_that_cannot_be_stored_are_refused_by_name() {
    let rig = Rig::new("");
    for (script, cause) in [
        ("mkfifo out", "neither a file"),
        ("mkdir out; mkfifo out/pipe", "\"out/pipe\""),
        ("mkdir out; touch out/$(printf '\\377')", "not UTF-8"),
        ("truncate -s 100G out", "past 32.0 GiB"),
        ("mkdir -p out/$(printf 'd/%.0s' $(seq 300))", "deep"),
    ] {
        rig.run(sh(script).output("out")).fails(Code::FailedPrecondition, cause);
    }
}

#[test]
fn whatever_an_action_leaves_is_removed() {
    let script = "mkdir -p locked/in; touch locked/in/f; mkfifo pipe; touch $(printf '\\377'); \
                  mkdir -p deep/$(printf 'd/%.0s' $(seq 1900)); mkdir -p top/$(printf 'd/%.0s' $(seq 1900)); \
                  mv deep top/$(printf 'd/%.0s' $(seq 1900)); chmod 0 locked/in/f locked/in locked .";
    for mode in MODES {
        let mut rig = Rig::new(mode);
        rig.run(sh(script)).exits(0);
        assert_eq!(rig.stdout(sh("ls -A; stat -c %a .")), "755\n");
        rig.run(sh(script)).exits(0);
        rig.drain()();
        eventually("an empty work folder", || {
            fs::read_dir(rig.path("main/work")).unwrap().next().is_none().then_some(())
        });
    }
}
