//! Outputs in both of the API's styles.

#![allow(deprecated, reason = "old clients use the deprecated fields")]

use headrace_cas::proto::reapi::{self, command::OutputDirectoryFormat};
use headrace_cas::proto::{Code, Message};

use crate::rig::{Action, MODES, Rig, digest, sh};

fn old_style(script: &str, files: &[&str], directories: &[&str]) -> Action {
    sh(script).with(|action| {
        action.command.output_files = files.iter().map(|path| path.to_string()).collect();
        action.command.output_directories = directories.iter().map(|it| it.to_string()).collect();
    })
}

fn links(links: &[reapi::OutputSymlink]) -> Vec<String> {
    links.iter().map(|link| format!("{}>{}", link.path, link.target)).collect()
}

#[test]
fn files_keep_content_and_mode_and_absent_ones_are_left_out() {
    for mode in MODES {
        let rig = Rig::new(mode);
        let script = "test ! -e a/b/tool; echo 1 >a/b/tool; chmod 700 a/b/tool; seq 900000 >../big; \
                      seq 90000 >middle; chmod 0 middle";
        let outputs = ["../big", "a/b/tool", "absent/file", "middle"];
        let done =
            rig.run(outputs.iter().fold(sh(script).directory("in"), |it, path| it.output(path)));
        let files = done.exits(0).result.output_files;
        let found = files
            .iter()
            .map(|file| (&*file.path, file.is_executable, rig.blob(&file.digest).len()));
        let expected =
            [("../big", false, 6_188_895), ("a/b/tool", true, 2), ("middle", false, 528_894)];
        assert_eq!(found.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_directory_is_a_canonical_tree_with_parents_first() {
    let rig = Rig::new("");
    let script = "mkdir -p out/z/same out/a out/empty; echo x | tee out/z/same/f out/a/f out/m out/B; \
                  ln -s ../nowhere out/link";
    let format = OutputDirectoryFormat::TreeAndDirectory.into();
    let done =
        rig.run(sh(script).output("out").with(|it| it.command.output_directory_format = format));
    let output = &done.exits(0).result.output_directories[0];
    let tree = reapi::Tree::decode(&*rig.blob(&output.tree_digest)).unwrap();
    let root = tree.root.unwrap();
    assert_eq!(root.files.iter().map(|file| &*file.name).collect::<Vec<_>>(), ["B", "m"]);
    assert_eq!(
        root.directories.iter().map(|it| &*it.name).collect::<Vec<_>>(),
        ["a", "empty", "z"]
    );
    assert_eq!(root.symlinks[0].target, "../nowhere");
    assert_eq!(rig.blob(&output.root_directory_digest), root.encode_to_vec());

    let all = [vec![root], tree.children].concat();
    let digests: Vec<_> =
        all.iter().map(|it| Some(digest(&it.encode_to_vec()).to_proto())).collect();
    assert!(output.is_topologically_sorted && all.len() == 4, "`a` and `same` are one directory");
    for (index, directory) in all.iter().enumerate() {
        assert!(
            directory.directories.iter().all(|child| digests[index + 1..].contains(&child.digest))
        );
        assert!(directory.files.iter().all(|file| rig.blob(&file.digest) == b"x\n"));
    }
}

#[test]
fn the_empty_path_is_the_whole_working_directory() {
    let rig = Rig::new("");
    for directory in ["", "in"] {
        let done = rig.run(old_style("touch made", &[], &[""]).directory(directory)).exits(0);
        let output = &done.result.output_directories[0];
        let root = reapi::Tree::decode(&*rig.blob(&output.tree_digest)).unwrap().root.unwrap();
        assert_eq!((&*output.path, &*root.files[0].name), ("", "made"));
    }
}

#[test]
fn symlinks_are_listed_for_old_and_new_clients() {
    let rig = Rig::new("");
    let script = "mkdir real; ln -s real d; ln -s a/../dangling f";
    let new = rig.run(sh(script).output("d").output("f")).exits(0).result;
    let old = rig.run(old_style(script, &["f"], &["d"])).exits(0).result;
    assert_eq!(links(&new.output_symlinks), ["d>real", "f>a/../dangling"]);
    assert!(old.output_symlinks.is_empty());
    for result in [new, old] {
        assert_eq!(links(&result.output_directory_symlinks), ["d>real"]);
        assert_eq!(links(&result.output_file_symlinks), ["f>a/../dangling"]);
    }
}

#[test]
fn the_old_fields_fix_the_type_unless_a_path_is_in_both() {
    let rig = Rig::new("");
    rig.run(old_style("mkdir x", &["x"], &[])).fails(Code::FailedPrecondition, "not a file");
    rig.run(old_style("touch x", &[], &["x"])).fails(Code::FailedPrecondition, "not a directory");
    let result = rig.run(old_style("mkdir d; touch f", &["d", "f"], &["d", "f"])).exits(0).result;
    assert_eq!((result.output_files.len(), result.output_directories.len()), (1, 1));
    let result = rig.run(old_style("touch old new", &["old"], &[]).output("new")).exits(0).result;
    assert_eq!(result.output_files.iter().map(|file| &*file.path).collect::<Vec<_>>(), ["new"]);
}

#[test]
fn a_failed_command_keeps_its_exit_code_and_its_outputs() {
    let rig = Rig::new("");
    assert_eq!(
        rig.run(sh("touch log; exit 1").output("log")).exits(1).result.output_files.len(),
        1
    );
    rig.run(old_style("mkdir x; exit 2", &["x"], &[])).exits(2);
}
